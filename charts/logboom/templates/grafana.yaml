{{- $grafana := .Values.grafana }}
{{- $place := dict "root" . "namespace" $grafana.namespace }}
{{- if $grafana.dataSource.enabled }}
{{- if not .Values.cluster.enabled }}
{{- fail "grafana.dataSource points at the chart's own cluster, so it needs cluster.enabled" }}
{{- end }}
{{- /* Grafana gets a token of its own, which can only read. An upgrade keeps it. */}}
{{- $secret := print .Values.cluster.name "-grafana" }}
{{- $token := dig "data" "token" "" (lookup "v1" "Secret" .Release.Namespace $secret) | b64dec | default (randAlphaNum 32) }}
{{- $entry := dict "name" "grafana" "token" $token "scopes" (list "read") "tenants" (list $grafana.dataSource.tenant) }}
---
apiVersion: v1
kind: Secret
metadata:
  {{- include "logboom.option.metadata" (dict "root" . "name" $secret) | nindent 2 }}
data:
  token: {{ b64enc $token }}
  tokens.yaml: {{ dict "tokens" (list $entry) | toJson | b64enc }}
---
apiVersion: v1
kind: Secret
metadata:
  {{- include "logboom.option.metadata" (merge (dict "name" "logboom-data-source" "labels" $grafana.dataSource.labels) $place) | nindent 2 }}
stringData:
  logboom-data-source.yaml: |
    apiVersion: 1
    datasources:
      - name: Logboom
        uid: logboom
        type: loki
        access: proxy
        url: {{ include "logboom.cluster.url" . | quote }}
        jsonData:
          httpHeaderName1: Authorization
          httpHeaderName2: X-Scope-OrgID
          {{- if $grafana.dataSource.caCertificate }}
          tlsAuthWithCACert: true
          {{- end }}
        secureJsonData:
          httpHeaderValue1: {{ print "Bearer " $token | quote }}
          httpHeaderValue2: {{ quote $grafana.dataSource.tenant }}
          {{- with $grafana.dataSource.caCertificate }}
          tlsCACert: {{ quote . }}
          {{- end }}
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
