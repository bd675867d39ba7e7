apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: psync-proxy
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: { app.kubernetes.io/name: psync-proxy, app.kubernetes.io/instance: psync-proxy }
