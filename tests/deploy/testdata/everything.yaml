# Turns on each optional part of the chart.
image: {repository: example.test/onefold, tag: "1", pullSecrets: [{name: login}]}
auth: {existingSecret: keys}
encryption: {existingSecret: encryption}
tls: {existingSecret: certificate}
extraEnv: [{name: OTEL_EXPORTER_OTLP_ENDPOINT, value: "http://collector:4318"}]
standalone:
  persistence: {existingClaim: data}
  extraArgs: [--chunker=rabin]
service: {type: LoadBalancer, port: 443, annotations: {a: "1"}}
ingress: {enabled: true, className: edge, hosts: [s3.example.test, "*.s3.example.test"], tlsSecret: edge, annotations: {a: "true"}}
networkPolicy:
  enabled: true
  s3From: [{podSelector: {}}]
  adminFrom: [{namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: monitoring}}}]
monitoring:
  serviceMonitor: {enabled: true, labels: {release: prometheus}}
  rules: {enabled: true, labels: {release: prometheus}}
  dashboard: {enabled: true}
pod:
  annotations: {a: "1"}
  labels: {team: storage}
  nodeSelector: {disk: ssd}
  tolerations: [{key: storage, operator: Exists}]
  priorityClassName: high
  serviceAccountName: onefold
