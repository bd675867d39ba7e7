apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "psync-proxy.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "psync-proxy.labels" . | nindent 4 }}
data:
  config.toml: |
    {{- include "psync-proxy.config" . | nindent 4 }}
