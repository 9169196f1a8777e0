{{- /* A pod for each check, so that `helm test` names the one that failed. */}}
{{- $ready := printf "http://logboom-operator.%s.svc:8080/ready" .Release.Namespace }}
{{- $checks := dict "operator" (list "logboom-operator" "--probe" $ready) }}
{{- $name := .Values.cluster.name }}
{{- if .Values.cluster.enabled }}
{{- /* The members' own certificate is there whether or not clients have one. */}}
{{- $trust := list "--ca-file=/etc/logboom-keys/ca.crt" "--server-name=members.logboom.internal" }}
{{- $status := list "logboom" "status" (printf "--addr=https://%s.%s.svc:3100" $name .Release.Namespace) }}
{{- $_ := set $checks "cluster" (concat $status $trust) }}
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
  {{- if eq $check "cluster" }}
      env:
        - name: LOGBOOM_TOKEN
          valueFrom:
            secretKeyRef: {name: {{ print $name "-tokens" | quote }}, key: read, optional: true}
      volumeMounts:
        - {name: keys, mountPath: /etc/logboom-keys, readOnly: true}
  volumes:
    - name: keys
      secret:
        secretName: {{ print $name "-agents" | quote }}
        items: [{key: ca.crt, path: ca.crt}]
  {{- end }}
  {{- range $key := list "imagePullSecrets" "nodeSelector" "tolerations" }}
  {{- with index $.Values $key }}
  {{ $key }}:
    {{- toYaml . | nindent 4 }}
  {{- end }}
  {{- end }}
{{- end }}
