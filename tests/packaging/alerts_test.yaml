# For `promtool test rules`, beside the chart's rules as rules.yaml.
# Each alert has series that must fire it, and series that come close and must not.
rule_files: [rules.yaml]
evaluation_interval: 1m
tests:
  - name: no backend, but not for a refused service or a short gap
    interval: 1m
    input_series:
      - {series: 'maglev_operator_service_backends{service_namespace="a", service_name="empty", state="active"}', values: 0x20}
      - {series: 'maglev_operator_service_condition{service_namespace="a", service_name="empty", condition="Accepted"}', values: 1x20}
      - {series: 'maglev_operator_service_backends{service_namespace="a", service_name="gap", state="active"}', values: 3x10 0 0}
      - {series: 'maglev_operator_service_backends{service_namespace="a", service_name="gap", state="down"}', values: 0x20}
      - {series: 'maglev_operator_service_condition{service_namespace="a", service_name="gap", condition="Accepted"}', values: 1x20}
      - {series: 'maglev_operator_service_backends{service_namespace="a", service_name="bad", state="active"}', values: 0x20}
      - {series: 'maglev_operator_service_condition{service_namespace="a", service_name="bad", condition="Accepted"}', values: 0x20}
    alert_rule_test:
      - alertname: MaglevNoBackend
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: critical, service_namespace: a, service_name: empty}
            exp_annotations: {summary: a/empty has no active backend.}
      - alertname: MaglevServiceRefused
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, service_namespace: a, service_name: bad}
            exp_annotations: {summary: a/bad is refused.}

  - name: tables disagree, also across a change of leader
    interval: 1m
    input_series:
      - {series: 'maglev_operator_service_nodes_disagreeing{service_namespace="a", service_name="web", pod="old"}', values: 1 1 stale}
      - {series: 'maglev_operator_service_nodes_disagreeing{service_namespace="a", service_name="web", pod="new"}', values: _ _ 1 1}
      - {series: 'maglev_operator_service_nodes_disagreeing{service_namespace="a", service_name="fine"}', values: 0x5}
    alert_rule_test:
      - alertname: MaglevTablesDisagree
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, service_namespace: a, service_name: web}
            exp_annotations: {summary: Nodes have different tables for a/web.}

  - name: nodes that stay behind, but not those that catch up
    interval: 1m
    input_series:
      - {series: 'maglev_operator_service_nodes_behind{service_namespace="a", service_name="stuck"}', values: 1x12}
      - {series: 'maglev_operator_service_nodes_behind{service_namespace="a", service_name="busy"}', values: 1x5 0 1x6}
    alert_rule_test:
      - alertname: MaglevNodesBehind
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, service_namespace: a, service_name: stuck}
            exp_annotations: {summary: Some nodes lack the newest backends of a/stuck.}

  - name: imbalance, but not by chance
    interval: 1m
    input_series:
      - {series: 'maglev_operator_service_max_oversubscription_ratio{service_namespace="a", service_name="skewed"}', values: 2x40}
      - {series: 'maglev_operator_service_backends{service_namespace="a", service_name="skewed", state="active"}', values: 4x40}
      - {series: 'maglev_agent_connections_total{service_namespace="a", service_name="skewed", node="x"}', values: 0+20x40}
      - {series: 'maglev_agent_connections_total{service_namespace="a", service_name="skewed", node="y"}', values: 0+20x40}
      - {series: 'maglev_operator_service_max_oversubscription_ratio{service_namespace="a", service_name="quiet"}', values: 2x40}
      - {series: 'maglev_operator_service_backends{service_namespace="a", service_name="quiet", state="active"}', values: 4x40}
      - {series: 'maglev_agent_connections_total{service_namespace="a", service_name="quiet"}', values: 0+20x40}
      - {series: 'maglev_operator_service_max_oversubscription_ratio{service_namespace="a", service_name="even"}', values: 1.1x40}
      - {series: 'maglev_operator_service_backends{service_namespace="a", service_name="even", state="active"}', values: 4x40}
      - {series: 'maglev_agent_connections_total{service_namespace="a", service_name="even"}', values: 0+900x40}
    alert_rule_test:
      - alertname: MaglevImbalance
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning, service_namespace: a, service_name: skewed}
            exp_annotations: {summary: A backend of a/skewed gets 2.0 times its share of connections.}

  - name: a node that does not forward, and one that is stale
    interval: 1m
    input_series:
      - {series: 'maglev_agent_ready{node="broken"}', values: 0x10}
      - {series: 'maglev_agent_ready{node="restarting"}', values: 1x8 0 0}
      - {series: 'maglev_agent_api_stale_seconds{node="cut-off"}', values: 0+60x10}
      - {series: 'maglev_agent_api_stale_seconds{node="slow"}', values: 100x10}
    alert_rule_test:
      - alertname: MaglevNodeNotForwarding
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, node: broken}
            exp_annotations: {summary: broken does not forward.}
      - alertname: MaglevNodeStale
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, node: cut-off}
            exp_annotations: {summary: cut-off has not heard from the API server for 10m 0s.}

  - name: one dead node gives one alert of each kind, however many nodes notice
    interval: 1m
    input_series:
      - {series: 'maglev_operator_nodes{state="silent"}', values: 0x14 1x15}
      - {series: 'maglev_operator_nodes{state="reporting"}', values: 3x30}
      - {series: 'maglev_agent_unreachable_peers{node="x"}', values: 0x14 1x15}
      - {series: 'maglev_agent_unreachable_peers{node="y"}', values: 0x14 1x15}
    alert_rule_test:
      - {alertname: MaglevAgentsSilent, eval_time: 14m}
      - {alertname: MaglevTunnelsBlocked, eval_time: 14m}
      - alertname: MaglevAgentsSilent
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: The operator cannot read the reports of 1 node(s).}
      - alertname: MaglevTunnelsBlocked
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: 2 node(s) get no answer from some other node.}

  - name: a flow table nearly full, but not the one that absorbs a SYN flood
    interval: 1m
    input_series:
      - {series: 'maglev_agent_flow_table_entries{node="x", table="tcp"}', values: 90x10}
      - {series: 'maglev_agent_flow_table_capacity{node="x", table="tcp"}', values: 100x10}
      - {series: 'maglev_agent_flow_table_entries{node="x", table="udp"}', values: 80x10}
      - {series: 'maglev_agent_flow_table_capacity{node="x", table="udp"}', values: 100x10}
      - {series: 'maglev_agent_flow_table_entries{node="x", table="half_open"}', values: 100x10}
      - {series: 'maglev_agent_flow_table_capacity{node="x", table="half_open"}', values: 100x10}
    alert_rule_test:
      - alertname: MaglevFlowTableNearlyFull
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, node: x, table: tcp}
            exp_annotations: {summary: The tcp table of x is 90% full.}

  - name: a namespace that keeps running into its quota, but not one that did once
    interval: 1m
    input_series:
      - {series: 'maglev_agent_events_total{node="x", event="flow_quota_reached"}', values: 0+60x15}
      - {series: 'maglev_agent_events_total{node="y", event="flow_quota_reached"}', values: 0 5x14}
      - {series: 'maglev_agent_events_total{node="y", event="flow_started"}', values: 0+60x15}
    alert_rule_test:
      - alertname: MaglevFlowQuotaReached
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, node: x}
            exp_annotations: {summary: A namespace has its whole share of a flow table of x.}

  - name: a session that is down
    interval: 1m
    input_series:
      - {series: 'maglev_agent_bgp_session_up{node="x", peer="left"}', values: 1 0x5}
      - {series: 'maglev_agent_bgp_session_up{node="x", peer="right"}', values: 1x6}
    alert_rule_test:
      - alertname: MaglevBGPSessionDown
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, node: x, peer: left}
            exp_annotations: {summary: The BGP session of x with left is down.}

  - name: no leader, although a standby runs
    interval: 1m
    input_series:
      - {series: 'maglev_operator_leader{pod="leader"}', values: 1x10 stale}
      - {series: 'maglev_operator_leader{pod="standby"}', values: 0x20}
    alert_rule_test:
      - {alertname: MaglevNoOperator, eval_time: 10m}
      - alertname: MaglevNoOperator
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "No operator leads, or none is scraped."}

  - name: degraded for long, and not announced although it has backends
    interval: 1m
    input_series:
      - {series: 'maglev_operator_service_condition{service_namespace="a", service_name="bad", condition="Degraded"}', values: 1x12}
      - {series: 'maglev_operator_service_condition{service_namespace="a", service_name="brief", condition="Degraded"}', values: 0x8 1x4}
      - {series: 'maglev_operator_service_condition{service_namespace="a", service_name="bad", condition="Announced"}', values: 0x12}
      - {series: 'maglev_operator_service_backends{service_namespace="a", service_name="bad", state="active"}', values: 2x12}
      - {series: 'maglev_operator_service_condition{service_namespace="a", service_name="empty", condition="Announced"}', values: 0x12}
      - {series: 'maglev_operator_service_backends{service_namespace="a", service_name="empty", state="active"}', values: 0x12}
    alert_rule_test:
      - alertname: MaglevServiceDegraded
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, service_namespace: a, service_name: bad}
            exp_annotations: {summary: a/bad is degraded.}
      - alertname: MaglevNotAnnounced
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: critical, service_namespace: a, service_name: bad}
            exp_annotations: {summary: No node announces a/bad.}

  - name: many handshakes fail, but not a few, nor those of an idle service
    interval: 1m
    input_series:
      - {series: 'maglev_agent_handshakes_total{service_namespace="a", service_name="bad", result="answered"}', values: 0+75x12}
      - {series: 'maglev_agent_handshakes_total{service_namespace="a", service_name="bad", result="refused"}', values: 0+25x12}
      - {series: 'maglev_agent_handshakes_total{service_namespace="a", service_name="few", result="answered"}', values: 0+95x12}
      - {series: 'maglev_agent_handshakes_total{service_namespace="a", service_name="few", result="unanswered"}', values: 0+5x12}
      - {series: 'maglev_agent_handshakes_total{service_namespace="a", service_name="idle", result="unanswered"}', values: 0+1x12}
    alert_rule_test:
      - alertname: MaglevHandshakesFailing
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: critical, service_namespace: a, service_name: bad}
            exp_annotations: {summary: 25% of new connections to a/bad fail.}

  - name: no name server hears one site, one hears another, and one is stale
    interval: 1m
    input_series:
      - {series: 'maglev_dns_site_state{pod="a", zone="z", site="fra", state="up"}', values: 0x6}
      - {series: 'maglev_dns_site_state{pod="a", zone="z", site="nyc", state="up"}', values: 0x6}
      - {series: 'maglev_dns_site_state{pod="b", zone="z", site="nyc", state="up"}', values: 1x6}
      - {series: 'maglev_dns_current{pod="a"}', values: 0x6}
      - {series: 'maglev_dns_current{pod="b"}', values: 1x6}
    alert_rule_test:
      - alertname: MaglevSiteNotHeard
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, zone: z, site: fra}
            exp_annotations: {summary: The site fra of z is down or silent.}
      - alertname: MaglevNameServerStale
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: A name server does not answer by the latest reports.}
