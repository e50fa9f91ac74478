# A released chart names its own image. In a clone, build the Dockerfile and name yours here.
image:
  repository: localhost/maglev
  # The default is the chart's appVersion.
  tag: ""
  # Such as sha256:...; it takes the place of the tag.
  digest: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

# MaglevPools: each is a `name` and the fields of a pool's spec.
pools: []
#  - name: public
#    addresses: [203.0.113.0/28]
#    announcements: [{type: BGP}]

# MaglevBGPPeers: each is a `name` and the fields of a peer's spec.
bgpPeers: []
#  - name: router
#    address: 192.0.2.1
#    asn: 64500
#    localASN: 64501

# Which of the MaglevZones' sites this cluster is. Only steering by DNS needs it.
site: ""

# A Secret in the release's namespace whose `key` holds 32 or more random bytes.
# If empty, the operator makes one.
keysSecret: ""

log:
  # debug, info, warning or error
  level: info
  # text or json
  format: text

crds:
  # Helm itself only installs CRDs. This runs a Job that updates them before each upgrade.
  upgrade: true

cleanup:
  # After `helm uninstall`, detach the data plane from every node. Without it, it stays until a reboot.
  enabled: true
  timeoutSeconds: 120

rbac:
  # Let those with a namespace's view, edit or admin role do the same with its MaglevServices. Editors may also
  # list their services' flows, and every user may read the operator's Lease, to tell a stale status.
  aggregateToUserRoles: true

monitoring:
  # A Secret in the release's namespace whose `token` scrapers must send as a bearer token.
  # If empty, the chart makes the Secret maglev-metrics, and the operator puts a random token into it.
  tokenSecret: ""
  # These two need the Prometheus Operator's CRDs.
  podMonitors: false
  alerts: false
  # For your Prometheus to select them by, such as `release: kube-prometheus-stack`.
  labels: {}
  interval: 30s
  # Names from files/alerts.yaml.
  disabledAlerts: []
  # A ConfigMap for Grafana's sidecar.
  dashboard: false
  dashboardLabels: {grafana_dashboard: "1"}

operator:
  replicas: 2
  # Metrics and health, on the pod's own address.
  port: 9470
  # Counters alone rewrite a status at most this often.
  statusIntervalSeconds: 30
  # Also serve Services of type LoadBalancer that name no class.
  defaultLoadBalancer: false
  # Give each MaglevService a Service through which kube-proxy serves clients inside the cluster.
  inClusterServices: true
  # Announce also from nodes labelled node.kubernetes.io/exclude-from-external-load-balancers,
  # as kubeadm labels every control-plane node.
  ignoreExcludeLabel: false
  resources:
    requests: {cpu: 50m, memory: 128Mi}
    limits: {memory: 2Gi}
  priorityClassName: system-cluster-critical
  nodeSelector:
    kubernetes.io/os: linux
  tolerations:
    - {key: node-role.kubernetes.io/control-plane, operator: Exists, effect: NoSchedule}
  affinity: {}
  podAnnotations: {}
  podLabels: {}
  # Further MAGLEV_* settings, as a container's `env`.
  extraEnv: []

agent:
  # TCP and UDP, on the node's own addresses.
  port: 9471
  # The uplinks. If empty, each node finds its own from its addresses and routes.
  interfaces: []
  # auto, native, tc or generic. auto is native XDP where the driver has it, and else tc.
  xdpMode: auto
  # The largest packet to send to another node, with the tunnel's headers. With 0, probes find it.
  tunnelMTU: 0
  # Whether nodes claim their flows from each other. Without it, changes of pods and routes break connections.
  handOff: true
  # The sizes of each node's tables, in entries.
  tables:
    tcpFlows: 1048576
    udpFlows: 262144
    halfOpenFlows: 65536
    trackedFlows: 2097152
    claims: 2097152
    # How much one namespace can take of what the others have left of tcpFlows or udpFlows. 100 is no quota.
    namespacePercent: 90
  # Mount /sys/fs/bpf on nodes that lack it, from a privileged init container. systemd mounts it by itself.
  mountBPFFilesystem: true
  # No memory limit: the kernel charges the tables to the pod that created them.
  resources:
    requests: {cpu: 50m, memory: 384Mi}
  priorityClassName: system-node-critical
  maxUnavailable: 1
  # Every node that runs a backend pod needs an agent.
  nodeSelector:
    kubernetes.io/os: linux
  tolerations:
    - operator: Exists
  affinity: {}
  podAnnotations: {}
  podLabels: {}
  extraEnv: []

# Runs BIRD on each node that has an agent, once a MaglevBGPPeer selects the node.
speaker:
  # Only BGP needs it.
  enabled: true
  # Nodes dial their routers, so 179 is left to other speakers. Set 179 for routers that only dial.
  listenPort: 9179
  # The time between a speaker's withdrawal of its routes and its end.
  withdrawSeconds: 2
  # The Secrets in the release's namespace that speakers may read, beside those that `bgpPeers` name.
  passwordSecrets: [maglev-bgp]
  maxUnavailable: 1
  resources:
    requests: {cpu: 10m, memory: 48Mi}
    limits: {memory: 256Mi}
  podAnnotations: {}
  podLabels: {}

# The name server. It runs only while `site` is set and a MaglevZone exists.
dns:
  replicas: 2
  # A Secret in the release's namespace whose `key` holds 32 or more random bytes, the same in every site.
  keysSecret: maglev-dns-keys
  # A MaxMind-format database, for regions that name countries or continents.
  geoDatabase:
    # A pod's volume without its name, such as {persistentVolumeClaim: {claimName: geoip}}.
    volume: {}
    # The file in it.
    file: GeoLite2-Country.mmdb
  resources:
    requests: {cpu: 50m, memory: 96Mi}
    limits: {memory: 512Mi}
  priorityClassName: system-cluster-critical
  # It must run on nodes that have an agent.
  nodeSelector:
    kubernetes.io/os: linux
  tolerations: []
  affinity: {}
  podAnnotations: {}
  podLabels: {}
