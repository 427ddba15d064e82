{{- if eq .Values.mode "standalone" }}
{{- $args := list "serve" "--data=/data" "--listen=:9000" "--admin-listen=:9001" }}
apiVersion: apps/v1
kind: StatefulSet
{{ include "onefold.metadata" (list . "") }}
spec:
  replicas: 1
  serviceName: {{ include "onefold.fullname" . }}-admin
  selector:
    matchLabels:
      {{- include "onefold.selector" (list . "server") | nindent 6 }}
  template:
    {{- include "onefold.pod" (dict "root" . "component" "server" "values" .Values.standalone "args" $args) | nindent 4 }}
  {{- if not .Values.standalone.persistence.existingClaim }}
  {{- include "onefold.claim" .Values.standalone.persistence | nindent 2 }}
  {{- end }}
{{- end }}
