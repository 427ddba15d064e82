{{- if .Values.networkPolicy.enabled }}
{{- $own := dict "matchLabels" (include "onefold.releaseLabels" . | fromYaml) }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
{{ include "onefold.metadata" (list . "") }}
spec:
  podSelector: {{ toJson $own }}
  policyTypes: [Ingress]
  ingress:
    - from: [{podSelector: {{ toJson $own }}}]
    - from: {{ toJson .Values.networkPolicy.s3From }}
      ports: [{port: 9000}]
    {{- with .Values.networkPolicy.adminFrom }}
    - from: {{ toJson . }}
      ports: [{port: 9001}]
    {{- end }}
{{- end }}
