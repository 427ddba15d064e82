{{- if not .Values.auth.existingSecret }}
{{- /* Values are read back from the cluster, so an upgrade keeps them. */}}
{{- $kept := (lookup "v1" "Secret" .Release.Namespace (include "onefold.fullname" .)).data | default dict }}
apiVersion: v1
kind: Secret
{{ include "onefold.metadata" (list . "") }}
  annotations:
    # The volumes outlive the release, so their passwords must too.
    helm.sh/resource-policy: keep
data:
  root-access-key: {{ get $kept "root-access-key" | default (randAlphaNum 20 | upper | b64enc) | quote }}
  {{- range list "root-secret-key" "cluster-secret" "postgres-password" }}
  {{ . }}: {{ get $kept . | default (randAlphaNum 40 | b64enc) | quote }}
  {{- end }}
{{- end }}
