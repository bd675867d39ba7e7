apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: redis
spec:
  template:
    spec:
      initContainers:
        - name: copy-binary
          image: psync-proxy
          args: [copy-binary, --with-roots, /tools]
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
        # New Sentinels take redis-0 for the master, so only that pod needs the archive, and only with no data of its
        # own. If the bucket cannot be read then, the pod waits, and does not start empty.
        - name: prepare
          image: redis:8.8
          command:
            - sh
            - -c
            - |
              [ "$(cat /etc/hostname)" = redis-0 ] && [ ! -e /data/dump.rdb ] || exit 0
              exec /tools/psync-proxy prepare --from-archive --dir /data
          env:
            - { name: SSL_CERT_FILE, value: /tools/roots.pem } # a server's image may have no root certificates
          envFrom:
            - configMapRef: { name: psync-proxy-archive }
            - secretRef: { name: psync-proxy-archive }
          resources:
            requests: { cpu: 500m, memory: 2Gi }
            limits: { memory: 2Gi }
          securityContext:
            runAsUser: 999
            runAsGroup: 999
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: data, mountPath: /data }
            - { name: tools, mountPath: /tools, readOnly: true }
      volumes:
        - name: tools
          emptyDir: {}
