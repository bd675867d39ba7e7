# Replays the newest point of the archive in a server of its own, and uploads the result as a snapshot. A Job that
# succeeds has shown that the archive restores. It needs only the bucket: no volume, no master and no API.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: psync-proxy-compact
spec:
  schedule: "17 */12 * * *" # more often than archive.snapshot_every, so that no live server has to fork
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 2
      activeDeadlineSeconds: 7200
      template:
        spec:
          automountServiceAccountToken: false
          restartPolicy: Never
          enableServiceLinks: false
          securityContext:
            runAsNonRoot: true
            runAsUser: 65532
            runAsGroup: 65532
            fsGroup: 65532
            seccompProfile: { type: RuntimeDefault }
          initContainers:
            # The command needs a server program, so it runs in Redis's image.
            - name: copy-binary
              image: psync-proxy
              args: [copy-binary, --with-roots, /tools]
              resources:
                requests: { cpu: 10m, memory: 64Mi }
                limits: { memory: 64Mi }
              securityContext:
                allowPrivilegeEscalation: false
                readOnlyRootFilesystem: true
                capabilities: { drop: [ALL] }
              volumeMounts:
                - { name: tools, mountPath: /tools }
          containers:
            - name: compact
              image: redis:8.8 # the master's
              # Exit code 3 says that the data restored, but that the next snapshot has to come from a live server.
              command: [sh, -c, '/tools/psync-proxy archive compact "$@" || [ $? = 3 ]', sh]
              env:
                - { name: SSL_CERT_FILE, value: /tools/roots.pem } # a server's image may have no root certificates
              envFrom:
                - configMapRef: { name: psync-proxy-archive }
                - secretRef: { name: psync-proxy-archive }
              resources:
                requests: { cpu: 500m, memory: 2Gi } # as much as the master
                limits: { memory: 2Gi }
              securityContext:
                allowPrivilegeEscalation: false
                readOnlyRootFilesystem: true
                capabilities: { drop: [ALL] }
              volumeMounts:
                - { name: tools, mountPath: /tools, readOnly: true }
                - { name: scratch, mountPath: /tmp }
          volumes:
            - name: tools
              emptyDir: {}
            - name: scratch
              emptyDir: {}
