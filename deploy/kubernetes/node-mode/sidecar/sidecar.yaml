apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: any
spec:
  template:
    spec:
      initContainers:
        - name: psync-proxy
          image: psync-proxy
          restartPolicy: Always # a native sidecar: it starts before Redis and stops after it
          env:
            - name: PSYNC_PROXY_CONFIG
              value: /etc/psync-proxy/config.toml
          ports:
            - { name: replication, containerPort: 6380 }
            - { name: admin, containerPort: 9380 }
          # /healthz depends neither on Redis, which waits for this probe, nor on a history.
          startupProbe:
            httpGet: { path: /healthz, port: 9380 }
            periodSeconds: 1
            failureThreshold: 60
          # Holds a rollout back until Redis has caught up with its master. A sidecar's readiness is the whole pod's,
          # so the threshold keeps a later failure from taking a running Redis out of its Service.
          readinessProbe:
            httpGet: { path: /caughtup, port: 9380 }
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 1000000
          # A frozen sidecar stalls its replicas until it is killed.
          livenessProbe:
            httpGet: { path: /healthz, port: 9380 }
            periodSeconds: 5
            timeoutSeconds: 5
            failureThreshold: 3
            terminationGracePeriodSeconds: 2
          resources:
            requests: { cpu: 100m, memory: 128Mi }
            limits: { memory: 128Mi }
          securityContext:
            runAsNonRoot: true
            runAsUser: 65532
            runAsGroup: 65532 # not Redis's, by which the rules tell the two apart
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
            seccompProfile: { type: RuntimeDefault }
          volumeMounts:
            - { name: proxy-config, mountPath: /etc/psync-proxy, readOnly: true }
            - { name: proxy-password, mountPath: /run/secrets/redis, readOnly: true }
            - { name: proxy-data, mountPath: /var/lib/psync-proxy }
      volumes:
        - name: proxy-config
          configMap: { name: psync-proxy }
        - name: proxy-password
          secret: { secretName: redis }
        # A StatefulSet that exists cannot get another claim, and a new sidecar joins its Redis with no snapshot.
        # It takes 1.25 times the backlog, and up to three snapshots. A sizeLimit would evict Redis with it.
        - name: proxy-data
          emptyDir: {}
