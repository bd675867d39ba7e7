apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: redis-replica
spec:
  serviceName: redis-replicas
  replicas: 2
  podManagementPolicy: Parallel # they share one snapshot
  selector:
    matchLabels: { app.kubernetes.io/name: redis, app.kubernetes.io/component: replica }
  template:
    metadata:
      labels: { app.kubernetes.io/name: redis, app.kubernetes.io/component: replica }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 999
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: redis
          image: redis:8.2
          command: [redis-server]
          args:
            - --replicaof
            - redis-replication
            - "6380"
            - --masterauth
            - $(REDISCLI_AUTH)
            - --requirepass
            - $(REDISCLI_AUTH)
            - --save
            - ""
            - --dir
            - /data
          env:
            - name: REDISCLI_AUTH
              valueFrom:
                secretKeyRef: { name: redis, key: password }
            - { name: CAUGHT_UP_TIMEOUT, value: "5" }
          ports:
            - { name: redis, containerPort: 6379 }
          # Ready once it has caught up with the first sync. A lost link later leaves it serving reads.
          startupProbe:
            exec:
              command: [sh, /probe/caught-up.sh]
            timeoutSeconds: 10
            periodSeconds: 2
            failureThreshold: 900
          readinessProbe:
            exec:
              command: [redis-cli, -e, ping]
            periodSeconds: 5
          resources:
            requests: { cpu: 250m, memory: 2Gi }
            limits: { memory: 2Gi }
          securityContext:
            runAsUser: 999
            runAsGroup: 999
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: redis-data, mountPath: /data }
            - { name: probe, mountPath: /probe, readOnly: true }
      volumes:
        - name: redis-data
          emptyDir: {}
        - name: probe
          configMap: { name: caught-up }
