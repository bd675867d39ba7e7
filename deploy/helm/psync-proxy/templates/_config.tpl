{{/* The proxy's file. Values are written as JSON, which for scalars and lists is also TOML. */}}
{{- define "psync-proxy.config" -}}
{{- $up := .Values.upstream -}}
{{- $down := .Values.downstream -}}
{{- $extra := .Values.config -}}
{{- if eq (empty $up.address) (empty $up.sentinel.addresses) -}}
  {{- fail "set either upstream.address or upstream.sentinel.addresses" -}}
{{- end -}}
{{- if not (or $up.auth.existingSecret $down.auth.existingSecret $down.tls.requireClientCertificate $down.allowAnonymous) -}}
  {{- fail "anyone could replicate: set upstream.auth.existingSecret, or downstream.allowAnonymous if that is meant" -}}
{{- end -}}
[upstream]
{{- with $up.address }}
address = {{ toJson . }}
{{- end }}
{{- include "psync-proxy.credentials" (list "upstream-auth" $up.auth) }}
{{- include "psync-proxy.keys" $extra.upstream }}
{{- if $up.sentinel.addresses }}

[upstream.sentinel]
addresses = {{ toJson $up.sentinel.addresses }}
master_name = {{ required "set upstream.sentinel.masterName" $up.sentinel.masterName | toJson }}
{{- include "psync-proxy.credentials" (list "sentinel-auth" $up.sentinel.auth) }}
{{- end }}
{{- if $up.tls.enabled }}

[upstream.tls]
{{- if $up.tls.existingSecret }}
ca_file = "/run/secrets/upstream-tls/ca.crt"
{{- end }}
{{- if $up.tls.clientCertificate }}
cert_file = "/run/secrets/upstream-tls/tls.crt"
key_file = "/run/secrets/upstream-tls/tls.key"
{{- with $up.tls.keyPassphraseKey }}
key_passphrase_file = "/run/secrets/upstream-tls/{{ . }}"
{{- end }}
{{- end }}
{{- with $up.tls.serverName }}
server_name = {{ toJson . }}
{{- end }}
{{- if eq (toString $up.tls.verify) "ca" }}
verify = "ca"
{{- end }}
{{- end }}

[downstream]
listen = "[::]:6380"
allow_anonymous = {{ $down.allowAnonymous }}
{{- include "psync-proxy.credentials" (list "downstream-auth" $down.auth) }}
{{- with $down.auth.secondPasswordKey }}
{{- $own := not (empty $down.auth.existingSecret) }}
{{- if not (or $own $up.auth.existingSecret) }}
  {{- fail "downstream.auth.secondPasswordKey needs a Secret: set upstream.auth.existingSecret" }}
{{- end }}
{{- $username := $down.auth.username | default (ternary "" $up.auth.username $own) | default "default" }}
{{- $file := printf "/run/secrets/%s/%s" (ternary "downstream-auth" "upstream-auth" $own) . }}
users = [{ username = {{ toJson $username }}, password_file = {{ toJson $file }} }]
{{- end }}
{{- include "psync-proxy.keys" $extra.downstream }}
{{- if $down.tls.enabled }}

[downstream.tls]
cert_file = "/run/secrets/downstream-tls/tls.crt"
key_file = "/run/secrets/downstream-tls/tls.key"
{{- with $down.tls.keyPassphraseKey }}
key_passphrase_file = "/run/secrets/downstream-tls/{{ . }}"
{{- end }}
{{- if $down.tls.requireClientCertificate }}
client_ca_file = "/run/secrets/downstream-tls/ca.crt"
{{- end }}
{{- end }}

[storage]
dir = "/var/lib/psync-proxy/data"
{{- include "psync-proxy.keys" $extra.storage }}

[admin]
listen = "[::]:9380"
{{- with include "psync-proxy.archive" . | fromJson }}

[archive]
{{- include "psync-proxy.keys" . }}
{{- end }}
{{- range $table, $keys := omit $extra "upstream" "downstream" "storage" "archive" }}

[{{ $table }}]
{{- include "psync-proxy.keys" $keys }}
{{- end }}
{{- end -}}

{{/* The values of the keys that a running proxy cannot change. */}}
{{- define "psync-proxy.restart-only" -}}
{{- $tables := set (deepCopy .Values.config) "archive" (include "psync-proxy.archive" . | fromJson) }}
{{- range $key := .Files.Lines "files/restart-keys.txt" }}
{{- $path := splitn "." 2 $key }}
{{- $table := get $tables $path._0 | default dict }}
{{- if and $path._1 (hasKey $table $path._1) }}
{{ $key }} = {{ get $table $path._1 }}
{{- end }}
{{- end }}
{{- end -}}

{{- define "psync-proxy.keys" -}}
{{- range $key, $value := . }}
{{ $key }} = {{ toJson $value }}
{{- end }}
{{- end -}}

{{/* Takes a volume's name and an `auth` value. */}}
{{- define "psync-proxy.credentials" -}}
{{- $auth := last . -}}
{{- with $auth.username }}
username = {{ toJson . }}
{{- end }}
{{- if $auth.existingSecret }}
password_file = "/run/secrets/{{ first . }}/{{ $auth.passwordKey }}"
{{- end }}
{{- end -}}
