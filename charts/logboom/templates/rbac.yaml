{{- /* With watchNamespaces, each of them gets a RoleBinding in place of the one ClusterRoleBinding. */}}
{{- $scopes := .Values.watchNamespaces | uniq | default (list "") }}
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "logboom.metadata" . | nindent 2 }}
  namespace: {{ .Release.Namespace | quote }}
---
# In the namespaces that it serves. It cannot list Secrets there, and deletes nothing that holds logs.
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
  # Its own, and those that a LogCluster names.
  - apiGroups: [""]
    resources: [secrets]
    verbs: [get, create, patch]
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
  - apiGroups: [rbac.authorization.k8s.io]
    resources: [clusterrolebindings]
    resourceNames: [logboom-member{{ if not .Values.watchNamespaces }}, logboom-agent{{ end }}]
    verbs: [get, patch]
  - apiGroups: [rbac.authorization.k8s.io]
    resources: [clusterroles]
    resourceNames: [logboom-member]
    verbs: [bind]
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
---
# For the members of each cluster that accepts the tokens of ServiceAccounts: whose is it, and where may it read logs?
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: logboom-member
  {{- include "logboom.labels" . | nindent 2 }}
rules:
  - apiGroups: [authentication.k8s.io]
    resources: [tokenreviews]
    verbs: [create]
  - apiGroups: [authorization.k8s.io]
    resources: [subjectaccessreviews]
    verbs: [create]
  - apiGroups: [""]
    resources: [namespaces]
    verbs: [list]
{{- $bindings := list (list "logboom-member" "ClusterRole" "") (list "logboom-operator" "ClusterRole" "") (list "logboom-operator" "Role" .Release.Namespace) }}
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
{{- /* The operator keeps the subjects of the agents' and the members' bindings. */}}
{{- if hasPrefix "logboom-operator" $name }}
subjects:
  - kind: ServiceAccount
    name: logboom-operator
    namespace: {{ $.Release.Namespace | quote }}
{{- end }}
{{- end }}
