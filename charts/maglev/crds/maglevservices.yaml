# Generated from the models in core/maglev by `python -m devtools.crds`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: maglevservices.maglev.lb
spec:
  group: maglev.lb
  scope: Namespaced
  names:
    kind: MaglevService
    plural: maglevservices
    singular: maglevservice
    shortNames:
    - mgs
    categories:
    - maglev
  versions:
  - name: v1alpha1
    served: true
    storage: true
    subresources:
      status: {}
    additionalPrinterColumns:
    - name: Addresses
      type: string
      jsonPath: .status.addresses
      priority: 0
    - name: Backends
      type: integer
      jsonPath: .status.backends.active
      priority: 0
    - name: Nodes
      type: string
      jsonPath: .status.nodes.summary
      priority: 0
    - name: Ready
      type: string
      jsonPath: .status.conditions[?(@.type=="Ready")].status
      priority: 0
    - name: Reason
      type: string
      jsonPath: .status.conditions[?(@.type=="Ready")].reason
      priority: 0
    - name: Degraded
      type: string
      jsonPath: .status.conditions[?(@.type=="Degraded")].status
      priority: 0
    - name: Cause
      type: string
      jsonPath: .status.conditions[?(@.type=="Degraded")].reason
      priority: 0
    - name: Algorithm
      type: string
      jsonPath: .spec.algorithm
      priority: 1
    - name: Forwarding
      type: string
      jsonPath: .spec.forwarding
      priority: 1
    - name: Draining
      type: integer
      jsonPath: .status.backends.draining
      priority: 1
    - name: Oversubscription
      type: number
      jsonPath: .status.balance.maxOversubscription
      priority: 1
    - name: Age
      type: date
      jsonPath: .metadata.creationTimestamp
      priority: 0
    schema:
      openAPIV3Schema:
        description: A virtual IP that every node balances over the pods of some Services.
        type: object
        required:
        - spec
        properties:
          spec:
            description: The addresses and ports to serve, and the backends that serve them.
            type: object
            properties:
              backends:
                description: Where connections go. The pod label maglev.lb/weight weights a pod within its Service.
                type: array
                items:
                  type: object
                  properties:
                    service:
                      description: A Service in this namespace.
                      type: string
                      maxLength: 63
                      pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                    address:
                      description: A host outside the cluster, within the pool's externalBackendRanges.
                      type: string
                      maxLength: 45
                      x-kubernetes-validations:
                      - message: must be a unicast IP address without a prefix length, such as 203.0.113.10, and
                          not link-local
                        rule: isIP(self) && ip(self).isGlobalUnicast()
                    weight:
                      description: This entry's share of new connections, split among its pods. Set it on every
                        entry or on none. 0 drains the entry. One with no active pod gives its share to the others.
                      type: integer
                      maximum: 1000000
                      minimum: 0
                    priority:
                      description: 0 is preferred. A higher number is used only while no lower one has an active
                        backend.
                      type: integer
                      default: 0
                      maximum: 127
                      minimum: 0
                  x-kubernetes-validations:
                  - message: set either service or address
                    rule: has(self.service) != has(self.address)
                maxItems: 128
                minItems: 1
                x-kubernetes-validations:
                - message: set a weight on every entry or on none
                  rule: self.all(b, has(b.weight)) || self.all(b, !has(b.weight))
                - message: a Service or an address is listed twice
                  rule: 'self.all(a, self.exists_one(b, has(a.service) ? has(b.service) && a.service == b.service
                    : !has(a.address) || has(b.address) && a.address == b.address))'
              addresses:
                description: The virtual IPs, which must lie in a MaglevPool. Omit to be given one for each family.
                type: array
                items:
                  type: string
                  maxLength: 45
                  x-kubernetes-validations:
                  - message: must be a unicast IP address without a prefix length, such as 203.0.113.10
                    rule: isIP(self) && (ip(self).isGlobalUnicast() || ip(self).isLinkLocalUnicast())
                maxItems: 16
                x-kubernetes-list-type: set
              pool:
                description: The MaglevPool to take addresses from.
                type: string
                maxLength: 253
                pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
              ipFamilies:
                description: The families to serve. Defaults to those of `addresses`, else of the first Service.
                type: array
                items:
                  type: string
                  enum:
                  - IPv4
                  - IPv6
                maxItems: 2
                x-kubernetes-list-type: set
              sharingKey:
                description: Services with the same key may share an address, on different ports. They must be of
                  one namespace, unless the pool says otherwise.
                type: string
                maxLength: 253
                minLength: 1
              ports:
                description: The ports to serve. Defaults to every TCP and UDP port of the first Service.
                type: array
                items:
                  type: object
                  properties:
                    port:
                      description: The port that clients connect to, or the first of a range.
                      type: integer
                      maximum: 65535
                      minimum: 1
                    endPort:
                      description: The last port of a range. Backends get each packet on the port that was dialled.
                      type: integer
                      maximum: 65535
                      minimum: 1
                    protocol:
                      description: TCP or UDP.
                      type: string
                      default: TCP
                      enum:
                      - TCP
                      - UDP
                    servicePort:
                      description: The name or number of the backend Services' port. Defaults to `port`.
                      maxLength: 63
                      maximum: 65535
                      minLength: 1
                      minimum: 1
                      x-kubernetes-int-or-string: true
                    idleTimeoutSeconds:
                      description: How long a silent flow is kept. Defaults to 7800 for TCP, 30 for UDP port 53,
                        else 300.
                      type: integer
                      maximum: 604800
                      minimum: 1
                    quic:
                      description: Keeps a QUIC connection on its pod when the client's address or port changes.
                      type: object
                      properties:
                        idOffset:
                          description: 'The first byte of the slice: the part that a server keeps in all of a connection''s
                            ids.'
                          type: integer
                          default: 0
                          maximum: 19
                          minimum: 0
                        idLength:
                          description: The number of bytes in the slice.
                          type: integer
                          default: 4
                          maximum: 8
                          minimum: 1
                      x-kubernetes-validations:
                      - message: idOffset and idLength must add up to at most 20, the longest id
                        rule: self.idOffset + self.idLength <= 20
                  required:
                  - port
                  x-kubernetes-validations:
                  - message: endPort must not be below port
                    rule: '!has(self.endPort) || self.endPort >= self.port'
                  - message: a range reaches the port that was dialled, so it takes no servicePort
                    rule: '!has(self.endPort) || !has(self.servicePort)'
                  - message: quic is for a port with protocol UDP
                    rule: '!has(self.quic) || self.protocol == ''UDP'''
                maxItems: 256
                x-kubernetes-list-map-keys:
                - port
                - protocol
                x-kubernetes-list-type: map
                x-kubernetes-validations:
                - message: ranges of one protocol must not overlap
                  rule: size(self) > 100 || self.all(a, !has(a.endPort) || self.all(b, !has(b.endPort) || a.protocol
                    != b.protocol || b.port <= a.port || b.port > a.endPort))
              externalTrafficPolicy:
                description: Local announces the address only from nodes that have a backend.
                type: string
                default: Cluster
                enum:
                - Cluster
                - Local
              algorithm:
                description: How a new flow's backend is chosen.
                type: string
                default: Maglev
                enum:
                - Maglev
                - RingHash
                - Rendezvous
                - AnchorHash
                - RoundRobin
                - LeastConnections
                - Random
              tableSize:
                description: 'The number of slots: a prime, best over 100 times the number of backends.'
                type: integer
                default: 65537
                maximum: 1048573
                minimum: 2
                x-kubernetes-validations:
                - message: must be a prime, such as 65537 or 655373
                  rule: '[2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41, 43, 47, 53, 59, 61, 67, 71, 73, 79, 83,
                    89, 97, 101, 103, 107, 109, 113, 127, 131, 137, 139, 149, 151, 157, 163, 167, 173, 179, 181,
                    191, 193, 197, 199, 211, 223, 227, 229, 233, 239, 241, 251, 257, 263, 269, 271, 277, 281, 283,
                    293, 307, 311, 313, 317, 331, 337, 347, 349, 353, 359, 367, 373, 379, 383, 389, 397, 401, 409,
                    419, 421, 431, 433, 439, 443, 449, 457, 461, 463, 467, 479, 487, 491, 499, 503, 509, 521, 523,
                    541, 547, 557, 563, 569, 571, 577, 587, 593, 599, 601, 607, 613, 617, 619, 631, 641, 643, 647,
                    653, 659, 661, 673, 677, 683, 691, 701, 709, 719, 727, 733, 739, 743, 751, 757, 761, 769, 773,
                    787, 797, 809, 811, 821, 823, 827, 829, 839, 853, 857, 859, 863, 877, 881, 883, 887, 907, 911,
                    919, 929, 937, 941, 947, 953, 967, 971, 977, 983, 991, 997, 1009, 1013, 1019, 1021].all(p, self
                    == p || self % p != 0)'
              ringHash:
                description: Bounds on RingHash's ring, which has 1024 points for each unit of weight.
                type: object
                properties:
                  minSize:
                    description: Points are doubled until the ring has this many.
                    type: integer
                    default: 1024
                    maximum: 8388608
                    minimum: 1
                  maxSize:
                    description: Points are halved until the ring has at most this many.
                    type: integer
                    default: 8388608
                    maximum: 8388608
                    minimum: 1
                x-kubernetes-validations:
                - message: minSize must not exceed maxSize
                  rule: self.minSize <= self.maxSize
              hashOn:
                description: Flow hashes addresses and ports. ClientIP keeps a client on one backend, until the
                  backends change.
                type: string
                default: Flow
                enum:
                - Flow
                - ClientIP
              affinity:
                description: Sends a client's new connections to its last pod, for as long as that pod is active.
                type: object
                properties:
                  timeoutSeconds:
                    description: A client that has been silent for this long is balanced afresh.
                    type: integer
                    default: 10800
                    maximum: 86400
                    minimum: 1
              locality:
                description: Whether new connections prefer pods in the zone of the node that they reach, or on
                  that node. Defaults to Any, but to Node with externalTrafficPolicy Local under BGP.
                type: string
                enum:
                - Any
                - Zone
                - Node
              drainSeconds:
                description: How long a flow may stay on a pod that takes no new ones. Then TCP is reset, and UDP
                  moves. Defaults to no limit.
                type: integer
                maximum: 604800
                minimum: 0
              connectionTracking:
                description: 'Which flows an ingress node remembers. JustEnough: those that a backend which is about
                  to join would move. Connections survive with any setting; tracking saves them a detour.'
                type: string
                default: JustEnough
                enum:
                - JustEnough
                - Full
                - None
              warmUpSeconds:
                description: The least time that a new backend stays Warming, unless its entry has no active backend.
                type: integer
                default: 0
                maximum: 3600
                minimum: 0
              forwarding:
                description: How a packet reaches its backend's node. Defaults to Auto, which is GREInUDP to the
                  nodes that it reaches, and otherwise GRE.
                type: string
                enum:
                - Auto
                - GRE
                - GREInUDP
                - IPIP
                - L2
                - NAT
              delivery:
                description: Direct hands packets straight to the pod's device, past conntrack, the node's firewall
                  and NetworkPolicy. The pool must have allowDirectDelivery. Defaults to Routed.
                type: string
                enum:
                - Routed
                - Direct
              sourceRanges:
                description: The CIDRs that clients may come from. Empty allows all.
                type: array
                items:
                  type: string
                  maxLength: 49
                  x-kubernetes-validations:
                  - message: must be a CIDR, such as 192.0.2.0/24
                    rule: isCIDR(self)
                maxItems: 256
              deniedSourceRanges:
                description: The CIDRs whose clients are dropped, even if sourceRanges admits them.
                type: array
                items:
                  type: string
                  maxLength: 49
                  x-kubernetes-validations:
                  - message: must be a CIDR, such as 192.0.2.0/24
                    rule: isCIDR(self)
                maxItems: 256
              healthCheck:
                description: Probes each backend from its node, in addition to the pod's readiness.
                type: object
                properties:
                  type:
                    description: TCP passes when it connects. HTTP and HTTPS pass on a status from 200 to 399.
                    type: string
                    enum:
                    - TCP
                    - HTTP
                    - HTTPS
                  port:
                    description: The backend's port to probe. Defaults to its first TCP target port.
                    type: integer
                    maximum: 65535
                    minimum: 1
                  path:
                    description: The path to request.
                    type: string
                    default: /
                    maxLength: 1024
                    pattern: ^/[!-~]*$
                  host:
                    description: The Host header. Defaults to the backend's address.
                    type: string
                    maxLength: 260
                    pattern: ^[-A-Za-z0-9._:\[\]]+$
                  intervalSeconds:
                    description: The time between probes.
                    type: integer
                    default: 1
                    maximum: 3600
                    minimum: 1
                  timeoutSeconds:
                    description: How long a probe may take.
                    type: integer
                    default: 1
                    maximum: 3600
                    minimum: 1
                  unhealthyThreshold:
                    description: Failures in a row that take a backend out.
                    type: integer
                    default: 3
                    maximum: 100
                    minimum: 1
                  healthyThreshold:
                    description: Successes in a row that bring it back.
                    type: integer
                    default: 2
                    maximum: 100
                    minimum: 1
                required:
                - type
              passiveHealth:
                description: Whether a backend whose TCP handshakes fail, while others' succeed, is taken out for
                  a while. Defaults to true.
                type: boolean
              slowStartSeconds:
                description: The time in which a newly active backend goes from a tenth of its weight to all.
                type: integer
                maximum: 3600
                minimum: 0
              balanceBy:
                description: Adjusts the backends' weights until their loads are even.
                type: object
                properties:
                  signal:
                    description: Connections evens out open connections. Reported evens out a number that each backend
                      gives in its reply to the health check.
                    type: string
                    enum:
                    - Connections
                    - Reported
                  header:
                    description: The header that has the number. Higher means busier. Defaults to X-Load.
                    type: string
                    maxLength: 128
                    pattern: ^[-A-Za-z0-9_.]+$
                required:
                - signal
                x-kubernetes-validations:
                - message: header is for the signal Reported
                  rule: '!has(self.header) || self.signal == ''Reported'''
              dns:
                description: A name in a MaglevZone, under which clients are steered to this service.
                type: object
                properties:
                  name:
                    description: Services of one namespace name that give the same name serve it together, in any
                      site.
                    type: string
                    maxLength: 253
                    pattern: ^[a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?(\.[a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?)+$
                  policy:
                    description: Nearest gives the first healthy site of the client's region. LeastLoaded shares
                      among the region's sites by the room that they have.
                    type: string
                    default: Nearest
                    enum:
                    - Nearest
                    - LeastLoaded
                  weight:
                    description: Its share of answers among equals. 0 drains it.
                    type: integer
                    default: 100
                    maximum: 1000000
                    minimum: 0
                  capacity:
                    description: Past this load, it leaves a share of its answers to the next site.
                    type: object
                    properties:
                      connections:
                        description: How many connections may be open.
                        type: integer
                        maximum: 2147483647
                        minimum: 1
                      bitsPerSecond:
                        description: How much traffic it may carry, both ways together, such as 10G.
                        maximum: 9007199254740992
                        minimum: 1
                        pattern: ^([1-9][0-9]{0,14}(?:\.[0-9]{1,3})?)([kMGT]?)$
                        x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: set connections, bitsPerSecond or both
                      rule: has(self.connections) || has(self.bitsPerSecond)
                required:
                - name
            required:
            - backends
            x-kubernetes-validations:
            - message: ports is required when no backend is a Service
              rule: self.backends.exists(b, has(b.service)) || has(self.ports) && size(self.ports) > 0
            - message: 'hashOn ClientIP needs a hashing algorithm: Maglev, RingHash, Rendezvous or AnchorHash'
              rule: '!(self.algorithm in [''RoundRobin'', ''LeastConnections'', ''Random'']) || self.hashOn != ''ClientIP'''
            - message: 'affinity needs a hashing algorithm: Maglev, RingHash, Rendezvous or AnchorHash'
              rule: '!(self.algorithm in [''RoundRobin'', ''LeastConnections'', ''Random'']) || !has(self.affinity)'
            - message: L2 forwarding needs a hashing algorithm, because a frame cannot name the backend that was
                chosen
              rule: '!(self.algorithm in [''RoundRobin'', ''LeastConnections'', ''Random'']) || !(has(self.forwarding)
                && self.forwarding == ''L2'')'
            - message: 'IPIP is for outside hosts only, because its header cannot name a pod: use Auto'
              rule: '!(has(self.forwarding) && self.forwarding == ''IPIP'') || self.backends.all(b, has(b.address))'
            - message: Direct delivery bypasses conntrack, which NAT forwarding needs
              rule: '!(has(self.forwarding) && self.forwarding == ''NAT'') || !has(self.delivery) || self.delivery
                != ''Direct'''
            - message: outside hosts receive packets unchanged, so servicePort must equal port unless forwarding
                is NAT
              rule: (has(self.forwarding) && self.forwarding == 'NAT') || !has(self.ports) || !self.backends.exists(b,
                has(b.address)) || self.ports.all(p, !has(p.servicePort) || type(p.servicePort) == string || p.servicePort
                == p.port)
            - message: ipFamilies must include the family of every address
              rule: '!has(self.addresses) || !has(self.ipFamilies) || size(self.ipFamilies) == 0 || self.addresses.all(a,
                (a.contains('':'') ? ''IPv6'' : ''IPv4'') in self.ipFamilies)'
            - message: 'the signal Reported is read from the reply to a healthCheck of type HTTP or HTTPS: add one'
              rule: '!has(self.balanceBy) || self.balanceBy.signal != ''Reported'' || has(self.healthCheck) && self.healthCheck.type
                != ''TCP'''
            - message: AnchorHash has only whole weights, so it takes neither slowStartSeconds nor balanceBy
              rule: self.algorithm != 'AnchorHash' || !has(self.balanceBy) && (!has(self.slowStartSeconds) || self.slowStartSeconds
                == 0)
            - message: quic needs the pod's own node to hold its flows, so it takes no NAT forwarding or outside
                host
              rule: '!has(self.ports) || self.ports.all(p, !has(p.quic)) || !(has(self.forwarding) && self.forwarding
                == ''NAT'') && self.backends.all(b, has(b.service))'
          status:
            description: What the operator last observed.
            type: object
            properties:
              addresses:
                description: The virtual addresses that the service holds.
                type: array
                items:
                  type: string
              observedGeneration:
                description: The generation of the spec that was last read.
                type: integer
              conditions:
                description: Accepted, Programmed, Announced, BackendsAvailable, Ready for all four, Degraded.
                type: array
                items:
                  type: object
                  properties:
                    type:
                      description: What the condition is about.
                      type: string
                    status:
                      description: Whether it holds.
                      type: string
                      enum:
                      - 'True'
                      - 'False'
                      - Unknown
                    reason:
                      description: Why, in one word for programs.
                      type: string
                    message:
                      description: The cause and the cure, for people.
                      type: string
                    observedGeneration:
                      description: The generation of the spec that it describes.
                      type: integer
                    lastTransitionTime:
                      description: When `status` last changed.
                      type: string
                  required:
                  - type
                  - status
                  - reason
                x-kubernetes-list-type: map
                x-kubernetes-list-map-keys:
                - type
              nodes:
                description: How many nodes forward for the service.
                type: object
                properties:
                  programmed:
                    description: Nodes that forward by the newest backend set.
                    type: integer
                  wanted:
                    description: Nodes that run an agent.
                    type: integer
                  summary:
                    description: Both numbers, as `programmed/wanted`.
                    type: string
                  mtu:
                    description: The largest packet that passes between all nodes, as probed.
                    type: integer
              backends:
                description: How many backends are in each state.
                type: object
                properties:
                  active:
                    description: Backends that take new flows.
                    type: integer
                  warming:
                    description: Backends that are about to take new flows.
                    type: integer
                  draining:
                    description: Backends that only keep the flows they have.
                    type: integer
                  down:
                    description: Backends that fail their health check or cannot be delivered to.
                    type: integer
                  drainingConnections:
                    description: Connections still open on draining backends.
                    type: integer
              balance:
                description: How traffic is spread, as the nodes counted it.
                type: object
                properties:
                  backends:
                    description: Each backend, or the 50 with the most connections.
                    type: array
                    items:
                      type: object
                      properties:
                        address:
                          description: The backend's first address.
                          type: string
                        pod:
                          description: Its pod; absent for a host outside the cluster.
                          type: string
                        node:
                          description: The node that hosts the pod.
                          type: string
                        state:
                          description: Whether it takes new flows.
                          type: string
                          enum:
                          - Active
                          - Warming
                          - Draining
                          - Down
                        slotShare:
                          description: Its fraction of the slots that take new flows.
                          type: number
                        connectionShare:
                          description: Its fraction of the last minutes' connections.
                          type: number
                        byteShare:
                          description: Its fraction of the last minutes' bytes.
                          type: number
                        connections:
                          description: Connections delivered to it since it joined.
                          type: integer
                        bytes:
                          description: Bytes of those connections.
                          type: integer
                        openConnections:
                          description: Connections that it has now.
                          type: integer
                        load:
                          description: 'With `balanceBy`: its signal, if it has a usable one.'
                          type: number
                        factor:
                          description: 'With `balanceBy`: what its weight is multiplied by.'
                          type: number
                        ramp:
                          description: 'In a slow start: the part of its weight that it has so far.'
                          type: number
                      required:
                      - address
                      - state
                  omittedBackends:
                    description: How many backends the list leaves out.
                    type: integer
                  connections:
                    description: Connections delivered to all present backends.
                    type: integer
                  bytes:
                    description: Bytes of those connections.
                    type: integer
                  openConnections:
                    description: Connections open now.
                    type: integer
                  maxOversubscription:
                    description: The busiest active backend's connections over its wanted share of them, since the
                      shares last changed. 1 is perfect.
                    type: number
                  lastChangeMoved:
                    description: The fraction of slots that the last change of the table moved.
                    type: number
              dns:
                description: What became of `spec.dns`.
                type: object
                properties:
                  name:
                    description: The name that the service asks for.
                    type: string
                  state:
                    description: What this site tells the name servers of it.
                    type: string
                    enum:
                    - Serving
                    - Drained
                    - Down
                    - Refused
                  givenUp:
                    description: The fraction of its answers that it leaves to others.
                    type: number
                required:
                - name
                - state
