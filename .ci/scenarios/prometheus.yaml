# prometheus.py fills in the files and the selector.
apiVersion: v1
kind: ConfigMap
metadata:
  name: prometheus
---
apiVersion: v1
kind: Service
metadata:
  name: metrics
spec:
  clusterIP: None
  publishNotReadyAddresses: true
---
# The examples admit scrapes only from the namespace `monitoring`.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: prometheus
spec:
  podSelector:
    matchLabels: { app.kubernetes.io/component: node }
  ingress:
    - ports: [{ port: 9380 }]
---
apiVersion: v1
kind: Pod
metadata:
  name: prometheus
spec:
  automountServiceAccountToken: false
  securityContext:
    runAsNonRoot: true
    seccompProfile: { type: RuntimeDefault }
  containers:
    - name: prometheus
      image: prometheus:test
      # A pod that asks for nothing gets no CPU on a busy node, and would keep the addresses of pods that are gone.
      resources:
        requests: { cpu: 100m, memory: 16Mi }
      args: [--config.file=/config/prometheus.yml, --storage.tsdb.path=/data]
      securityContext:
        allowPrivilegeEscalation: false
        capabilities: { drop: [ALL] }
      volumeMounts:
        - { name: config, mountPath: /config }
        - { name: data, mountPath: /data }
  volumes:
    - name: config
      configMap: { name: prometheus }
    - name: data
      emptyDir: {}
