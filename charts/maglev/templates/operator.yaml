{{- $operator := .Values.operator -}}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "maglev.metadata" (list . "operator") | nindent 2 }}
spec:
  replicas: {{ $operator.replicas }}
  selector:
    matchLabels:
      {{- include "maglev.selectorLabels" "operator" | nindent 6 }}
  template:
    metadata:
      {{- include "maglev.podMetadata" (list . "operator" $operator) | nindent 6 }}
    spec:
      serviceAccountName: maglev-operator
      {{- include "maglev.placement" (list . $operator) | nindent 6 }}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          matchLabelKeys: [pod-template-hash]
          labelSelector:
            matchLabels:
              {{- include "maglev.selectorLabels" "operator" | nindent 14 }}
      containers:
        - name: operator
          {{- include "maglev.image" . | nindent 10 }}
          command: [maglev-operator]
          env:
            - name: MAGLEV_POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            {{- include "maglev.commonEnv" . | nindent 12 }}
            {{- include "maglev.env" (dict
              "OPERATOR_PORT" $operator.port
              "METRICS_TOKEN_SECRET" .Values.monitoring.tokenSecret
              "STATUS_INTERVAL_SECONDS" $operator.statusIntervalSeconds
              "DEFAULT_LOAD_BALANCER" $operator.defaultLoadBalancer
              "IN_CLUSTER_SERVICES" $operator.inClusterServices
              "IGNORE_EXCLUDE_LABEL" $operator.ignoreExcludeLabel
            ) | trim | nindent 12 }}
            {{- if .Values.site }}
            {{- include "maglev.env" (dict "SITE" .Values.site "DNS_REPLICAS" .Values.dns.replicas) | trim | nindent 12 }}
            {{- end }}
            {{- with $operator.extraEnv }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
          ports:
            - {name: metrics, containerPort: {{ $operator.port }}}
          {{- include "maglev.probes" . | nindent 10 }}
          resources:
            {{- toYaml $operator.resources | nindent 12 }}
          securityContext:
            {{- include "maglev.unprivileged" . | nindent 12 }}
          volumeMounts:
            {{- include "maglev.tokenMount" . | nindent 12 }}
      volumes:
        {{- include "maglev.tokenVolume" . | nindent 8 }}
{{- if gt (int $operator.replicas) 1 }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "maglev.metadata" (list . "operator") | nindent 2 }}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      {{- include "maglev.selectorLabels" "operator" | nindent 6 }}
{{- end }}
