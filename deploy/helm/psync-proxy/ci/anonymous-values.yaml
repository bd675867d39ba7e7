upstream:
  address: redis-master:6379
  tls: { enabled: true }
downstream: { allowAnonymous: true }
persistence: { enabled: false }
podDisruptionBudget: { enabled: false }
