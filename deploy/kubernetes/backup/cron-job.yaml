# Reads the first proxy's volume, so it needs no access to the API, the master or the network. It cannot ask for a new
# snapshot either, which is why kustomization.yaml has the proxies keep one.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: psync-proxy-backup
spec:
  schedule: "17 3 * * *"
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
            fsGroupChangePolicy: OnRootMismatch
            seccompProfile: { type: RuntimeDefault }
          # A ReadWriteOnce volume can be shared on its node.
          affinity:
            podAffinity:
              requiredDuringSchedulingIgnoredDuringExecution:
                - topologyKey: kubernetes.io/hostname
                  labelSelector:
                    matchLabels: { statefulset.kubernetes.io/pod-name: psync-proxy-0 }
          initContainers:
            - name: export
              image: psync-proxy
              # A proxy that has lost its master fails the Job, or copies of its old data would replace the good backups.
              args: [export, --data-dir, /var/lib/psync-proxy/data, --max-age, 5m, --output, "/backups/$(JOB).aof"]
              env:
                - name: JOB
                  valueFrom:
                    fieldRef: { fieldPath: "metadata.labels['batch.kubernetes.io/job-name']" }
              resources:
                requests: { cpu: 100m, memory: 128Mi }
                limits: { memory: 128Mi }
              securityContext:
                allowPrivilegeEscalation: false
                readOnlyRootFilesystem: true
                capabilities: { drop: [ALL] }
              volumeMounts:
                - { name: data, mountPath: /var/lib/psync-proxy, readOnly: true }
                - { name: backups, mountPath: /backups }
          containers:
            # Runs only after a whole export of current data. An upload to an object store belongs here too.
            - name: prune
              image: redis:8.8 # any image with find
              command: [find, /backups, -maxdepth, "1", -name, "*.aof", -mtime, "+7", -exec, rm, "{}", +]
              resources:
                requests: { cpu: 10m, memory: 32Mi }
                limits: { memory: 32Mi }
              securityContext:
                allowPrivilegeEscalation: false
                readOnlyRootFilesystem: true
                capabilities: { drop: [ALL] }
              volumeMounts:
                - { name: backups, mountPath: /backups }
          volumes:
            - name: data
              persistentVolumeClaim: { claimName: data-psync-proxy-0 }
            - name: backups
              persistentVolumeClaim: { claimName: psync-proxy-backups }
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: psync-proxy-backups
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests:
      storage: 20Gi # ten exports, each of a snapshot and up to a whole backlog
