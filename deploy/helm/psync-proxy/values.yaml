image:
  repository: psync-proxy # where you pushed the image
  tag: "" # the chart's appVersion
  pullPolicy: IfNotPresent
  pullSecrets: [] # names

replicaCount: 2

# The master: give either an address or Sentinels. A second tier names the first tier's Service.
upstream:
  address: "" # host:port
  auth:
    username: ""
    existingSecret: "" # none: no password
    passwordKey: password
  sentinel:
    addresses: []
    masterName: ""
    auth:
      username: ""
      existingSecret: ""
      passwordKey: password
  tls:
    enabled: false
    existingSecret: "" # with ca.crt; none: the system's roots
    clientCertificate: false # present tls.crt and tls.key from that Secret
    serverName: ""

# The replicas. With no Secret of their own they log in as the proxy does upstream.
downstream:
  auth:
    username: ""
    existingSecret: ""
    passwordKey: password
  allowAnonymous: false # needed where there is neither a password nor a client certificate
  tls:
    enabled: false
    existingSecret: "" # with tls.crt and tls.key
    requireClientCertificate: false # signed by ca.crt from that Secret

# Any other keys of the proxy's file, by table. Running proxies pick up a change by themselves.
config:
  storage:
    backlog_size: 1GiB
  log:
    format: json

persistence:
  enabled: true # false: an emptyDir, so each new pod needs a full sync
  size: 4Gi # backlog_size, two snapshots, and headroom
  storageClass: ""

service:
  type: ClusterIP
  port: 6380
  annotations: {}

resources:
  requests: { cpu: 100m, memory: 128Mi }
  limits: { memory: 128Mi }

podSecurityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  fsGroup: 65532
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile: { type: RuntimeDefault }

podAnnotations: {}
podLabels: {}
priorityClassName: ""
nodeSelector: {}
tolerations: []
affinity: {}

podDisruptionBudget:
  enabled: true
  maxUnavailable: 1

# These two need the Prometheus Operator.
podMonitor:
  enabled: false
  interval: 15s
  labels: {}

prometheusRule:
  enabled: false # the rules cover every proxy that Prometheus scrapes, so enable them in one release
  runbookUrl: docs/runbook.md # where your on-call engineers can open the runbook
  labels: {}
