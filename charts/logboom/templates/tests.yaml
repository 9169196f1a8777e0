{{- /* A pod for each check, so that `helm test` names the one that failed. */}}
{{- $ready := printf "http://logboom-operator.%s.svc:8080/ready" .Release.Namespace }}
{{- $checks := dict "operator" (list "logboom-operator" "--probe" $ready) }}
{{- if .Values.cluster.enabled }}
{{- $_ := set $checks "cluster" (list "logboom" "status" "--addr" (include "logboom.cluster.url" .)) }}
{{- end }}
{{- range $check, $command := $checks }}
{{- $labels := include "logboom.test.selector" $ | fromYaml }}
---
apiVersion: v1
kind: Pod
metadata:
  {{- include "logboom.option.metadata" (dict "root" $ "name" (print "logboom-test-" $check) "labels" $labels) | nindent 2 }}
  annotations:
    helm.sh/hook: test
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
spec:
  restartPolicy: Never
  automountServiceAccountToken: false
  securityContext:
    runAsNonRoot: true
    seccompProfile:
      type: RuntimeDefault
  containers:
    - name: test
      image: {{ include "logboom.image" $ | quote }}
      imagePullPolicy: {{ $.Values.image.pullPolicy }}
      command: {{ toJson $command }}
      securityContext:
        allowPrivilegeEscalation: false
        readOnlyRootFilesystem: true
        capabilities:
          drop: [ALL]
      {{- with $.Values.resources }}
      resources:
        {{- toYaml . | nindent 8 }}
      {{- end }}
  {{- range $key := list "imagePullSecrets" "nodeSelector" "tolerations" }}
  {{- with index $.Values $key }}
  {{ $key }}:
    {{- toYaml . | nindent 4 }}
  {{- end }}
  {{- end }}
{{- end }}
