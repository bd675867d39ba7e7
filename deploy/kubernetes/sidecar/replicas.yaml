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
          image: redis:8.8
          command: [sh, /scripts/redis.sh, start]
          args:
            - --replicaof
            - redis-replication
            - "6380"
            # A replica that dials a pod as it goes away hears nothing, and waits this long before it tries again.
            - --repl-timeout
            - "10"
            - --save
            - ""
            - --dir
            - /data
          ports:
            - { name: redis, containerPort: 6379 }
          # Ready once it has caught up with the first sync. A lost link later leaves it serving reads.
          startupProbe:
            exec:
              command: [sh, /scripts/redis.sh, caught-up]
            timeoutSeconds: 10
            periodSeconds: 2
            failureThreshold: 900
          readinessProbe:
            exec:
              command: [sh, /scripts/redis.sh, ready]
            timeoutSeconds: 5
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
            - { name: scripts, mountPath: /scripts, readOnly: true }
            - { name: password, mountPath: /run/secrets/redis, readOnly: true }
      volumes:
        - name: redis-data
          emptyDir: {}
        - name: scripts
          configMap: { name: redis-scripts }
        - name: password
          secret: { secretName: redis }
