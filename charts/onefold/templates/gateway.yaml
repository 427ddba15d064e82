{{- if eq .Values.mode "cluster" }}
{{- $args := list "gateway" "--listen=:9000" "--admin-listen=:9001" (printf "--parity=%d" (int .Values.cluster.parity)) (printf "--routing=%s" .Values.cluster.routing) }}
apiVersion: apps/v1
kind: Deployment
{{ include "onefold.metadata" (list . "-gateway") }}
spec:
  replicas: {{ .Values.gateway.replicas }}
  strategy:
    {{- /* With hard anti-affinity there may be no machine for one more pod. */}}
    rollingUpdate: {maxSurge: 1, maxUnavailable: {{ ternary 1 0 (eq .Values.gateway.antiAffinity "hard") }}}
  selector:
    matchLabels:
      {{- include "onefold.selector" (list . "gateway") | nindent 6 }}
  template:
    {{- include "onefold.pod" (dict "root" . "component" "gateway" "values" .Values.gateway "args" $args) | nindent 4 }}
{{- end }}
