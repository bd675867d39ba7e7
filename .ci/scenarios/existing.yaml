# A StatefulSet that knows nothing of the proxy, but for its label. The first pod is the master.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: redis
  labels: { psync-proxy/node-mode: "true" }
spec:
  serviceName: redis
  replicas: 2
  selector:
    matchLabels: { app: redis }
  template:
    metadata:
      labels: { app: redis }
    spec:
      securityContext: { runAsUser: 999, runAsGroup: 999, fsGroup: 999 }
      containers:
        - name: redis
          image: redis:8.8
          command:
            - sh
            - -c
            - |
              [ "$HOSTNAME" = redis-0 ] || set -- --replicaof redis-0.redis 6379
              exec redis-server --requirepass "$REDISCLI_AUTH" --masterauth "$REDISCLI_AUTH" --save 3600 1 \
                --repl-diskless-sync-delay 0 --repl-timeout 10 --repl-ping-replica-period 2 "$@"
          env:
            - name: REDISCLI_AUTH
              valueFrom:
                secretKeyRef: { name: redis, key: password }
          readinessProbe:
            exec:
              command: [sh, -c, "redis-cli info replication | grep -e role:master -e link_status:up"]
            periodSeconds: 3
            timeoutSeconds: 5
          volumeMounts:
            - { name: data, mountPath: /data }
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 1Gi }
---
apiVersion: v1
kind: Service
metadata:
  name: redis
spec:
  clusterIP: None
  selector: { app: redis }
---
apiVersion: v1
kind: Secret
metadata:
  name: redis
stringData:
  password: change-me
