apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: sentinel
spec:
  serviceName: sentinel
  replicas: 3
  podManagementPolicy: Parallel
  selector:
    matchLabels: { app.kubernetes.io/name: redis, app.kubernetes.io/component: sentinel }
  template:
    metadata:
      labels: { app.kubernetes.io/name: redis, app.kubernetes.io/component: sentinel }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 999
        seccompProfile: { type: RuntimeDefault }
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app.kubernetes.io/name: redis, app.kubernetes.io/component: sentinel }
      containers:
        - name: sentinel
          image: redis:8.8
          command: [sh, /scripts/start-sentinel.sh]
          env:
            - name: NAMESPACE
              valueFrom:
                fieldRef: { fieldPath: metadata.namespace }
            - { name: DOMAIN, value: $(NAMESPACE).svc.cluster.local }
            - { name: PUBLIC_PORT, value: "6379" } # the nodes'
            - { name: PORT, value: "26379" }
          ports:
            - { name: sentinel, containerPort: 26379 }
          readinessProbe:
            exec:
              command: [sh, /scripts/redis.sh, ready]
            timeoutSeconds: 5
          resources:
            requests: { cpu: 50m, memory: 64Mi }
            limits: { memory: 64Mi }
          securityContext:
            runAsUser: 999
            runAsGroup: 999
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: data, mountPath: /data }
            - { name: scripts, mountPath: /scripts, readOnly: true }
            - { name: password, mountPath: /run/secrets/redis, readOnly: true }
      volumes:
        - name: scripts
          configMap: { name: redis-scripts }
        - name: password
          secret: { secretName: redis }
  volumeClaimTemplates:
    # A Sentinel must remember its id, its votes and the master.
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests:
            storage: 1Gi
---
# Clients ask here for the master, whose name is `main`.
apiVersion: v1
kind: Service
metadata:
  name: sentinel
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: { app.kubernetes.io/name: redis, app.kubernetes.io/component: sentinel }
  ports:
    - { name: sentinel, port: 26379, targetPort: 26379 }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: sentinel
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app.kubernetes.io/name: redis, app.kubernetes.io/component: sentinel }
