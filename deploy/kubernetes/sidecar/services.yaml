# Clients write here.
apiVersion: v1
kind: Service
metadata:
  name: redis-master
spec:
  ipFamilyPolicy: PreferDualStack
  # A sidecar that has crashed makes the pod unready until it is restarted, while Redis still serves.
  publishNotReadyAddresses: true
  selector: { app.kubernetes.io/name: redis, app.kubernetes.io/component: master }
  ports:
    - { name: redis, port: 6379, targetPort: 6379 }
---
# Replicas sync here.
apiVersion: v1
kind: Service
metadata:
  name: redis-replication
spec:
  ipFamilyPolicy: PreferDualStack
  # The proxy goes on serving while Redis is down or loading, when the pod is not ready.
  publishNotReadyAddresses: true
  selector: { app.kubernetes.io/name: redis, app.kubernetes.io/component: master }
  ports:
    - { name: replication, port: 6380, targetPort: 6380 }
---
# Clients read here, and the proxy finds its donors.
apiVersion: v1
kind: Service
metadata:
  name: redis-replicas
spec:
  clusterIP: None
  selector: { app.kubernetes.io/name: redis, app.kubernetes.io/component: replica }
  ports:
    - { name: redis, port: 6379, targetPort: 6379 }
