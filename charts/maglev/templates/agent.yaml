{{- $agent := .Values.agent -}}
{{- if has (int $agent.stateVersion) (list 1 2) }}
{{- fail "agent.stateVersion has gone: agents keep their flows in version 3, and move them there by themselves. Remove it from your values, or with --reuse-values add --set agent.stateVersion=0" }}
{{- end -}}
apiVersion: apps/v1
kind: DaemonSet
metadata:
  {{- include "maglev.metadata" (list . "agent") | nindent 2 }}
spec:
  selector:
    matchLabels:
      {{- include "maglev.selectorLabels" "agent" | nindent 6 }}
  updateStrategy:
    type: RollingUpdate
    # The pinned data plane forwards while its agent is replaced.
    rollingUpdate: {maxSurge: 0, maxUnavailable: {{ $agent.maxUnavailable | toJson }}}
  template:
    metadata:
      {{- include "maglev.podMetadata" (list . "agent" $agent) | nindent 6 }}
    spec:
      serviceAccountName: maglev-agent
      hostNetwork: true
      terminationGracePeriodSeconds: 10
      {{- include "maglev.placement" (list . $agent) | nindent 6 }}
      {{- if $agent.mountBPFFilesystem }}
      initContainers:
        - name: mount-bpf-filesystem
          {{- include "maglev.image" . | nindent 10 }}
          command:
            - sh
            - -c
            - test "$(stat -f -c %T /host/bpf)" = bpf_fs || mount -t bpf -o mode=700 bpf /host/bpf
          resources:
            {{- toYaml $agent.resources | nindent 12 }}
          # Only a privileged container's mounts reach the node.
          securityContext: {privileged: true, runAsUser: 0, readOnlyRootFilesystem: true}
          volumeMounts:
            - {name: bpf, mountPath: /host/bpf, mountPropagation: Bidirectional}
      {{- end }}
      containers:
        - name: agent
          {{- include "maglev.image" . | nindent 10 }}
          command: [maglev-agent]
          env:
            - name: MAGLEV_NODE_NAME
              valueFrom: {fieldRef: {fieldPath: spec.nodeName}}
            {{- include "maglev.commonEnv" . | nindent 12 }}
            {{- include "maglev.env" (dict
              "INTERFACES" (join "," $agent.interfaces)
              "XDP_MODE" $agent.xdpMode
              "TUNNEL_MTU" ($agent.tunnelMTU | default "")
              "HAND_OFF" $agent.handOff
              "TCP_FLOWS" $agent.tables.tcpFlows
              "UDP_FLOWS" $agent.tables.udpFlows
              "HALF_OPEN_FLOWS" $agent.tables.halfOpenFlows
              "TRACKED_FLOWS" $agent.tables.trackedFlows
              "CLAIMS" $agent.tables.claims
              "NAMESPACE_PERCENT" $agent.tables.namespacePercent
            ) | trim | nindent 12 }}
            {{- with $agent.extraEnv }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
          ports:
            - {name: metrics, containerPort: {{ $agent.port }}, protocol: TCP}
            - {name: peers, containerPort: {{ $agent.port }}, protocol: UDP}
          {{- include "maglev.probes" . | nindent 10 }}
          resources:
            {{- toYaml $agent.resources | nindent 12 }}
          securityContext:
            {{- include "maglev.onNode" (list "BPF" "NET_ADMIN" "NET_RAW" "PERFMON") | nindent 12 }}
          volumeMounts:
            {{- include "maglev.tokenMount" . | nindent 12 }}
            - {name: bpf, mountPath: /sys/fs/bpf}
            - {name: run, mountPath: /run/maglev}
            - {name: bgp, mountPath: /run/maglev-bgp}
      volumes:
        {{- include "maglev.tokenVolume" . | nindent 8 }}
        - {name: run, emptyDir: {medium: Memory}}
        - name: bpf
          hostPath: {path: /sys/fs/bpf, type: Directory}
        - name: bgp
          hostPath: {path: /run/maglev-bgp, type: DirectoryOrCreate}
