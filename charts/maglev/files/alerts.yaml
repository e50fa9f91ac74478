# An ordinary Prometheus rule file. The chart also offers it as a PrometheusRule.
groups:
  - name: maglev-services
    rules:
      - alert: MaglevNoBackend
        expr: |
          max by (service_namespace, service_name) (maglev_operator_service_backends{state="active"}) == 0
          and on (service_namespace, service_name) maglev_operator_service_condition{condition="Accepted"} == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.service_namespace }}/{{ $labels.service_name }} has no active backend."
          description: New connections are dropped. Its BackendsAvailable condition says why.

      - alert: MaglevServiceRefused
        expr: max by (service_namespace, service_name) (maglev_operator_service_condition{condition="Accepted"}) == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.service_namespace }}/{{ $labels.service_name }} is refused."
          description: Its last good configuration serves, if it had one. Its Accepted condition says why.

      - alert: MaglevServiceDegraded
        expr: max by (service_namespace, service_name) (maglev_operator_service_condition{condition="Degraded"}) == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.service_namespace }}/{{ $labels.service_name }} is degraded."
          description: Its Degraded condition names the cause and the cure.

      # A service with no active backend is withdrawn on purpose, and has an alert of its own.
      - alert: MaglevNotAnnounced
        expr: |
          max by (service_namespace, service_name) (maglev_operator_service_condition{condition="Announced"}) == 0
          and on (service_namespace, service_name) maglev_operator_service_backends{state="active"} > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "No node announces {{ $labels.service_namespace }}/{{ $labels.service_name }}."
          description: Clients cannot reach it. Its Announced condition says why.

      - alert: MaglevHandshakesFailing
        expr: |
          sum by (service_namespace, service_name) (increase(maglev_agent_handshakes_total{result!="answered"}[5m]))
            / (sum by (service_namespace, service_name) (increase(maglev_agent_handshakes_total[5m])) > 20) > 0.1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: >-
            {{ $value | humanizePercentage }} of new connections to
            {{ $labels.service_namespace }}/{{ $labels.service_name }} fail.
          description: Its Degraded condition says whether its pods refuse them, or they are lost on the way.

      - alert: MaglevTablesDisagree
        expr: max by (service_namespace, service_name) (maglev_operator_service_nodes_disagreeing) > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Nodes have different tables for {{ $labels.service_namespace }}/{{ $labels.service_name }}."
          description: They built them from one backend set, so compare their versions. `maglev status` names them.

      - alert: MaglevNodesBehind
        expr: max by (service_namespace, service_name) (maglev_operator_service_nodes_behind) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Some nodes lack the newest backends of {{ $labels.service_namespace }}/{{ $labels.service_name }}."
          description: Its Programmed and Degraded conditions name them.

      # With few connections for each backend, chance alone would pass the threshold.
      - alert: MaglevImbalance
        expr: |
          max by (service_namespace, service_name) (maglev_operator_service_max_oversubscription_ratio) > 1.5
          and
          sum by (service_namespace, service_name) (increase(maglev_agent_connections_total[15m]))
            > 100 * max by (service_namespace, service_name) (maglev_operator_service_backends{state="active"})
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: >-
            A backend of {{ $labels.service_namespace }}/{{ $labels.service_name }} gets
            {{ $value | printf "%.1f" }} times its share of connections.
          description: Look for a small tableSize, hashOn ClientIP with few clients, or backends on a dead node.

  - name: maglev-nodes
    rules:
      - alert: MaglevNodeNotForwarding
        expr: max by (node) (maglev_agent_ready) == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.node }} does not forward."
          description: Run `maglev doctor`, or read the agent's log.

      - alert: MaglevNodeStale
        expr: max by (node) (maglev_agent_api_stale_seconds) > 120
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.node }} has not heard from the API server for {{ $value | humanizeDuration }}."
          description: It goes on forwarding by its last tables, and does not learn of new pods.

      - alert: MaglevAgentsSilent
        expr: max(maglev_operator_nodes{state="silent"}) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The operator cannot read the reports of {{ $value }} node(s)."
          description: Check that their agents run, and that the operator can reach the agents' port.

      - alert: MaglevTunnelsBlocked
        expr: count(maglev_agent_unreachable_peers > 0)
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} node(s) get no answer from some other node."
          description: Its pods get no new connections through them. `maglev doctor` finds a blocked tunnel.

      # The other tables are meant to fill up under a flood, and lose no established connection when they do.
      - alert: MaglevFlowTableNearlyFull
        expr: |
          max by (node, table) (
            maglev_agent_flow_table_entries{table=~"tcp|udp|claims"} / maglev_agent_flow_table_capacity
          ) > 0.85
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.table }} table of {{ $labels.node }} is {{ $value | humanizePercentage }} full."
          description: Raise its size under the chart's agent.tables, or shorten idleTimeoutSeconds.

      - alert: MaglevFlowQuotaReached
        expr: sum by (node) (rate(maglev_agent_events_total{event="flow_quota_reached"}[5m])) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A namespace has its whole share of a flow table of {{ $labels.node }}."
          description: The agent's log names it. Raise the chart's agent.tables.tcpFlows or udpFlows.

      - alert: MaglevBGPSessionDown
        expr: max by (node, peer) (maglev_agent_bgp_session_up) == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The BGP session of {{ $labels.node }} with {{ $labels.peer }} is down."
          description: That router sends nothing through this node. The MaglevBGPPeer's status says why.

      - alert: MaglevSiteNotHeard
        expr: max by (zone, site) (maglev_dns_site_state{state="up"}) == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The site {{ $labels.site }} of {{ $labels.zone }} is down or silent."
          description: The MaglevZone's status says which, and why. A silent site's failures go unnoticed here.

      - alert: MaglevNameServerStale
        expr: min(maglev_dns_current) == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: A name server does not answer by the latest reports.
          description: Its log says why. It keeps its last answers, so it follows no failure.

      - alert: MaglevNoOperator
        expr: absent(maglev_operator_leader == 1)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No operator leads, or none is scraped.
          description: Nodes go on forwarding, but changes of pods and services are not published.
