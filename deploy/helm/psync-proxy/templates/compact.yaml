{{- /* Under --reuse-values from an older chart, the value is absent. */ -}}
{{- $archive := .Values.archive | default dict }}
{{- if dig "compact" "enabled" false $archive }}
{{- $compact := $archive.compact }}
apiVersion: batch/v1
kind: CronJob
metadata:
  # A CronJob's name may have 52 characters.
  name: {{ include "psync-proxy.name" . | trunc 44 | trimSuffix "-" }}-compact
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "psync-proxy.labels" . | nindent 4 }}
spec:
  schedule: {{ required "set archive.compact.schedule" $compact.schedule | quote }}
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 2
      activeDeadlineSeconds: {{ $compact.deadlineSeconds | default 7200 | int }}
      template:
        metadata:
          labels:
            app.kubernetes.io/name: {{ .Chart.Name }}-compact
            app.kubernetes.io/instance: {{ .Release.Name | quote }}
          annotations:
            # An injected proxy would keep the pod from finishing.
            sidecar.istio.io/inject: "false"
            linkerd.io/inject: disabled
        spec:
          restartPolicy: Never
          {{- include "psync-proxy.pod" . | nindent 10 }}
          initContainers:
            - name: copy-binary
              {{- include "psync-proxy.image" . | nindent 14 }}
              args: [copy-binary, --with-roots, /tools]
              resources:
                {{- toYaml .Values.resources | nindent 16 }}
              securityContext:
                allowPrivilegeEscalation: false
                readOnlyRootFilesystem: true
                capabilities: { drop: [ALL] }
              volumeMounts:
                - { name: tools, mountPath: /tools }
          containers:
            - name: compact
              image: {{ required "set archive.compact.serverImage to the master's image" $compact.serverImage | quote }}
              # Exit code 3 says that the data restored, but that the next snapshot has to come from a live server.
              command: [sh, -c, '/tools/psync-proxy archive compact "$@" || [ $? = 3 ]', sh]
              args: {{ $compact.args | default list | toJson }}
              # Variables and not the proxies' file, which names Secrets that this pod has no use for.
              env:
                {{- range $key, $value := include "psync-proxy.archive" . | fromJson }}
                - { name: PSYNC_PROXY_ARCHIVE_{{ upper $key }}, value: {{ toString $value | quote }} }
                {{- end }}
                {{- if not (dig "env" "SSL_CERT_FILE" "" $archive) }}
                - { name: SSL_CERT_FILE, value: /tools/roots.pem } # a server's image may have no root certificates
                {{- end }}
                {{- include "psync-proxy.archive-variables" . | nindent 16 }}
              {{- include "psync-proxy.archive-secret" . | nindent 14 }}
              resources:
                {{- toYaml $compact.resources | nindent 16 }}
              securityContext:
                allowPrivilegeEscalation: false
                readOnlyRootFilesystem: true
                capabilities: { drop: [ALL] }
              volumeMounts:
                - { name: tools, mountPath: /tools, readOnly: true }
                - { name: scratch, mountPath: /tmp }
          volumes:
            - name: tools
              emptyDir: {}
            - name: scratch
              emptyDir: {}
{{- end }}
