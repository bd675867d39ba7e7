{{- if .Values.podDisruptionBudget.enabled }}
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ include "psync-proxy.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "psync-proxy.labels" . | nindent 4 }}
spec:
  maxUnavailable: {{ .Values.podDisruptionBudget.maxUnavailable }}
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      {{- include "psync-proxy.selector" . | nindent 6 }}
{{- end }}
