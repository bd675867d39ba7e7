apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: any
spec:
  template:
    spec:
      initContainers:
        - name: psync-proxy-rules
          image: psync-proxy-rules
          args:
            - --define=group=$(REDIS_GROUP)
            - --define=redis_port=6379
            - --define=sidecar_port=6380
            - --define=peers={$(PEERS)}
            - --define=peers6={$(PEERS6)}
          envFrom:
            - configMapRef: { name: psync-proxy-rules }
          resources:
            requests: { cpu: 10m, memory: 64Mi }
            limits: { memory: 64Mi }
          securityContext:
            runAsNonRoot: false # an added capability reaches only root
            runAsUser: 0
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL], add: [NET_ADMIN] }
            seccompProfile: { type: RuntimeDefault }
