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
    keyPassphraseKey: "" # for an encrypted tls.key: the key of that Secret that holds its passphrase
    serverName: ""
    verify: full # ca: check who signed a certificate and not its names, as Redis does

# The replicas. With no Secret of their own they log in as the proxy does upstream.
downstream:
  auth:
    username: ""
    existingSecret: ""
    passwordKey: password
    secondPasswordKey: "" # during a rotation: a key of the replicas' Secret whose password is accepted too
  allowAnonymous: false # needed where there is neither a password nor a client certificate
  tls:
    enabled: false
    existingSecret: "" # with tls.crt and tls.key
    keyPassphraseKey: "" # for an encrypted tls.key: the key of that Secret that holds its passphrase
    requireClientCertificate: false # signed by ca.crt from that Secret

# A continuous archive in a bucket; docs/guides/archive.md explains it. Its other keys go under `config.archive`.
archive:
  url: "" # s3://bucket/prefix, gs://… or az://…; none: no archive
  endpoint: "" # for a store that is not the provider's own
  existingSecret: "" # each key becomes a variable, such as AWS_ACCESS_KEY_ID; none: the pod's identity
  env: {} # variables that are no secret, such as AWS_REGION
  # A CronJob that replays the archive, which shows that it restores, and uploads the result as a snapshot.
  compact:
    enabled: false
    schedule: "17 */12 * * *" # more often than archive.snapshot_every, so that no live server has to fork
    serverImage: "" # the master's, such as redis:8.8
    args: [] # more options, such as --server-arg
    deadlineSeconds: 7200
    resources:
      requests: { cpu: 500m, memory: 2Gi } # as much as the master
      limits: { memory: 2Gi }

# Any other keys of the proxy's file, by table. A change reaches running proxies within some 90 s, except that one of
# the keys in files/restart-keys.txt rolls the pods.
config:
  storage:
    backlog_size: 1GiB
  log:
    format: json

# An upgrade first runs `psync-proxy check` on the new settings in a pod, and changes nothing if that fails.
# The Secrets that they name must exist by then.
checkBeforeUpgrade: true

# Kubernetes refuses a later change of these. docs/guides/deployment.md says how to grow a volume.
persistence:
  enabled: true # false: an emptyDir, so each new pod needs a full sync
  size: 4Gi # 1.25 times backlog_size, and three snapshots
  storageClass: ""

service:
  type: ClusterIP
  ipFamilyPolicy: PreferDualStack # or SingleStack, for a load balancer that cannot have both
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

serviceAccountName: "" # one that exists, for a cloud that gives pods an identity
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
