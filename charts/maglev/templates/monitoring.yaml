{{- $monitoring := .Values.monitoring -}}

{{/* Takes (list $ COMPONENT EXTRA_LABELS). */}}
{{- define "maglev.monitoringMetadata" -}}
{{- $metadata := include "maglev.metadata" (initial .) | fromYaml -}}
{{ merge $metadata (dict "labels" (last .)) | toYaml }}
{{- end }}

{{- if $monitoring.podMonitors }}
{{- range $component := concat (list "operator" "agent") (ternary (list "dns") list (not (empty $.Values.site))) }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  {{- include "maglev.monitoringMetadata" (list $ $component $monitoring.labels) | nindent 2 }}
spec:
  selector:
    matchLabels:
      {{- include "maglev.selectorLabels" $component | nindent 6 }}
  podMetricsEndpoints:
    - port: metrics
      interval: {{ $monitoring.interval | quote }}
      authorization:
        type: Bearer
        credentials: {name: {{ include "maglev.tokenSecret" $ }}, key: token}
      # The alerts and the dashboard go by these two labels.
      relabelings:
        - {action: replace, sourceLabels: [__meta_kubernetes_pod_node_name], targetLabel: node}
        - {action: replace, replacement: maglev-{{ $component }}, targetLabel: job}
{{- end }}
{{- end }}

{{- if $monitoring.alerts }}
{{- $groups := (.Files.Get "files/alerts.yaml" | fromYaml).groups }}
{{- $unknown := $monitoring.disabledAlerts }}
{{- range $group := $groups }}
{{- $kept := list }}
{{- range $group.rules }}
{{- $unknown = without $unknown .alert }}
{{- if not (has .alert $monitoring.disabledAlerts) }}
{{- $kept = append $kept . }}
{{- end }}
{{- end }}
{{- $_ := set $group "rules" $kept }}
{{- end }}
{{- with $unknown }}
{{- fail (printf "monitoring.disabledAlerts: there is no alert %s" (join ", " .)) }}
{{- end }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  {{- include "maglev.monitoringMetadata" (list . "alerts" $monitoring.labels) | nindent 2 }}
spec:
  groups:
    {{- toYaml $groups | nindent 4 }}
{{- end }}

{{- if $monitoring.dashboard }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "maglev.monitoringMetadata" (list . "dashboard" $monitoring.dashboardLabels) | nindent 2 }}
data:
  maglev.json: {{ .Files.Get "files/dashboard.json" | quote }}
{{- end }}
