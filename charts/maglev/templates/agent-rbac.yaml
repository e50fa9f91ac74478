apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "maglev.metadata" (list . "agent") | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: maglev-agent
  labels:
    {{- include "maglev.labels" (list . "agent") | nindent 4 }}
rules:
  - apiGroups: [maglev.lb]
    resources: [maglevbackendsets]
    verbs: [list, watch]
  # It watches only its own node's pods, which RBAC cannot express.
  - apiGroups: [""]
    resources: [pods]
    verbs: [list, watch]
  # Only while no operator runs.
  - apiGroups: [""]
    resources: [services]
    verbs: [list, watch]
  - apiGroups: [discovery.k8s.io]
    resources: [endpointslices]
    verbs: [list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: maglev-agent
  labels:
    {{- include "maglev.labels" (list . "agent") | nindent 4 }}
{{ include "maglev.binding" (list . "agent" "ClusterRole") }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  {{- include "maglev.metadata" (list . "agent") | nindent 2 }}
rules:
  - apiGroups: [""]
    resources: [secrets]
    resourceNames: [{{ include "maglev.keysSecret" . }}]
    verbs: [list, watch]
  - apiGroups: [""]
    resources: [configmaps]
    resourceNames: [maglev-roster]
    verbs: [list, watch]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [maglev-operator]
    verbs: [get]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  {{- include "maglev.metadata" (list . "agent") | nindent 2 }}
{{ include "maglev.binding" (list . "agent" "Role") }}
