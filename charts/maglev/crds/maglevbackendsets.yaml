# Generated from the models in core/maglev by `python -m devtools.crds`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: maglevbackendsets.maglev.lb
spec:
  group: maglev.lb
  scope: Namespaced
  names:
    kind: MaglevBackendSet
    plural: maglevbackendsets
    singular: maglevbackendset
    shortNames:
    - mgbs
    categories:
    - maglev
  versions:
  - name: v1alpha1
    served: true
    storage: true
    additionalPrinterColumns:
    - name: Addresses
      type: string
      jsonPath: .spec.addresses
      priority: 0
    - name: Algorithm
      type: string
      jsonPath: .spec.algorithm
      priority: 0
    - name: Generation
      type: integer
      jsonPath: .metadata.generation
      priority: 0
    - name: Age
      type: date
      jsonPath: .metadata.creationTimestamp
      priority: 0
    schema:
      openAPIV3Schema:
        description: What every node forwards by, for the MaglevService of the same name. Only the operator writes
          it.
        type: object
        required:
        - spec
        properties:
          spec:
            description: 'Every address serves every port: each such pair is a frontend. Options are the MaglevService''s.'
            type: object
            properties:
              addresses:
                description: The virtual IPs.
                type: array
                items:
                  type: string
              ports:
                description: The ports that each address serves.
                type: array
                items:
                  type: object
                  properties:
                    port:
                      description: The port that clients connect to.
                      type: integer
                    protocol:
                      description: TCP or UDP.
                      type: string
                      enum:
                      - TCP
                      - UDP
                    idleTimeoutSeconds:
                      description: How long a silent flow is kept.
                      type: integer
                    endPort:
                      description: The last port of a range that begins at `port`.
                      type: integer
                    quic:
                      description: Set if QUIC connections are followed.
                      type: object
                      properties:
                        idOffset:
                          type: integer
                        idLength:
                          type: integer
                  required:
                  - port
                  - protocol
                  - idleTimeoutSeconds
              groups:
                description: The MaglevService's `backends`.
                type: array
                items:
                  description: One entry of the MaglevService's `backends`.
                  type: object
                  properties:
                    name:
                      description: The Service's name, or the outside host's address.
                      type: string
                    weight:
                      description: Absent when only the backends' own weights count.
                      type: integer
                    priority:
                      description: 0 is preferred.
                      type: integer
                  required:
                  - name
              backends:
                description: 'Every pod or host that may hold a flow. It is a list, and each item has:

                  - id: Names the backend in the tunnel header. Unique in its set, never 0, and the same for a pod''s
                  life.

                  - addresses: At most one for each IP family, in canonical form.

                  - ports: The target port for each of the set''s `ports`; 0 where it does not serve that one. For
                  a range, its first port.

                  - node: The holder. Absent for a host outside the cluster.

                  - pod: The pod''s name.

                  - uid: The pod''s UID, to which its flows are bound.

                  - groups: Indexes into the set''s `groups`; absent means [0]. Empty for a pod that left its Services
                  but still holds flows.

                  - weight: Its weight within its groups; absent means 1.

                  - state: Absent means Active.

                  - factor: Multiplies its weight, by `balanceBy`; absent means 1.

                  - ramp: Multiplies its weight in a slow start; absent means 1.

                  - rampSince: When its slow start began, in Unix time.'
                x-kubernetes-preserve-unknown-fields: true
              algorithm:
                type: string
                enum:
                - Maglev
                - RingHash
                - Rendezvous
                - AnchorHash
                - RoundRobin
                - LeastConnections
                - Random
              tableSize:
                type: integer
              hashOn:
                type: string
                enum:
                - Flow
                - ClientIP
              connectionTracking:
                type: string
                enum:
                - JustEnough
                - Full
                - None
              forwarding:
                type: string
                enum:
                - Auto
                - GRE
                - GREInUDP
                - IPIP
                - L2
                - NAT
              delivery:
                type: string
                enum:
                - Routed
                - Direct
              externalTrafficPolicy:
                type: string
                enum:
                - Cluster
                - Local
              sourceRanges:
                description: 'The clients that are admitted: sourceRanges less deniedSourceRanges. Empty admits
                  all.'
                type: array
                items:
                  type: string
              healthCheck:
                type: object
                properties:
                  type:
                    type: string
                  port:
                    type: integer
                  path:
                    type: string
                  host:
                    type: string
                  intervalSeconds:
                    type: integer
                  timeoutSeconds:
                    type: integer
                  unhealthyThreshold:
                    type: integer
                  healthyThreshold:
                    type: integer
                required:
                - type
              ringHash:
                type: object
                properties:
                  minSize:
                    type: integer
                  maxSize:
                    type: integer
              anchors:
                type: array
                items:
                  description: AnchorHash's state for one weighted group, or for all unweighted groups together.
                  type: object
                  properties:
                    cohort:
                      description: The weighted group's name, or empty.
                      type: string
                    owners:
                      description: The backend id in each bucket that was ever used; 0 if it is removed.
                      type: array
                      items:
                        type: integer
                    removed:
                      description: The removed buckets. The last is reused first.
                      type: array
                      items:
                        type: integer
              slowStartSeconds:
                type: integer
              balanceBy:
                type: object
                properties:
                  signal:
                    type: string
                    enum:
                    - Connections
                    - Reported
                  header:
                    type: string
                required:
                - signal
              affinitySeconds:
                type: integer
              locality:
                type: string
                enum:
                - Any
                - Zone
                - Node
              drainSeconds:
                type: integer
            required:
            - addresses
            - ports
            x-kubernetes-map-type: atomic
