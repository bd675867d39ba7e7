upstream:
  address: redis-master:6379
  auth: { existingSecret: redis }
