{{- if eq .Values.mode "cluster" }}
{{- range list "gateway" "node" }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
{{ include "onefold.metadata" (list $ (printf "-%s" .)) }}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      {{- include "onefold.selector" (list $ .) | nindent 6 }}
{{- end }}
{{- end }}
