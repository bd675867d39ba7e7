apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: redis
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/name: redis, app.kubernetes.io/component: node }
  policyTypes: [Ingress]
  ingress:
    # Clients use 6380 only where that is the advertised port.
    - ports: [{ port: 6379 }, { port: 6380 }]
      from:
        - podSelector:
            matchLabels: { redis-client: "true" }
    # The rules act inside the dialling pod, so a policy sees replicas arrive at 6380.
    - ports: [{ port: 6379 }, { port: 6380 }]
      from:
        - podSelector:
            matchLabels: { app.kubernetes.io/name: redis }
    - ports: [{ port: 9380 }]
      from:
        - namespaceSelector:
            matchLabels: { kubernetes.io/metadata.name: monitoring }
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: sentinel
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/name: redis, app.kubernetes.io/component: sentinel }
  policyTypes: [Ingress]
  ingress:
    - ports: [{ port: 26379 }]
      from:
        - podSelector:
            matchLabels: { redis-client: "true" }
        - podSelector:
            matchLabels: { app.kubernetes.io/name: redis }
