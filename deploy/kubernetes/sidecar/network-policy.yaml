apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: redis-master
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/name: redis, app.kubernetes.io/component: master }
  policyTypes: [Ingress]
  ingress:
    - ports: [{ port: 6379 }]
      from:
        - podSelector:
            matchLabels: { redis-client: "true" }
    # 6379 too, so that a replica can be moved back to the master.
    - ports: [{ port: 6380 }, { port: 6379 }]
      from:
        - podSelector:
            matchLabels: { app.kubernetes.io/name: redis, app.kubernetes.io/component: replica }
    - ports: [{ port: 9380 }]
      from:
        - namespaceSelector:
            matchLabels: { kubernetes.io/metadata.name: monitoring }
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: redis-replica
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/name: redis, app.kubernetes.io/component: replica }
  policyTypes: [Ingress]
  ingress:
    - ports: [{ port: 6379 }]
      from:
        - podSelector:
            matchLabels: { redis-client: "true" }
        # The proxy, fetching a snapshot from a donor.
        - podSelector:
            matchLabels: { app.kubernetes.io/name: redis, app.kubernetes.io/component: master }
