{{/* Short enough for the suffixes that a StatefulSet adds. */}}
{{- define "psync-proxy.name" -}}
{{- $name := ternary .Release.Name (printf "%s-%s" .Release.Name .Chart.Name) (contains .Chart.Name .Release.Name) -}}
{{- $name | trunc 52 | trimSuffix "-" -}}
{{- end -}}

{{- define "psync-proxy.selector" -}}
app.kubernetes.io/name: {{ .Chart.Name }}
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end -}}

{{- define "psync-proxy.labels" -}}
{{ include "psync-proxy.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: {{ .Chart.Name }}-{{ .Chart.Version }}
{{- end -}}

{{/* Volume name to Secret name, for each Secret in use. Each is mounted at /run/secrets/<volume name>. */}}
{{- define "psync-proxy.secrets" -}}
{{- $up := .Values.upstream -}}
{{- $down := .Values.downstream -}}
{{- $all := dict
      "upstream-auth" $up.auth.existingSecret
      "sentinel-auth" (ternary "" $up.sentinel.auth.existingSecret (empty $up.sentinel.addresses))
      "downstream-auth" $down.auth.existingSecret
      "upstream-tls" (ternary $up.tls.existingSecret "" $up.tls.enabled)
      "downstream-tls" (ternary $down.tls.existingSecret "" $down.tls.enabled) -}}
{{- range $volume, $secret := $all }}
{{- if $secret }}
{{ $volume }}: {{ $secret | quote }}
{{- end }}
{{- end }}
{{- end -}}
