{{- if not .Values.monitoring.tokenSecret }}
# The operator adds a random `token`. Upgrades keep it, since the chart does not set that field.
apiVersion: v1
kind: Secret
metadata:
  {{- include "maglev.metadata" (list . "metrics") | nindent 2 }}
type: Opaque
{{- end }}
