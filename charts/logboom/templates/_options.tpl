{{/* The metadata of an optional object. Takes `root` and `name`, and may take `namespace` and more `labels`. */}}
{{- define "logboom.option.metadata" -}}
{{- $own := dict
  "app.kubernetes.io/instance" .root.Release.Name
  "app.kubernetes.io/managed-by" .root.Release.Service
  "app.kubernetes.io/part-of" "logboom" -}}
name: {{ .name | quote }}
namespace: {{ .namespace | default .root.Release.Namespace | quote }}
labels:
  {{- merge $own (.labels | default dict) | toYaml | nindent 2 }}
{{- end }}

{{/* Not the operator's labels, or its Service would send requests to the test pods. */}}
{{- define "logboom.test.selector" -}}
app.kubernetes.io/name: logboom-test
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "logboom.cluster.url" -}}
http{{ if dig "tls" "clients" false .Values.cluster.spec }}s{{ end }}://{{ .Values.cluster.name }}.{{ .Release.Namespace }}.svc:3100
{{- end }}
