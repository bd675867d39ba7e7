{{/* The keys of the table `archive`, as JSON. Under --reuse-values from an older chart, .Values.archive is absent. */}}
{{- define "psync-proxy.archive" -}}
{{- $archive := .Values.archive | default dict -}}
{{- $keys := deepCopy (.Values.config.archive | default dict) -}}
{{- range $key, $value := pick $archive "url" "endpoint" -}}
  {{- if $value -}}
    {{- $_ := set $keys $key $value -}}
  {{- end -}}
{{- end -}}
{{- if and (not $keys.url) (or $keys $archive.existingSecret (dig "compact" "enabled" false $archive)) -}}
  {{- fail "the archive's other values have no effect: set archive.url" -}}
{{- end -}}
{{- toJson $keys -}}
{{- end -}}

{{/* Items of a container's `env`. */}}
{{- define "psync-proxy.archive-variables" -}}
{{- range $name, $value := dig "env" dict (.Values.archive | default dict) }}
- { name: {{ quote $name }}, value: {{ quote $value }} }
{{- end }}
{{- end -}}

{{/* A container's `envFrom`. */}}
{{- define "psync-proxy.archive-secret" -}}
{{- with dig "existingSecret" "" (.Values.archive | default dict) -}}
envFrom:
  - secretRef: { name: {{ quote . }} }
{{- end -}}
{{- end -}}
