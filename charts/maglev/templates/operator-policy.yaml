{{- if not .Values.keysSecret }}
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
