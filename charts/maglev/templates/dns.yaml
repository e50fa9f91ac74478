{{- if .Values.site }}
{{- $dns := .Values.dns }}
{{- $geo := $dns.geoDatabase -}}
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "maglev.metadata" (list . "dns") | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  {{- include "maglev.metadata" (list . "dns") | nindent 2 }}
rules:
  - apiGroups: [""]
    resources: [configmaps]
    resourceNames: [maglev-dns-zones, maglev-dns-reports]
    verbs: [list, watch]
  - apiGroups: [""]
    resources: [secrets]
    resourceNames: [{{ $dns.keysSecret | quote }}]
    verbs: [list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  {{- include "maglev.metadata" (list . "dns") | nindent 2 }}
{{ include "maglev.binding" (list . "dns" "Role") }}
---
# It owns what the operator makes for the name server, so that all of that goes with the chart.
apiVersion: v1
kind: Service
metadata:
  {{- include "maglev.metadata" (list . "dns") | nindent 2 }}
spec:
  ipFamilyPolicy: PreferDualStack
  selector:
    {{- include "maglev.selectorLabels" "dns" | nindent 4 }}
  ports:
    - {name: dns, port: 53, protocol: UDP, targetPort: dns}
    - {name: dns-tcp, port: 53, protocol: TCP, targetPort: dns-tcp}
    - {name: reports, port: 9473, protocol: TCP, targetPort: reports}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "maglev.metadata" (list . "dns") | nindent 2 }}
spec:
  # `replicas` is the operator's to set: 0 while there is no zone. Helm and GitOps tools then leave it alone.
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels:
      {{- include "maglev.selectorLabels" "dns" | nindent 6 }}
  template:
    metadata:
      {{- include "maglev.podMetadata" (list . "dns" $dns) | nindent 6 }}
    spec:
      serviceAccountName: maglev-dns
      {{- include "maglev.placement" (list . $dns) | nindent 6 }}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          matchLabelKeys: [pod-template-hash]
          labelSelector:
            matchLabels:
              {{- include "maglev.selectorLabels" "dns" | nindent 14 }}
      containers:
        - name: dns
          {{- include "maglev.image" . | nindent 10 }}
          command: [maglev-dns]
          env:
            {{- include "maglev.env" (dict
              "NAMESPACE" .Release.Namespace
              "SITE" .Values.site
              "SITES_SECRET" $dns.keysSecret
              "GEO_DATABASE" (ternary nil (print "/geo/" $geo.file) (empty $geo.volume))
              "LOG_LEVEL" .Values.log.level
              "LOG_FORMAT" .Values.log.format
            ) | trim | nindent 12 }}
          ports:
            - {name: dns, containerPort: 1053, protocol: UDP}
            - {name: dns-tcp, containerPort: 1053, protocol: TCP}
            - {name: reports, containerPort: 9473}
            - {name: metrics, containerPort: 9472}
          {{- include "maglev.probes" . | nindent 10 }}
          resources:
            {{- toYaml $dns.resources | nindent 12 }}
          securityContext:
            {{- include "maglev.unprivileged" . | nindent 12 }}
          volumeMounts:
            {{- include "maglev.tokenMount" . | nindent 12 }}
            - {name: work, mountPath: /run/maglev-dns}
            {{- if $geo.volume }}
            - {name: geo, mountPath: /geo, readOnly: true}
            {{- end }}
      volumes:
        {{- include "maglev.tokenVolume" . | nindent 8 }}
        # It holds the sites' key.
        - name: work
          emptyDir: {medium: Memory}
        {{- with $geo.volume }}
        - {{ merge (dict "name" "geo") . | toJson }}
        {{- end }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "maglev.metadata" (list . "dns") | nindent 2 }}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      {{- include "maglev.selectorLabels" "dns" | nindent 6 }}
{{- end }}
