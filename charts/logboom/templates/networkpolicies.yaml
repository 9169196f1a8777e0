{{- /* A rule whose `from` is empty admits everyone, so a list of the user's never stands alone unless that is meant. */}}
{{- if .Values.networkPolicies.enabled }}
{{- $peers := .Values.networkPolicies }}
{{- $operator := dict "podSelector" (dict "matchLabels" (include "logboom.selector" . | fromYaml)) }}
{{- $tests := dict "podSelector" (dict "matchLabels" (include "logboom.test.selector" . | fromYaml)) }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "logboom.option.metadata" (dict "root" . "name" "logboom-operator") | nindent 2 }}
spec:
  {{- toYaml $operator | nindent 2 }}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: 8080}]
      from:
        {{- prepend $peers.monitoring $tests | toYaml | nindent 8 }}
    {{- if .Values.webhook.enabled }}
    - ports: [{port: 9443}]
      {{- with $peers.apiServer }}
      from:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    {{- end }}
{{- if .Values.cluster.enabled }}
{{- $name := .Values.cluster.name }}
{{- $members := dict "podSelector" (dict "matchLabels" (dict "logboom.dev/member-of" $name)) }}
{{- $agents := dict "podSelector" (dict "matchLabels" (dict "logboom.dev/agent-of" $name)) }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "logboom.option.metadata" (dict "root" . "name" (print $name "-members")) | nindent 2 }}
spec:
  {{- toYaml $members | nindent 2 }}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: 3100}, {port: 9100}]
      from:
        {{- list $members | toYaml | nindent 8 }}
    - ports: [{port: 3100}]
      from:
        {{- concat (list $operator $agents $tests) $peers.clients $peers.monitoring | toYaml | nindent 8 }}
    {{- if and .Values.cluster.spec.listeners $peers.clients }}
    - ports:
        {{- range .Values.cluster.spec.listeners }}
        - port: {{ int .port }}
        {{- end }}
      from:
        {{- toYaml $peers.clients | nindent 8 }}
    {{- end }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "logboom.option.metadata" (dict "root" . "name" (print $name "-agents")) | nindent 2 }}
spec:
  {{- toYaml $agents | nindent 2 }}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: 3100}]
      from:
        {{- prepend $peers.monitoring $operator | toYaml | nindent 8 }}
{{- if and $peers.sidecars .Values.webhook.enabled }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "logboom.option.metadata" (dict "root" . "name" (print $name "-sidecars")) | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      logboom.dev/member-of: {{ $name | quote }}
      app.kubernetes.io/component: ingester
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: 3100}]
      from:
        - podSelector:
            matchLabels:
              logboom.dev/injected: "true"
          {{- with .Values.watchNamespaces }}
          namespaceSelector:
            matchExpressions:
              - {key: kubernetes.io/metadata.name, operator: In, values: {{ toJson . }}}
          {{- else }}
          namespaceSelector: {}
          {{- end }}
{{- end }}
{{- end }}
{{- end }}
