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

{{- define "psync-proxy.image" -}}
image: "{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}"
imagePullPolicy: {{ .Values.image.pullPolicy }}
{{- end -}}

{{/* What the proxies' pods and the check's have in common. */}}
{{- define "psync-proxy.pod" -}}
automountServiceAccountToken: false
enableServiceLinks: false
securityContext:
  {{- toYaml .Values.podSecurityContext | nindent 2 }}
{{- with .Values.image.pullSecrets }}
imagePullSecrets:
  {{- range . }}
  - name: {{ quote . }}
  {{- end }}
{{- end }}
{{- range $key, $value := pick .Values "serviceAccountName" "priorityClassName" "nodeSelector" "tolerations" }}
{{- if $value }}
{{ $key }}: {{ toJson $value }}
{{- end }}
{{- end }}
{{- end -}}

{{/*
Kubernetes would refuse the StatefulSet only after Helm had changed the ConfigMap, perhaps to a backlog that no longer
fits. It rewrites sizes in their largest unit, so only those in the same unit can be compared.
*/}}
{{- define "psync-proxy.refuse-resize" -}}
{{- $name := include "psync-proxy.name" . -}}
{{- $live := lookup "apps/v1" "StatefulSet" .Release.Namespace $name | default dict -}}
{{- $wanted := .Values.persistence.size -}}
{{- range dig "spec" "volumeClaimTemplates" list $live -}}
  {{- $size := .spec.resources.requests.storage -}}
  {{- if and (ne $size $wanted) (eq (regexFind "[A-Z]i?$" $size) (regexFind "[A-Z]i?$" $wanted)) -}}
    {{- fail (printf "persistence.size is %s and cannot be changed by an upgrade alone: grow each claim, run `kubectl delete statefulset %s --cascade=orphan`, then upgrade" $size $name) -}}
  {{- end -}}
{{- end -}}
{{- end -}}
