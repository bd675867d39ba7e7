upstream:
  address: redis:6379
  auth: { existingSecret: redis }
archive:
  url: s3://backups/redis
  endpoint: https://minio.example:9000
  existingSecret: psync-proxy-archive
  env: { AWS_REGION: us-east-1 }
  compact: { enabled: true, serverImage: "redis:8.8" }
config:
  archive: { keep_for: 14d }
serviceAccountName: archive-writer
