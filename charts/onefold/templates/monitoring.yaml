{{- with .Values.monitoring.serviceMonitor }}
{{- if .enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
{{ include "onefold.metadata" (list $ "") }}
    {{- with .labels }}{{ toYaml . | nindent 4 }}{{ end }}
spec:
  jobLabel: app.kubernetes.io/instance
  selector:
    matchLabels:
      {{- include "onefold.releaseLabels" $ | nindent 6 }}
  endpoints:
    - {port: admin, path: /metrics, interval: {{ .interval }}}
{{- end }}
{{- end }}
{{- with .Values.monitoring.rules }}
{{- if .enabled }}
{{- $release := printf "namespace=%q,job=%q" $.Release.Namespace $.Release.Name }}
{{- $rules := $.Files.Get "files/alerts.yaml" | replace "job=\"onefold\"" $release | fromYaml }}
{{- /* Aggregation drops these labels, and routing needs them. */}}
{{- range (first $rules.groups).rules }}
{{- $_ := merge .labels (dict "namespace" $.Release.Namespace "job" $.Release.Name) }}
{{- end }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
{{ include "onefold.metadata" (list $ "") }}
    {{- with .labels }}{{ toYaml . | nindent 4 }}{{ end }}
spec:
  {{- toYaml $rules | nindent 2 }}
{{- end }}
{{- end }}
{{- with .Values.monitoring.dashboard }}
{{- if .enabled }}
---
apiVersion: v1
kind: ConfigMap
{{ include "onefold.metadata" (list $ "-dashboard") }}
    {{- with .labels }}{{ toYaml . | nindent 4 }}{{ end }}
data:
  onefold.json: {{ $.Files.Get "files/dashboard.json" | quote }}
{{- end }}
{{- end }}
