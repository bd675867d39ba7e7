apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: psync-proxy
spec:
  serviceName: psync-proxy-pods
  replicas: 2
  # Neither waits for the other, and a master that gets both requests together forks once.
  podManagementPolicy: Parallel
  selector:
    matchLabels: { app.kubernetes.io/name: psync-proxy, app.kubernetes.io/instance: psync-proxy }
  template:
    metadata:
      labels: { app.kubernetes.io/name: psync-proxy, app.kubernetes.io/instance: psync-proxy }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app.kubernetes.io/name: psync-proxy, app.kubernetes.io/instance: psync-proxy }
      containers:
        - name: psync-proxy
          image: psync-proxy
          env:
            - name: PSYNC_PROXY_CONFIG
              value: /etc/psync-proxy/config.toml
            - name: PSYNC_PROXY_UPSTREAM_ANNOUNCE_IP
              valueFrom:
                fieldRef: { fieldPath: status.podIP }
          ports:
            - { name: replication, containerPort: 6380 }
            - { name: admin, containerPort: 9380 }
          livenessProbe:
            httpGet: { path: /healthz, port: admin }
            timeoutSeconds: 5
            failureThreshold: 6
          # Ready once it holds a history, and still ready with the master down.
          readinessProbe:
            httpGet: { path: /readyz, port: admin }
            periodSeconds: 2
          resources:
            requests: { cpu: 100m, memory: 128Mi }
            limits: { memory: 128Mi }
          securityContext:
            runAsUser: 65532
            runAsGroup: 65532
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: config, mountPath: /etc/psync-proxy, readOnly: true }
            - { name: password, mountPath: /run/secrets/redis, readOnly: true }
            - { name: data, mountPath: /var/lib/psync-proxy }
      volumes:
        - name: config
          configMap: { name: psync-proxy }
        - name: password
          secret: { secretName: redis }
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests:
            # 1.25 times the backlog, and three snapshots of up to 900 MiB. Kubernetes refuses a later change here.
            storage: 4Gi
