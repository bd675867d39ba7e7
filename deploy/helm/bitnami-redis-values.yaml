# Puts the proxy beside the master of the Bitnami Redis chart, and the chart's replicas behind it.
# The names below assume a release called `redis`, without Sentinel. Needs Kubernetes 1.29 or later.
#   kubectl create configmap caught-up --from-file deploy/caught-up.sh
#   helm install redis bitnami/redis -f deploy/helm/bitnami-redis-values.yaml
architecture: replication

auth:
  enabled: true
  usePasswordFiles: true # provides the volume redis-password

master:
  # The backlog has to hold what is written while the proxy restarts. The pings keep idle replicas from timing out.
  extraFlags: ["--repl-backlog-size 64mb", "--repl-ping-replica-period 2"]
  initContainers:
    - name: psync-proxy
      image: psync-proxy:0.3.0 # where you pushed the image
      restartPolicy: Always # a native sidecar: it starts before Redis and stops after it
      env:
        - name: PSYNC_PROXY_CONFIG
          value: /etc/psync-proxy/config.toml
        - name: PSYNC_PROXY_UPSTREAM_ANNOUNCE_IP
          valueFrom:
            fieldRef: { fieldPath: status.podIP }
      ports:
        - { name: replication, containerPort: 6380 }
        - { name: admin, containerPort: 9380 }
      # No readiness probe: a failing one would take the master out of its Service.
      startupProbe:
        httpGet: { path: /healthz, port: admin }
        periodSeconds: 1
        failureThreshold: 60
      livenessProbe:
        httpGet: { path: /healthz, port: admin }
        timeoutSeconds: 5
        failureThreshold: 6
      resources:
        requests: { cpu: 100m, memory: 128Mi }
        limits: { memory: 128Mi }
      securityContext:
        runAsNonRoot: true
        runAsUser: 1001
        runAsGroup: 1001
        allowPrivilegeEscalation: false
        readOnlyRootFilesystem: true
        capabilities: { drop: [ALL] }
        seccompProfile: { type: RuntimeDefault }
      volumeMounts:
        - { name: proxy-config, mountPath: /etc/psync-proxy, readOnly: true }
        - { name: redis-password, mountPath: /run/secrets/redis, readOnly: true }
        - { name: proxy-data, mountPath: /var/lib/psync-proxy }
  extraVolumes:
    - name: proxy-config
      configMap: { name: psync-proxy }
    - name: proxy-data
      persistentVolumeClaim: { claimName: psync-proxy-data }

replica:
  # A replica that dials a pod as it goes away hears nothing, and waits this long before it tries again.
  extraFlags: ["--repl-timeout 10"]
  # The chart's replica probes also PING this address. The proxy answers them, with the master up or down.
  externalMaster:
    enabled: true
    host: redis-replication
    port: 6380
  # Ready once it has caught up with the first sync.
  customStartupProbe:
    exec:
      command:
        - sh
        - -c
        - REDISCLI_AUTH=$(cat "$REDIS_PASSWORD_FILE") CAUGHT_UP_TIMEOUT=5 sh /probe/caught-up.sh
    timeoutSeconds: 10
    periodSeconds: 2
    failureThreshold: 900
  extraVolumes:
    - name: probe
      configMap: { name: caught-up }
  extraVolumeMounts:
    - { name: probe, mountPath: /probe, readOnly: true }

# The chart's own policy admits only Redis's port, in both directions.
networkPolicy:
  extraIngress:
    - ports: [{ port: 6380 }]
      from:
        - podSelector:
            matchLabels: { app.kubernetes.io/name: redis, app.kubernetes.io/instance: redis }
    - ports: [{ port: 9380 }]
      from:
        - namespaceSelector:
            matchLabels: { kubernetes.io/metadata.name: monitoring }
  extraEgress:
    - ports: [{ port: 6380 }]
      to:
        - podSelector:
            matchLabels: { app.kubernetes.io/name: redis, app.kubernetes.io/instance: redis }

extraDeploy:
  - apiVersion: v1
    kind: ConfigMap
    metadata:
      name: psync-proxy
    data:
      config.toml: |
        [upstream]
        address = "127.0.0.1:6379"
        password_file = "/run/secrets/redis/redis-password"

        [downstream]
        listen = "[::]:6380"

        [storage]
        dir = "/var/lib/psync-proxy/data"
        backlog_size = "1GiB"

        [snapshot]
        donors = ["redis-donors:6379"]

        [guard]
        mode = "hold"

        [admin]
        listen = "[::]:9380"

        [log]
        format = "json"
  - apiVersion: v1
    kind: PersistentVolumeClaim
    metadata:
      name: psync-proxy-data
    spec:
      accessModes: [ReadWriteOnce]
      resources:
        requests:
          storage: 4Gi # 1 GiB of backlog, which takes 1.25 times that, and three snapshots of up to 900 MiB
  - apiVersion: v1
    kind: Service
    metadata:
      name: redis-replication
    spec:
      ipFamilyPolicy: PreferDualStack
      publishNotReadyAddresses: true # the proxy goes on serving while Redis is down or loading
      selector: { app.kubernetes.io/name: redis, app.kubernetes.io/instance: redis, app.kubernetes.io/component: master }
      ports:
        - { name: replication, port: 6380, targetPort: 6380 }
  - apiVersion: v1
    kind: Service
    metadata:
      name: redis-donors
    spec:
      clusterIP: None
      selector: { app.kubernetes.io/name: redis, app.kubernetes.io/instance: redis, app.kubernetes.io/component: replica }
      ports:
        - { name: redis, port: 6379, targetPort: 6379 }
