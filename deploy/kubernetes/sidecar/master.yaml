apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: redis-master
spec:
  serviceName: redis-master
  replicas: 1
  selector:
    matchLabels: { app.kubernetes.io/name: redis, app.kubernetes.io/component: master }
  template:
    metadata:
      labels: { app.kubernetes.io/name: redis, app.kubernetes.io/component: master }
      annotations: { kubectl.kubernetes.io/default-container: redis }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      # Up to 10 s for Redis to hand over its last writes, then up to 10 s for the proxy to drain and sync.
      terminationGracePeriodSeconds: 30
      securityContext:
        runAsNonRoot: true
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      initContainers:
        - name: psync-proxy
          image: psync-proxy
          restartPolicy: Always # a native sidecar: it starts before Redis and stops after it
          env:
            - name: PSYNC_PROXY_CONFIG
              value: /etc/psync-proxy/config.toml
            # Otherwise the master would list its replica as 127.0.0.1.
            - name: PSYNC_PROXY_UPSTREAM_ANNOUNCE_IP
              valueFrom:
                fieldRef: { fieldPath: status.podIP }
          ports:
            - { name: replication, containerPort: 6380 }
            - { name: admin, containerPort: 9380 }
          # /healthz never depends on Redis, which waits for this probe before it starts.
          # There is no readiness probe, since Redis can serve its clients whatever the state of the proxy.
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
            runAsUser: 65532
            runAsGroup: 65532
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: proxy-config, mountPath: /etc/psync-proxy, readOnly: true }
            - { name: password, mountPath: /run/secrets/redis, readOnly: true }
            - { name: proxy-data, mountPath: /var/lib/psync-proxy }
        # `prepare` needs a server program, so it runs in Redis's container. That image does not have the command.
        - name: copy-binary
          image: psync-proxy
          args: [copy-binary, /tools]
          resources:
            requests: { cpu: 10m, memory: 64Mi }
            limits: { memory: 64Mi }
          securityContext:
            runAsUser: 65532
            runAsGroup: 65532
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: tools, mountPath: /tools }
      containers:
        - name: redis
          image: redis:8.8
          # At each start Redis gets the data that the proxy holds. Should that fail, it starts anyway, and the guard holds.
          # This master never saves, so a file in /data is from an earlier start, and would take it back in time.
          command:
            - sh
            - -c
            - |
              rm -f /data/dump.rdb*
              /tools/psync-proxy prepare --data-dir /var/lib/psync-proxy/data --dir /data
              exec sh /scripts/redis.sh start "$@"
            - sh
          args:
            - --maxmemory
            - 1gb
            # Has to hold what is written while the proxy restarts.
            - --repl-backlog-size
            - 64mb
            # Idle replicas must hear something within their repl-timeout.
            - --repl-ping-replica-period
            - "2"
            # This master never forks to save.
            - --save
            - ""
            - --dir
            - /data
          ports:
            - { name: redis, containerPort: 6379 }
          readinessProbe:
            exec:
              command: [sh, /scripts/redis.sh, ready]
            timeoutSeconds: 5
            periodSeconds: 5
          resources:
            requests: { cpu: 500m, memory: 2Gi }
            limits: { memory: 2Gi }
          securityContext:
            runAsUser: 65532 # the proxy's, whose files are private
            runAsGroup: 65532
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: redis-data, mountPath: /data }
            - { name: tools, mountPath: /tools, readOnly: true }
            - { name: proxy-data, mountPath: /var/lib/psync-proxy, readOnly: true }
            - { name: scripts, mountPath: /scripts, readOnly: true }
            - { name: password, mountPath: /run/secrets/redis, readOnly: true }
      volumes:
        - name: proxy-config
          configMap: { name: psync-proxy }
        - name: password
          secret: { secretName: redis }
        - name: scripts
          configMap: { name: redis-scripts }
        - name: tools
          emptyDir: {}
        - name: redis-data
          emptyDir: {}
  volumeClaimTemplates:
    # A claim, not an emptyDir: `prepare` and the guard need what the proxy held before the pod went away.
    - metadata:
        name: proxy-data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests:
            # 1.25 times the backlog, and three snapshots of up to 900 MiB. Kubernetes refuses a later change here.
            storage: 4Gi
