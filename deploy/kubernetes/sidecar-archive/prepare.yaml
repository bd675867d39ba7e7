apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: redis-master
spec:
  template:
    spec:
      initContainers:
        - name: copy-binary
          args: [copy-binary, --with-roots, /tools]
      containers:
        - name: redis
          # `prepare` turns to the archive when the proxy's volume is empty. Should it fail then, the guard would have
          # nothing to compare an empty master with, so Redis does not start.
          command:
            - sh
            - -c
            - |
              rm -f /data/dump.rdb*
              /tools/psync-proxy prepare --data-dir /var/lib/psync-proxy/data --dir /data || exit
              exec sh /scripts/redis.sh start "$@"
            - sh
          env:
            - { name: SSL_CERT_FILE, value: /tools/roots.pem } # a server's image may have no root certificates
          envFrom:
            - configMapRef: { name: psync-proxy-archive }
            - secretRef: { name: psync-proxy-archive }
