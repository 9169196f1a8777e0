{{- define "logboom.selector" -}}
app.kubernetes.io/name: logboom-operator
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{/*
The operator's names are fixed: a second release then fails to install, where it would otherwise fight the first.
*/}}
{{- define "logboom.metadata" -}}
name: logboom-operator
{{ include "logboom.labels" . }}
{{- end }}

{{- define "logboom.labels" -}}
labels:
  {{- include "logboom.selector" . | nindent 2 }}
  app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
  app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end }}

{{/* YAML reads a tag of digits as a number, which would be printed as 2.0261220e+07. */}}
{{- define "logboom.image" -}}
{{- $tag := .Values.image.tag | default .Chart.AppVersion -}}
{{ .Values.image.repository }}:{{ kindIs "string" $tag | ternary $tag (int64 $tag) }}
{{- end }}
