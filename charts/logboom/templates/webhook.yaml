{{- if .Values.webhook.enabled }}
# The operator fills this, and the caBundle below.
apiVersion: v1
kind: Secret
metadata:
  name: logboom-operator-webhook
  namespace: {{ .Release.Namespace | quote }}
  {{- include "logboom.labels" . | nindent 2 }}
---
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingWebhookConfiguration
metadata:
  {{- include "logboom.metadata" . | nindent 2 }}
webhooks:
  - name: sidecar.logboom.dev
    admissionReviewVersions: [v1]
    sideEffects: None
    # A pod without its sidecar is better than no pod. The operator reports each one.
    failurePolicy: Ignore
    timeoutSeconds: 3
    clientConfig:
      service:
        name: logboom-operator
        namespace: {{ .Release.Namespace | quote }}
    rules:
      - apiGroups: [""]
        apiVersions: [v1]
        operations: [CREATE]
        resources: [pods]
    objectSelector:
      matchLabels:
        logboom.dev/inject: "true"
    namespaceSelector:
      matchExpressions:
        - key: kubernetes.io/metadata.name
          operator: NotIn
          values: [kube-system, kube-public, kube-node-lease, {{ .Release.Namespace | quote }}]
        {{- with .Values.watchNamespaces }}
        - key: kubernetes.io/metadata.name
          operator: In
          values: {{ toJson . }}
        {{- end }}
{{- end }}
