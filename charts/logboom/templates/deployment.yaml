apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "logboom.metadata" . | nindent 2 }}
  namespace: {{ .Release.Namespace | quote }}
spec:
  replicas: {{ .Values.replicas }}
  selector:
    matchLabels:
      {{- include "logboom.selector" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "logboom.selector" . | nindent 8 }}
    spec:
      serviceAccountName: logboom-operator
      securityContext:
        runAsNonRoot: true
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: operator
          image: {{ include "logboom.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          command: [logboom-operator]
          args:
            - {{ print "--member-image=" (include "logboom.image" .) | quote }}
            - {{ print "--log-level=" .Values.logLevel | quote }}
            - --identity=$(POD_NAME)
            - --listen=0.0.0.0:8080
            {{- if .Values.webhook.enabled }}
            - --webhook=0.0.0.0:9443
            {{- end }}
            {{- if .Values.crds.upgrade }}
            - --upgrade-definitions
            {{- end }}
            {{- with .Values.watchNamespaces }}
            - {{ print "--watch-namespaces=" (join "," .) | quote }}
            {{- end }}
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef:
                  fieldPath: metadata.name
          ports:
            - name: http
              containerPort: 8080
            - name: webhook
              containerPort: 9443
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /ready, port: http}
            periodSeconds: 2
            timeoutSeconds: 5
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          {{- with .Values.resources }}
          resources:
            {{- toYaml . | nindent 12 }}
          {{- end }}
      {{- range $key := list "imagePullSecrets" "nodeSelector" "tolerations" }}
      {{- with index $.Values $key }}
      {{ $key }}:
        {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- end }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "logboom.metadata" . | nindent 2 }}
  namespace: {{ .Release.Namespace | quote }}
spec:
  selector:
    {{- include "logboom.selector" . | nindent 4 }}
  ports:
    - {name: http, port: 8080, targetPort: http}
    - {name: webhook, port: 443, targetPort: webhook}
