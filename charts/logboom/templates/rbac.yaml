{{- /* With watchNamespaces, each of them gets a RoleBinding in place of the one ClusterRoleBinding. */}}
{{- $scopes := .Values.watchNamespaces | uniq | default (list "") }}
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "logboom.metadata" . | nindent 2 }}
  namespace: {{ .Release.Namespace | quote }}
---
# In the namespaces that it serves. It reads no Secret there, and deletes nothing that holds logs.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: logboom-operator-work
  {{- include "logboom.labels" . | nindent 2 }}
rules:
  - apiGroups: [logboom.dev]
    resources: [logclusters]
    verbs: [get, list, watch]
  # It writes none itself, but can pass on to agents only the rights that it has.
  - apiGroups: [logboom.dev]
    resources: [logscrapeconfigs]
    verbs: [list, watch, create, patch, delete]
  - apiGroups: [logboom.dev]
    resources: [logclusters/status, logscrapeconfigs/status]
    verbs: [patch]
  - apiGroups: [""]
    resources: [configmaps, serviceaccounts, services]
    verbs: [get, list, watch, create, patch]
  - apiGroups: [rbac.authorization.k8s.io]
    resources: [roles, rolebindings]
    verbs: [get, list, watch, create, patch]
  - apiGroups: [rbac.authorization.k8s.io]
    resources: [clusterroles]
    resourceNames: [logboom-agent]
    verbs: [bind]
  - apiGroups: [apps]
    resources: [statefulsets]
    verbs: [get, list, watch, create, patch]
  - apiGroups: [apps]
    resources: [daemonsets]
    verbs: [get, list, watch, create, patch, delete]
  - apiGroups: [policy]
    resources: [poddisruptionbudgets]
    verbs: [get, list, watch, create, patch]
  # Patched to annotate them, and claims also to grow them and to set their owner.
  - apiGroups: [""]
    resources: [pods, persistentvolumeclaims]
    verbs: [list, watch, patch]
  - apiGroups: [""]
    resources: [pods/eviction]
    verbs: [create]
  - apiGroups: [events.k8s.io]
    resources: [events]
    verbs: [create]
---
# For objects that have no namespace.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  {{- include "logboom.metadata" . | nindent 2 }}
rules:
  # For their zones.
  - apiGroups: [""]
    resources: [nodes]
    verbs: [list, watch]
  {{- if not .Values.watchNamespaces }}
  - apiGroups: [rbac.authorization.k8s.io]
    resources: [clusterrolebindings]
    resourceNames: [logboom-agent]
    verbs: [get, patch]
  {{- end }}
  {{- if .Values.crds.upgrade }}
  - apiGroups: [apiextensions.k8s.io]
    resources: [customresourcedefinitions]
    resourceNames: [logclusters.logboom.dev, logscrapeconfigs.logboom.dev]
    verbs: [get, create, patch]
  {{- end }}
  {{- if .Values.webhook.enabled }}
  - apiGroups: [admissionregistration.k8s.io]
    resources: [mutatingwebhookconfigurations]
    resourceNames: [logboom-operator]
    verbs: [get, patch]
  {{- end }}
---
# In its own namespace.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  {{- include "logboom.metadata" . | nindent 2 }}
  namespace: {{ .Release.Namespace | quote }}
rules:
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [create]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [logboom-operator]
    verbs: [get, update]
  {{- if .Values.webhook.enabled }}
  - apiGroups: [""]
    resources: [secrets]
    resourceNames: [logboom-operator-webhook]
    verbs: [get, update]
  {{- end }}
---
# For the agents of each cluster that a LogScrapeConfig names.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: logboom-agent
  {{- include "logboom.labels" . | nindent 2 }}
rules:
  - apiGroups: [logboom.dev]
    resources: [logscrapeconfigs]
    verbs: [list, watch]
  - apiGroups: [""]
    resources: [pods, events]
    verbs: [list, watch]
  - apiGroups: [""]
    resources: [pods/log]
    verbs: [get]
{{- $bindings := list (list "logboom-operator" "ClusterRole" "") (list "logboom-operator" "Role" .Release.Namespace) }}
{{- range $scopes }}
{{- $bindings = concat $bindings (list (list "logboom-operator-work" "ClusterRole" .) (list "logboom-agent" "ClusterRole" .)) }}
{{- end }}
{{- range $bindings }}
{{- $name := index . 0 }}
{{- $namespace := index . 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ if not $namespace }}Cluster{{ end }}RoleBinding
metadata:
  name: {{ $name }}
  {{- with $namespace }}
  namespace: {{ quote . }}
  {{- end }}
  {{- include "logboom.labels" $ | nindent 2 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: {{ index . 1 }}
  name: {{ $name }}
{{- /* The operator keeps the subjects of the agents' binding. */}}
{{- if ne $name "logboom-agent" }}
subjects:
  - kind: ServiceAccount
    name: logboom-operator
    namespace: {{ $.Release.Namespace | quote }}
{{- end }}
{{- end }}
