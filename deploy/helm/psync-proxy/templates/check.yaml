{{- /* The schema cannot judge a size against its bounds, one key against another, or what a Secret holds. */ -}}
{{- /* Under --reuse-values from an older chart, the value is absent. */ -}}
{{- if ne (toString .Values.checkBeforeUpgrade) "false" }}
{{- $secrets := include "psync-proxy.secrets" . | fromYaml }}
apiVersion: v1
kind: Pod
metadata:
  name: {{ include "psync-proxy.name" . }}-check
  namespace: {{ .Release.Namespace | quote }}
  labels:
    app.kubernetes.io/name: {{ .Chart.Name }}-check
    app.kubernetes.io/instance: {{ .Release.Name | quote }}
  annotations:
    helm.sh/hook: pre-upgrade
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
    helm.sh/hook-output-log-policy: hook-failed
    # An injected proxy would keep the pod from finishing.
    sidecar.istio.io/inject: "false"
    linkerd.io/inject: disabled
    psync-proxy/config: |
      {{- include "psync-proxy.config" . | nindent 6 }}
spec:
  restartPolicy: Never
  {{- include "psync-proxy.pod" . | nindent 2 }}
  containers:
    - name: check
      {{- include "psync-proxy.image" . | nindent 6 }}
      args: [check, --config, /etc/psync-proxy/config.toml]
      {{- with include "psync-proxy.archive-variables" . }}
      env:
        {{- . | nindent 8 }}
      {{- end }}
      {{- include "psync-proxy.archive-secret" . | nindent 6 }}
      resources:
        {{- toYaml .Values.resources | nindent 8 }}
      securityContext:
        allowPrivilegeEscalation: false
        readOnlyRootFilesystem: true
        capabilities: { drop: [ALL] }
      volumeMounts:
        - { name: config, mountPath: /etc/psync-proxy, readOnly: true }
        {{- range $volume, $_ := $secrets }}
        - { name: {{ $volume }}, mountPath: /run/secrets/{{ $volume }}, readOnly: true }
        {{- end }}
  volumes:
    - name: config
      downwardAPI:
        items:
          - path: config.toml
            fieldRef: { fieldPath: "metadata.annotations['psync-proxy/config']" }
    {{- range $volume, $secret := $secrets }}
    - name: {{ $volume }}
      secret: { secretName: {{ quote $secret }} }
    {{- end }}
{{- end }}
