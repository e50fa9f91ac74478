# Generated from the models in core/maglev by `python -m devtools.crds`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: maglevpools.maglev.lb
spec:
  group: maglev.lb
  scope: Cluster
  names:
    kind: MaglevPool
    plural: maglevpools
    singular: maglevpool
    shortNames:
    - mgp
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
      jsonPath: .spec.addresses
      priority: 0
    - name: Auto-assign
      type: boolean
      jsonPath: .spec.autoAssign
      priority: 0
    - name: Assigned
      type: integer
      jsonPath: .status.assigned
      priority: 0
    - name: Available
      type: integer
      jsonPath: .status.available
      priority: 0
    - name: Accepted
      type: string
      jsonPath: .status.conditions[?(@.type=="Accepted")].status
      priority: 0
    - name: Degraded
      type: string
      jsonPath: .status.conditions[?(@.type=="Degraded")].status
      priority: 0
    - name: Age
      type: date
      jsonPath: .metadata.creationTimestamp
      priority: 0
    schema:
      openAPIV3Schema:
        description: Addresses that MaglevServices may use. For the cluster's administrator.
        type: object
        required:
        - spec
        properties:
          spec:
            description: The addresses that services may use, and how the network learns of them.
            type: object
            properties:
              addresses:
                description: CIDRs, single addresses, or ranges such as 192.0.2.50-192.0.2.60, of either family.
                type: array
                items:
                  type: string
                  maxLength: 96
                  x-kubernetes-validations:
                  - message: must be a CIDR, an address, or a range such as 192.0.2.50-192.0.2.60
                    rule: isCIDR(self) || self.split('-', 2).all(part, isIP(part.trim()))
                maxItems: 256
                minItems: 1
              autoAssign:
                description: Whether a service that names no address and no pool may be given one from here.
                type: boolean
                default: true
              avoidEdgeAddresses:
                description: Whether to skip IPv4 addresses that end in .0 or .255.
                type: boolean
                default: false
              namespaceSelector:
                description: The namespaces that may use the pool. Empty selects all.
                type: object
                properties:
                  matchLabels:
                    description: Labels that must all be present.
                    type: object
                    additionalProperties:
                      type: string
                  matchExpressions:
                    description: Requirements that must all be met.
                    type: array
                    items:
                      type: object
                      properties:
                        key:
                          description: The label's key.
                          type: string
                        operator:
                          description: How the label is tested.
                          type: string
                          enum:
                          - In
                          - NotIn
                          - Exists
                          - DoesNotExist
                        values:
                          description: The values for In and NotIn.
                          type: array
                          items:
                            type: string
                      required:
                      - key
                      - operator
                      x-kubernetes-validations:
                      - message: In and NotIn need values; Exists and DoesNotExist take none
                        rule: (self.operator in ['In', 'NotIn']) == (has(self.values) && size(self.values) > 0)
                    maxItems: 64
              serviceSelector:
                description: The services that may use the pool, by their labels. Defaults to all.
                type: object
                properties:
                  matchLabels:
                    description: Labels that must all be present.
                    type: object
                    additionalProperties:
                      type: string
                  matchExpressions:
                    description: Requirements that must all be met.
                    type: array
                    items:
                      type: object
                      properties:
                        key:
                          description: The label's key.
                          type: string
                        operator:
                          description: How the label is tested.
                          type: string
                          enum:
                          - In
                          - NotIn
                          - Exists
                          - DoesNotExist
                        values:
                          description: The values for In and NotIn.
                          type: array
                          items:
                            type: string
                      required:
                      - key
                      - operator
                      x-kubernetes-validations:
                      - message: In and NotIn need values; Exists and DoesNotExist take none
                        rule: (self.operator in ['In', 'NotIn']) == (has(self.values) && size(self.values) > 0)
                    maxItems: 64
              priority:
                description: Addresses are assigned from the pool with the lowest number first, and last from those
                  with none.
                type: integer
                maximum: 2147483647
                minimum: 0
              sharing:
                description: Which services with the same sharingKey may share an address. Defaults to WithinNamespace.
                type: string
                enum:
                - WithinNamespace
                - AcrossNamespaces
              maxAddressesPerNamespace:
                description: How many of its addresses one namespace may hold. Defaults to no limit.
                type: integer
                maximum: 2147483647
                minimum: 1
              externalBackendRanges:
                description: Where the `address` backends of this pool's services may point. Empty allows none.
                type: array
                items:
                  type: string
                  maxLength: 96
                  x-kubernetes-validations:
                  - message: must be a CIDR, an address, or a range such as 192.0.2.50-192.0.2.60
                    rule: isCIDR(self) || self.split('-', 2).all(part, isIP(part.trim()))
                maxItems: 256
              allowDirectDelivery:
                description: 'Whether its services may set `delivery: Direct`, which bypasses NetworkPolicy and
                  the nodes'' firewalls. Defaults to false.'
                type: boolean
              announcements:
                description: How addresses are announced. With none, the network needs static routes to the nodes.
                type: array
                items:
                  type: object
                  properties:
                    type:
                      description: 'L2: one node answers ARP and NDP for each address. BGP: every node announces
                        a route.'
                      type: string
                      enum:
                      - L2
                      - BGP
                    nodeSelector:
                      description: The nodes that may announce. Empty selects all.
                      type: object
                      properties:
                        matchLabels:
                          description: Labels that must all be present.
                          type: object
                          additionalProperties:
                            type: string
                        matchExpressions:
                          description: Requirements that must all be met.
                          type: array
                          items:
                            type: object
                            properties:
                              key:
                                description: The label's key.
                                type: string
                              operator:
                                description: How the label is tested.
                                type: string
                                enum:
                                - In
                                - NotIn
                                - Exists
                                - DoesNotExist
                              values:
                                description: The values for In and NotIn.
                                type: array
                                items:
                                  type: string
                            required:
                            - key
                            - operator
                            x-kubernetes-validations:
                            - message: In and NotIn need values; Exists and DoesNotExist take none
                              rule: (self.operator in ['In', 'NotIn']) == (has(self.values) && size(self.values)
                                > 0)
                          maxItems: 64
                    ipFamily:
                      description: Announces only the pool's addresses of this IP family. Defaults to both.
                      type: string
                      enum:
                      - IPv4
                      - IPv6
                    interfaces:
                      description: For L2, the interfaces to answer on. Empty selects all uplinks.
                      type: array
                      items:
                        type: string
                        pattern: ^[^\s/:]{1,15}$
                      maxItems: 32
                    checkAddresses:
                      description: For L2, whether to make sure that no other host has an address before announcing
                        it. Defaults to true.
                      type: boolean
                    peers:
                      description: For BGP, the MaglevBGPPeers to announce to. Empty selects all.
                      type: array
                      items:
                        type: string
                        maxLength: 253
                        pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                      maxItems: 64
                    communities:
                      description: 'For BGP, the routes'' communities: standard (64500:100) or large (64500:1:100).'
                      type: array
                      items:
                        type: string
                        maxLength: 32
                        pattern: ^[0-9]+(:[0-9]+){1,2}$
                      maxItems: 32
                    localPref:
                      description: For BGP, the routes' local preference. Only routers of the nodes' own AS are
                        told it.
                      type: integer
                      format: int64
                      maximum: 4294967295
                      minimum: 0
                    aggregationLength:
                      description: For BGP, announces the IPv4 prefix of this length around each address. Defaults
                        to 32.
                      type: integer
                      maximum: 32
                      minimum: 1
                    aggregationLengthV6:
                      description: The same for IPv6. Defaults to 128.
                      type: integer
                      maximum: 128
                      minimum: 1
                  required:
                  - type
                  x-kubernetes-validations:
                  - message: interfaces is for L2; peers and communities are for BGP
                    rule: 'self.type == ''L2'' ? (!has(self.peers) || size(self.peers) == 0) && (!has(self.communities)
                      || size(self.communities) == 0) : !has(self.interfaces) || size(self.interfaces) == 0'
                  - message: localPref, aggregationLength and aggregationLengthV6 are for BGP
                    rule: self.type == 'BGP' || !has(self.localPref) && !has(self.aggregationLength) && !has(self.aggregationLengthV6)
                maxItems: 16
            required:
            - addresses
          status:
            description: What the operator last observed.
            type: object
            properties:
              observedGeneration:
                description: The generation of the spec that was last read.
                type: integer
              conditions:
                description: 'Accepted: whether the spec is usable. Degraded: whether it overlaps another pool.'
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
              assigned:
                description: Addresses that services hold.
                type: integer
              available:
                description: Addresses still free, counted up to 2^53.
                type: integer
              services:
                description: Services that hold an address of the pool.
                type: integer
