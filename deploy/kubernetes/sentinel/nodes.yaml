apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: redis
  labels: { psync-proxy/node-mode: "true" }
spec:
  serviceName: redis
  replicas: 3
  podManagementPolicy: Parallel # any of them may be the master
  selector:
    matchLabels: { app.kubernetes.io/name: redis, app.kubernetes.io/component: node }
  template:
    metadata:
      labels: { app.kubernetes.io/name: redis, app.kubernetes.io/component: node }
      annotations: { kubectl.kubernetes.io/default-container: redis }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 90 # Redis saves its data as it stops
      securityContext:
        runAsNonRoot: true
        fsGroup: 999
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app.kubernetes.io/name: redis, app.kubernetes.io/component: node }
      containers:
        - name: redis
          image: redis:8.8
          command: [sh, /scripts/start-node.sh]
          args:
            # A replica that dials a pod as it goes away hears nothing, and waits this long before it tries again.
            - --repl-timeout
            - "10"
            - --repl-ping-replica-period
            - "2"
            - --maxmemory
            - 1gb
            - --repl-backlog-size
            - 64mb
            # Each hour and at a stop, so that a restarted node needs only a partial resync.
            - --save
            - 3600 1
            - --dir
            - /data
          env:
            - name: NAMESPACE
              valueFrom:
                fieldRef: { fieldPath: metadata.namespace }
            - { name: DOMAIN, value: $(NAMESPACE).svc.cluster.local }
            - { name: PUBLIC_PORT, value: "6379" }
          ports:
            - { name: redis, containerPort: 6379 }
          # A replica is ready once it has caught up, so a rollout never stops the next node before that.
          startupProbe:
            exec:
              command: [sh, /scripts/redis.sh, caught-up]
            timeoutSeconds: 15
            periodSeconds: 2
            failureThreshold: 900
          readinessProbe:
            exec:
              command: [sh, /scripts/redis.sh, ready]
            timeoutSeconds: 5
          resources:
            requests: { cpu: 500m, memory: 2Gi }
            limits: { memory: 2Gi }
          securityContext:
            runAsUser: 999
            runAsGroup: 999
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: data, mountPath: /data }
            - { name: scripts, mountPath: /scripts, readOnly: true }
            - { name: password, mountPath: /run/secrets/redis, readOnly: true }
      volumes:
        - name: scripts
          configMap: { name: redis-scripts }
        - name: password
          secret: { secretName: redis }
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests:
            storage: 2Gi # two snapshots. Kubernetes refuses a later change here
---
# A name for each node. The rules need nodes to dial one another at the pods' own addresses, so it is headless.
apiVersion: v1
kind: Service
metadata:
  name: redis
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: { app.kubernetes.io/name: redis, app.kubernetes.io/component: node }
  ports:
    - { name: redis, port: 6379, targetPort: 6379 }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: redis
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app.kubernetes.io/name: redis, app.kubernetes.io/component: node }
