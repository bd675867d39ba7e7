# A server that starts from the export of the Job `tonight`.
apiVersion: v1
kind: Pod
metadata:
  name: from-backup
spec:
  securityContext:
    runAsNonRoot: true
    runAsUser: 65532
    seccompProfile: { type: RuntimeDefault }
  containers:
    - name: redis
      image: redis:8.8
      command:
        - sh
        - -c
        - cp /backups/tonight.aof appendonly.aof && exec redis-server --appendonly yes --requirepass change-me
      workingDir: /data
      securityContext:
        allowPrivilegeEscalation: false
        capabilities: { drop: [ALL] }
      volumeMounts:
        - { name: data, mountPath: /data }
        - { name: backups, mountPath: /backups, readOnly: true }
  volumes:
    - name: data
      emptyDir: {}
    - name: backups
      persistentVolumeClaim: { claimName: psync-proxy-backups }
