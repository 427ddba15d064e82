{{/* Short enough for the longest suffix in a StatefulSet's pod labels. */}}
{{- define "onefold.fullname" -}}
{{- $name := ternary .Release.Name (printf "%s-onefold" .Release.Name) (contains "onefold" .Release.Name) -}}
{{- default $name .Values.fullnameOverride | trunc 43 | trimSuffix "-" -}}
{{- end }}

{{- define "onefold.secretName" -}}
{{- default (include "onefold.fullname" .) .Values.auth.existingSecret -}}
{{- end }}

{{- define "onefold.image" -}}
{{ .Values.image.repository }}:{{ default .Chart.AppVersion .Values.image.tag }}
{{- end }}

{{/* The component that answers S3 requests. */}}
{{- define "onefold.front" -}}
{{- ternary "gateway" "server" (eq .Values.mode "cluster") -}}
{{- end }}

{{- define "onefold.releaseLabels" -}}
app.kubernetes.io/name: onefold
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "onefold.labels" -}}
{{ include "onefold.releaseLabels" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end }}

{{/* Takes a list: the root, a component. */}}
{{- define "onefold.selector" -}}
{{ include "onefold.releaseLabels" (first .) }}
app.kubernetes.io/component: {{ last . }}
{{- end }}

{{/* Takes a list: the root, a suffix for the name. Ends with the labels, so that more can follow. */}}
{{- define "onefold.metadata" -}}
{{- $root := first . -}}
metadata:
  name: {{ include "onefold.fullname" $root }}{{ last . }}
  namespace: {{ $root.Release.Namespace | quote }}
  labels:
    {{- include "onefold.labels" $root | nindent 4 }}
{{- end }}
