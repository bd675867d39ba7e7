apiVersion: v1
kind: Service
metadata:
  name: {{ include "psync-proxy.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "psync-proxy.labels" . | nindent 4 }}
  {{- with .Values.service.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  type: {{ .Values.service.type }}
  ipFamilyPolicy: {{ .Values.service.ipFamilyPolicy | default "PreferDualStack" }}
  selector:
    {{- include "psync-proxy.selector" . | nindent 4 }}
  ports:
    - { name: replication, port: {{ .Values.service.port }}, targetPort: replication }
---
apiVersion: v1
kind: Service
metadata:
  name: {{ include "psync-proxy.name" . }}-pods
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "psync-proxy.labels" . | nindent 4 }}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    {{- include "psync-proxy.selector" . | nindent 4 }}
  ports:
    - { name: replication, port: 6380, targetPort: replication }
    - { name: admin, port: 9380, targetPort: admin }
