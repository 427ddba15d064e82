{{- $selector := include "onefold.selector" (list . (include "onefold.front" .)) }}
apiVersion: v1
kind: Service
{{ include "onefold.metadata" (list . "") }}
  annotations: {{ toJson .Values.service.annotations }}
spec:
  type: {{ .Values.service.type }}
  selector:
    {{- $selector | nindent 4 }}
  ports:
    - name: s3
      port: {{ .Values.service.port }}
      targetPort: s3
      appProtocol: {{ if .Values.tls.existingSecret }}https{{ else }}http{{ end }}
---
# Apart from the S3 service, so that a load balancer never exposes it.
apiVersion: v1
kind: Service
{{ include "onefold.metadata" (list . "-admin") }}
spec:
  selector:
    {{- $selector | nindent 4 }}
  ports:
    - {name: admin, port: 9001, targetPort: admin}
