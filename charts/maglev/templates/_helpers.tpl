{{/* Objects have fixed names, since a cluster has room for one release: a node has one XDP hook. */}}

{{/* Takes the component's name. */}}
{{- define "maglev.selectorLabels" -}}
app.kubernetes.io/name: maglev
app.kubernetes.io/component: {{ . }}
{{- end }}

{{/* Takes (list $ COMPONENT). */}}
{{- define "maglev.labels" -}}
{{- $root := first . -}}
{{ include "maglev.selectorLabels" (last .) }}
app.kubernetes.io/instance: {{ $root.Release.Name | quote }}
app.kubernetes.io/version: {{ $root.Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ $root.Release.Service }}
{{- end }}

{{/* The metadata of the namespaced object maglev-COMPONENT. Takes (list $ COMPONENT). */}}
{{- define "maglev.metadata" -}}
name: maglev-{{ last . }}
namespace: {{ (first .).Release.Namespace | quote }}
labels:
  {{- include "maglev.labels" . | nindent 2 }}
{{- end }}

{{/* Takes (list $ COMPONENT SETTINGS), where SETTINGS is a section of the values such as .Values.agent. */}}
{{- define "maglev.podMetadata" -}}
{{- $settings := last . -}}
labels:
  {{- merge (include "maglev.labels" (initial .) | fromYaml) ($settings.podLabels | default dict) | toYaml | nindent 2 }}
{{- with $settings.podAnnotations }}
annotations:
  {{- toYaml . | nindent 2 }}
{{- end }}
{{- end }}

{{/* Where and how a pod runs. Takes (list $ SETTINGS). */}}
{{- define "maglev.placement" -}}
enableServiceLinks: false
{{- with (first .).Values.imagePullSecrets }}
imagePullSecrets:
  {{- toYaml . | nindent 2 }}
{{- end }}
{{- range $field, $value := pick (last .) "priorityClassName" "nodeSelector" "tolerations" "affinity" }}
{{- if $value }}
{{ dict $field $value | toYaml }}
{{- end }}
{{- end }}
{{- end }}

{{- define "maglev.image" -}}
{{- with .Values.image -}}
{{- $version := ternary (print "@" .digest) (print ":" (.tag | default $.Chart.AppVersion)) (not (empty .digest)) -}}
image: {{ print .repository $version | quote }}
imagePullPolicy: {{ .pullPolicy }}
terminationMessagePolicy: FallbackToLogsOnError
{{- end }}
{{- end }}

{{- define "maglev.keysSecret" -}}
{{ .Values.keysSecret | default "maglev-keys" | quote }}
{{- end }}

{{- define "maglev.tokenSecret" -}}
{{ .Values.monitoring.tokenSecret | default "maglev-metrics" | quote }}
{{- end }}

{{/* It is optional, so that a missing token stops the metrics and nothing else. */}}
{{- define "maglev.tokenVolume" -}}
- name: metrics-token
  secret:
    secretName: {{ include "maglev.tokenSecret" . }}
    items: [{key: token, path: token}]
    optional: true
{{- end }}

{{- define "maglev.tokenMount" -}}
- {name: metrics-token, mountPath: /etc/maglev/metrics, readOnly: true}
{{- end }}

{{/* Takes a dict of settings. toJson keeps a large number from being written as 1e+06. */}}
{{- define "maglev.env" -}}
{{- range $name, $value := . }}
{{- /* After `helm upgrade --reuse-values` a newer value is missing, and the program's default holds. */}}
{{- if not (kindIs "invalid" $value) }}
- name: MAGLEV_{{ $name }}
  value: {{ ternary $value (toJson $value) (kindIs "string" $value) | replace "$" "$$" | quote }}
{{- end }}
{{- end }}
{{- end }}

{{- define "maglev.commonEnv" -}}
{{- include "maglev.env" (dict
  "NAMESPACE" .Release.Namespace
  "KEYS_SECRET" .Values.keysSecret
  "AGENT_PORT" .Values.agent.port
  "LOG_LEVEL" .Values.log.level
  "LOG_FORMAT" .Values.log.format
) | trim }}
{{- end }}

{{- define "maglev.unprivileged" -}}
runAsNonRoot: true
runAsUser: 65532
runAsGroup: 65532
allowPrivilegeEscalation: false
readOnlyRootFilesystem: true
seccompProfile: {type: RuntimeDefault}
capabilities: {drop: [ALL]}
{{- end }}

{{/* For a container that works on the node. Takes the list of its capabilities. */}}
{{- define "maglev.onNode" -}}
# Kubernetes grants added capabilities to root only.
runAsUser: 0
runAsGroup: 0
allowPrivilegeEscalation: false
readOnlyRootFilesystem: true
seccompProfile: {type: RuntimeDefault}
# The runtimes' default AppArmor and SELinux policies forbid writing under /sys/fs/bpf.
appArmorProfile: {type: Unconfined}
seLinuxOptions: {type: spc_t}
capabilities:
  drop: [ALL]
  add: {{ toJson . }}
{{- end }}

{{/* Binds maglev-COMPONENT's role of that KIND to its ServiceAccount. Takes (list $ COMPONENT KIND). */}}
{{- define "maglev.binding" -}}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: {{ last . }}, name: maglev-{{ index . 1 }}}
subjects:
  - {kind: ServiceAccount, name: maglev-{{ index . 1 }}, namespace: {{ (first .).Release.Namespace | quote }}}
{{- end }}

{{/* Takes (list EVENT WEIGHT). */}}
{{- define "maglev.hook" -}}
annotations:
  helm.sh/hook: {{ first . }}
  helm.sh/hook-weight: {{ last . | quote }}
  helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
{{- end }}

{{- define "maglev.probes" -}}
startupProbe:
  httpGet: {path: /healthz, port: metrics}
  periodSeconds: 1
  timeoutSeconds: 5
  failureThreshold: 120
livenessProbe:
  httpGet: {path: /healthz, port: metrics}
  periodSeconds: 10
  timeoutSeconds: 10
  failureThreshold: 6
readinessProbe:
  httpGet: {path: /readyz, port: metrics}
  periodSeconds: 2
  timeoutSeconds: 5
  failureThreshold: 5
{{- end }}
