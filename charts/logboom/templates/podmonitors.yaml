{{- if .Values.podMonitors.enabled }}
{{- $labels := .Values.podMonitors.labels }}
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  {{- include "logboom.option.metadata" (dict "root" . "name" "logboom-operator" "labels" $labels) | nindent 2 }}
spec:
  selector:
    matchLabels:
      {{- include "logboom.selector" . | nindent 6 }}
  podMetricsEndpoints:
    - port: http
      interval: {{ .Values.podMonitors.interval | quote }}
      relabelings:
        - {action: replace, targetLabel: job, replacement: logboom-operator}
{{- range $part := list "member" "agent" }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  {{- include "logboom.option.metadata" (dict "root" $ "name" (printf "logboom-%ss" $part) "labels" $labels) | nindent 2 }}
spec:
  namespaceSelector:
    {{- with $.Values.watchNamespaces }}
    matchNames: {{ toJson . }}
    {{- else }}
    any: true
    {{- end }}
  selector:
    matchLabels:
      app.kubernetes.io/managed-by: logboom-operator
    matchExpressions:
      - {key: logboom.dev/{{ $part }}-of, operator: Exists}
  podMetricsEndpoints:
    - port: http
      interval: {{ $.Values.podMonitors.interval | quote }}
      relabelings:
        - {action: replace, targetLabel: job, replacement: logboom-{{ $part }}s}
        # The names by which the operator's own metrics tell clusters apart.
        - {action: replace, targetLabel: cluster_namespace, sourceLabels: [__meta_kubernetes_namespace]}
        - {action: replace, targetLabel: cluster_name, sourceLabels: [__meta_kubernetes_pod_label_logboom_dev_{{ $part }}_of]}
{{- end }}
{{- end }}
