apiVersion: batch/v1
kind: Job
metadata:
  name: redis-create-cluster
spec:
  ttlSecondsAfterFinished: 600 # a Job cannot be changed, and it does no harm to run it again
  template:
    metadata:
      labels: { app.kubernetes.io/name: redis-create-cluster, redis-client: "true" }
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: create
          image: redis:8.8
          command: [sh, /scripts/create.sh]
          resources:
            requests: { cpu: 10m, memory: 64Mi }
            limits: { memory: 64Mi }
          securityContext:
            runAsUser: 999
            runAsGroup: 999
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: scripts, mountPath: /scripts, readOnly: true }
            - { name: password, mountPath: /run/secrets/redis, readOnly: true }
      volumes:
        - name: scripts
          configMap: { name: redis-scripts }
        - name: password
          secret: { secretName: redis }
