{{- if .Values.alerts.enabled }}
{{- $group := first (.Files.Get "alerts.yaml" | fromYaml).groups }}
{{- $names := list }}
{{- $rules := list }}
{{- range $group.rules }}
{{- $names = append $names .alert }}
{{- if not (has .alert $.Values.alerts.disabled) }}
{{- $rules = append $rules . }}
{{- end }}
{{- end }}
{{- range .Values.alerts.disabled }}
{{- if not (has . $names) }}
{{- fail (printf "alerts.disabled names %q, which is not one of %s" . (join ", " $names)) }}
{{- end }}
{{- end }}
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  {{- include "logboom.option.metadata" (dict "root" . "name" "logboom" "labels" .Values.alerts.labels) | nindent 2 }}
spec:
  groups:
    - name: {{ $group.name }}
      rules:
        {{- toYaml $rules | nindent 8 }}
{{- end }}
