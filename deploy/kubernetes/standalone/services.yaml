# Replicas sync here. Both proxies carry the master's ids and offsets, so either can resume any replica.
apiVersion: v1
kind: Service
metadata:
  name: psync-proxy
spec:
  ipFamilyPolicy: PreferDualStack
  selector: { app.kubernetes.io/name: psync-proxy, app.kubernetes.io/instance: psync-proxy }
  ports:
    - { name: replication, port: 6380, targetPort: replication }
---
# A name for each proxy.
apiVersion: v1
kind: Service
metadata:
  name: psync-proxy-pods
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: { app.kubernetes.io/name: psync-proxy, app.kubernetes.io/instance: psync-proxy }
  ports:
    - { name: replication, port: 6380, targetPort: replication }
    - { name: admin, port: 9380, targetPort: admin }
