{{- $secrets := include "psync-proxy.secrets" . | fromYaml }}
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: {{ include "psync-proxy.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "psync-proxy.labels" . | nindent 4 }}
spec:
  serviceName: {{ include "psync-proxy.name" . }}-pods
  replicas: {{ .Values.replicaCount }}
  podManagementPolicy: Parallel
  selector:
    matchLabels:
      {{- include "psync-proxy.selector" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "psync-proxy.labels" . | nindent 8 }}
        {{- with .Values.podLabels }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
      annotations:
        psync-proxy/restart-only-keys: {{ include "psync-proxy.restart-only" . | sha256sum | quote }}
        {{- with .Values.podAnnotations }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
    spec:
      {{- include "psync-proxy.pod" . | nindent 6 }}
      {{- with .Values.affinity }}
      affinity: {{ toJson . }}
      {{- end }}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              {{- include "psync-proxy.selector" . | nindent 14 }}
      containers:
        - name: psync-proxy
          {{- include "psync-proxy.image" . | nindent 10 }}
          env:
            - name: PSYNC_PROXY_CONFIG
              value: /etc/psync-proxy/config.toml
            {{- if not (dig "upstream" "announce_ip" "" .Values.config) }}
            - name: PSYNC_PROXY_UPSTREAM_ANNOUNCE_IP
              valueFrom:
                fieldRef: { fieldPath: status.podIP }
            {{- end }}
            {{- include "psync-proxy.archive-variables" . | nindent 12 }}
          {{- include "psync-proxy.archive-secret" . | nindent 10 }}
          ports:
            - { name: replication, containerPort: 6380 }
            - { name: admin, containerPort: 9380 }
          livenessProbe:
            httpGet: { path: /healthz, port: admin }
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: { path: /readyz, port: admin }
            periodSeconds: 2
          resources:
            {{- toYaml .Values.resources | nindent 12 }}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: config, mountPath: /etc/psync-proxy, readOnly: true }
            - { name: data, mountPath: /var/lib/psync-proxy }
            {{- range $volume, $_ := $secrets }}
            - { name: {{ $volume }}, mountPath: /run/secrets/{{ $volume }}, readOnly: true }
            {{- end }}
      volumes:
        - name: config
          configMap: { name: {{ include "psync-proxy.name" . }} }
        {{- range $volume, $secret := $secrets }}
        - name: {{ $volume }}
          secret: { secretName: {{ quote $secret }} }
        {{- end }}
  {{- if not .Values.persistence.enabled }}
        - name: data
          emptyDir: { sizeLimit: {{ .Values.persistence.size }} }
  {{- else }}
  {{- include "psync-proxy.refuse-resize" . }}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        {{- with .Values.persistence.storageClass }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests:
            storage: {{ .Values.persistence.size }}
  {{- end }}
