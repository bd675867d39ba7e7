# A store with the bucket `backups`. archive_examples.py adds the keys.
apiVersion: v1
kind: Pod
metadata:
  name: minio
spec:
  automountServiceAccountToken: false
  enableServiceLinks: false
  terminationGracePeriodSeconds: 1
  securityContext:
    runAsNonRoot: true
    runAsUser: 65532
    seccompProfile: { type: RuntimeDefault }
  containers:
    - name: minio
      image: minio:test
      command: [sh, -c, mkdir -p /data/objects/backups && exec minio server --quiet --address :9000 /data/objects]
      env:
        - { name: HOME, value: /data }
      # A pod that asks for nothing gets no CPU on a busy node.
      resources:
        requests: { cpu: 200m, memory: 16Mi }
      readinessProbe:
        httpGet: { path: /minio/health/cluster, port: 9000 }
        periodSeconds: 1
        timeoutSeconds: 5
      securityContext:
        allowPrivilegeEscalation: false
        capabilities: { drop: [ALL] }
      volumeMounts:
        - { name: data, mountPath: /data }
  volumes:
    - name: data
      emptyDir: {}
