# Passes if the admin service is ready, takes the root keys and reports on the store.
apiVersion: v1
kind: Pod
{{ include "onefold.metadata" (list . "-test") }}
    app.kubernetes.io/component: test
  annotations:
    helm.sh/hook: test
    helm.sh/hook-delete-policy: before-hook-creation
spec:
  {{- include "onefold.placement" . | nindent 2 }}
  restartPolicy: Never
  securityContext: {{ toJson .Values.pod.securityContext }}
  containers:
    - name: stats
      image: {{ include "onefold.image" . | quote }}
      imagePullPolicy: {{ .Values.image.pullPolicy }}
      args: [stats]
      env:
        - {name: ONEFOLD_ADMIN_URL, value: "http://{{ include "onefold.fullname" . }}-admin:9001"}
        {{- include "onefold.rootKeys" . | nindent 8 }}
      resources:
        requests: {cpu: 10m, memory: 32Mi}
        limits: {memory: 128Mi}
      {{- include "onefold.restricted" . | nindent 6 }}
