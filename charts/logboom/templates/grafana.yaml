{{- $grafana := .Values.grafana }}
{{- $place := dict "root" . "namespace" $grafana.namespace }}
{{- if $grafana.dataSource.enabled }}
{{- if not .Values.cluster.enabled }}
{{- fail "grafana.dataSource points at the chart's own cluster, so it needs cluster.enabled" }}
{{- end }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "logboom.option.metadata" (merge (dict "name" "logboom-data-source" "labels" $grafana.dataSource.labels) $place) | nindent 2 }}
data:
  logboom-data-source.yaml: |
    apiVersion: 1
    datasources:
      - name: Logboom
        uid: logboom
        type: loki
        access: proxy
        url: {{ include "logboom.cluster.url" . | quote }}
{{- end }}
{{- if $grafana.dashboard.enabled }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "logboom.option.metadata" (merge (dict "name" "logboom-dashboard" "labels" $grafana.dashboard.labels) $place) | nindent 2 }}
data:
  logboom.json: |
    {{- .Files.Get "dashboards/logboom.json" | trim | nindent 4 }}
{{- end }}
