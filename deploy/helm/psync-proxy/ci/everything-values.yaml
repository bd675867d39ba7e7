image: { repository: registry.example/psync-proxy, tag: edge, pullSecrets: [registry] }
replicaCount: 3
upstream:
  auth: { username: repl, existingSecret: redis, passwordKey: redis-password }
  sentinel:
    addresses: ["sentinel-0:26379", "sentinel-1:26379"]
    masterName: mymaster
    auth: { username: watcher, existingSecret: sentinel }
  tls: { enabled: true, existingSecret: redis-tls, clientCertificate: true, serverName: redis.example, verify: ca }
downstream:
  auth: { username: replica, existingSecret: replicas, secondPasswordKey: second-password }
  tls: { enabled: true, existingSecret: proxy-tls, requireClientCertificate: true }
config:
  upstream: { timeout: 30s }
  downstream: { max_full_syncs: 4, full_sync_rate: 104857600, serve_stale: false }
  snapshot: { donors: ["redis-replicas:6379"] }
  ack: { links: 2 }
  guard: { mode: hold, min_keys_ratio: 0.8 }
persistence: { size: 20Gi, storageClass: fast }
service: { type: LoadBalancer, port: 6379, annotations: { example.com/internal: "true" } }
podAnnotations: { example.com/team: cache }
podLabels: { redis-client: "true" }
priorityClassName: high
nodeSelector: { kubernetes.io/os: linux }
tolerations: [{ key: dedicated, operator: Exists }]
podMonitor: { enabled: true, labels: { release: prometheus } }
prometheusRule: { enabled: true, runbookUrl: "https://wiki.example/psync-proxy", labels: { release: prometheus } }
