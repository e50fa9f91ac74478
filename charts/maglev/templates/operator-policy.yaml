# A patch of a pod's status could also change its addresses, its other conditions and its labels.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: maglev-operator-gate
  labels:
    {{- include "maglev.labels" (list . "operator") | nindent 4 }}
spec:
  matchConstraints:
    resourceRules:
      - apiGroups: [""]
        apiVersions: [v1]
        resources: [pods/status]
        operations: [UPDATE]
  matchConditions:
    - name: by-the-operator
      expression: request.userInfo.username == 'system:serviceaccount:{{ .Release.Namespace }}:maglev-operator'
  validations:
    - expression: >-
        [[dyn(object.status), dyn(oldObject.status)], [dyn(object.metadata), dyn(oldObject.metadata)]].all(pair,
          pair.all(side, side.all(field, field in ['conditions', 'managedFields']
            || field in pair[0] && field in pair[1] && pair[0][field] == pair[1][field])))
        && object.status.?conditions.orValue([]).filter(each, each.type != 'maglev.lb/serving')
          == oldObject.status.?conditions.orValue([]).filter(each, each.type != 'maglev.lb/serving')
      message: the operator may change only the condition maglev.lb/serving
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: maglev-operator-gate
  labels:
    {{- include "maglev.labels" (list . "operator") | nindent 4 }}
spec:
  policyName: maglev-operator-gate
  validationActions: [Deny]
{{- if not .Values.keysSecret }}
---
# RBAC cannot limit `create` by name or type. Without this, the operator could make a Secret that
# Kubernetes fills with another account's token, or one that the speakers or name servers would trust.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: maglev-operator
  labels:
    {{- include "maglev.labels" (list . "operator") | nindent 4 }}
spec:
  matchConstraints:
    resourceRules:
      - apiGroups: [""]
        apiVersions: [v1]
        resources: [secrets]
        operations: [CREATE]
  matchConditions:
    - name: by-the-operator
      expression: request.userInfo.username == 'system:serviceaccount:{{ .Release.Namespace }}:maglev-operator'
  validations:
    - expression: object.metadata.name == 'maglev-keys' && object.type == 'Opaque'
      message: the operator may create only the Opaque Secret maglev-keys
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: maglev-operator
  labels:
    {{- include "maglev.labels" (list . "operator") | nindent 4 }}
spec:
  policyName: maglev-operator
  validationActions: [Deny]
{{- end }}
