# The operator's image, which members run too unless their LogCluster names another.
image:
  repository: logboom
  # Empty means the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
# Secrets that the operator's pod pulls the image with, as `- name: NAME`. A LogCluster has its own field.
imagePullSecrets: []

# One operator acts at a time; more stand by to take over.
replicas: 1
# Such as `debug` or `info,kube=debug`.
logLevel: info,kube_runtime=warn

resources:
  requests:
    cpu: 10m
    memory: 32Mi
  limits:
    memory: 256Mi
nodeSelector: {}
tolerations: []
