apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "maglev.metadata" (list . "operator") | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: maglev-operator
  labels:
    {{- include "maglev.labels" (list . "operator") | nindent 4 }}
rules:
  # It makes a MaglevService for each Service of type LoadBalancer that is ours.
  - apiGroups: [maglev.lb]
    resources: [maglevservices]
    verbs: [get, list, watch, create, update, patch, delete]
  - apiGroups: [maglev.lb]
    resources: [maglevpools, maglevbgppeers, maglevzones]
    verbs: [get, list, watch]
  - apiGroups: [maglev.lb]
    resources: [maglevservices/status, maglevpools/status, maglevbgppeers/status, maglevzones/status, maglevqueries/status]
    verbs: [update, patch]
  - apiGroups: [maglev.lb]
    resources: [maglevqueries]
    verbs: [list, watch, delete]
  - apiGroups: [maglev.lb]
    resources: [maglevbackendsets]
    verbs: [get, list, watch, create, update, delete]
  - apiGroups: [""]
    resources: [services]
    verbs: [get, list, watch{{ if .Values.operator.inClusterServices }}, create, update, patch, delete{{ end }}]
  - apiGroups: [""]
    resources: [services/status]
    verbs: [update, patch]
  - apiGroups: [discovery.k8s.io]
    resources: [endpointslices]
    verbs: [get, list, watch{{ if .Values.operator.inClusterServices }}, create, update, delete{{ end }}]
  {{- if .Values.operator.inClusterServices }}
  # Without this, OpenShift refuses an EndpointSlice that lists pods' addresses.
  - apiGroups: [discovery.k8s.io]
    resources: [endpointslices/restricted]
    verbs: [create]
  {{- end }}
  - apiGroups: [""]
    resources: [namespaces, nodes]
    verbs: [list, watch]
  - apiGroups: [""]
    resources: [pods]
    verbs: [get, list, watch]
  # For the readiness gate. The policy maglev-operator-gate holds it to that one condition.
  - apiGroups: [""]
    resources: [pods/status]
    verbs: [patch]
  - apiGroups: [""]
    resources: [events]
    verbs: [create, patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: maglev-operator
  labels:
    {{- include "maglev.labels" (list . "operator") | nindent 4 }}
{{ include "maglev.binding" (list . "operator" "ClusterRole") }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  {{- include "maglev.metadata" (list . "operator") | nindent 2 }}
rules:
  # RBAC cannot limit `create` by name.
  - apiGroups: [""]
    resources: [configmaps{{ if not .Values.keysSecret }}, secrets{{ end }}]
    verbs: [create]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [create]
  - apiGroups: [""]
    resources: [secrets]
    resourceNames: [{{ include "maglev.keysSecret" . }}]
    verbs: [get, list, watch, patch]
  {{- if not .Values.monitoring.tokenSecret }}
  - apiGroups: [""]
    resources: [secrets]
    resourceNames: [{{ include "maglev.tokenSecret" . }}]
    verbs: [list, watch, patch]
  {{- end }}
  - apiGroups: [""]
    resources: [configmaps]
    resourceNames: [maglev-roster{{ if .Values.site }}, maglev-dns-zones, maglev-dns-reports{{ end }}]
    verbs: [get, list, watch, update]
  {{- if .Values.site }}
  - apiGroups: [apps]
    resources: [deployments]
    resourceNames: [maglev-dns]
    verbs: [list, watch]
  - apiGroups: [apps]
    resources: [deployments/scale]
    resourceNames: [maglev-dns]
    verbs: [patch]
  {{- end }}
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [maglev-operator]
    verbs: [get, list, watch, update]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  {{- include "maglev.metadata" (list . "operator") | nindent 2 }}
{{ include "maglev.binding" (list . "operator" "Role") }}
