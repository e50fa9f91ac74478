# Generated from the models in core/maglev by `python -m devtools.crds`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: maglevbgppeers.maglev.lb
spec:
  group: maglev.lb
  scope: Cluster
  names:
    kind: MaglevBGPPeer
    plural: maglevbgppeers
    singular: maglevbgppeer
    shortNames:
    - mgbp
    categories:
    - maglev
  versions:
  - name: v1alpha1
    served: true
    storage: true
    subresources:
      status: {}
    additionalPrinterColumns:
    - name: Address
      type: string
      jsonPath: .spec.address
      priority: 0
    - name: Interface
      type: string
      jsonPath: .spec.interface
      priority: 0
    - name: ASN
      type: integer
      jsonPath: .spec.asn
      priority: 0
    - name: Sessions
      type: string
      jsonPath: .status.summary
      priority: 0
    - name: Established
      type: string
      jsonPath: .status.conditions[?(@.type=="Established")].status
      priority: 0
    - name: Message
      type: string
      jsonPath: .status.conditions[?(@.type=="Established")].message
      priority: 1
    - name: Age
      type: date
      jsonPath: .metadata.creationTimestamp
      priority: 0
    schema:
      openAPIV3Schema:
        description: A router that nodes announce addresses to. For the cluster's administrator.
        type: object
        required:
        - spec
        properties:
          spec:
            description: A router that nodes announce addresses to.
            type: object
            properties:
              address:
                description: The router's address. The session carries its IP family, or both if it is in fe80::/10.
                type: string
                maxLength: 45
                x-kubernetes-validations:
                - message: must be a unicast IP address without a prefix length, such as 203.0.113.10
                  rule: isIP(self) && (ip(self).isGlobalUnicast() || ip(self).isLinkLocalUnicast())
              dualStack:
                description: Whether the session carries the routes of both IP families, whichever its address has.
                  Defaults to false.
                type: boolean
              interface:
                description: 'The nodes'' interface that the router is on. With no address, the session is unnumbered:
                  the router is found by its advertisements, and is sent both IP families.'
                type: string
                maxLength: 15
                pattern: ^[a-zA-Z0-9_][-a-zA-Z0-9_.@+]*$
              asn:
                description: The router's AS number.
                type: integer
                format: int64
                maximum: 4294967294
                minimum: 1
              peerType:
                description: In place of asn. Internal is the nodes' own AS, and External any other.
                type: string
                enum:
                - Internal
                - External
              localASN:
                description: The nodes' AS number. The same gives iBGP.
                type: integer
                format: int64
                maximum: 4294967294
                minimum: 1
              port:
                description: The router's TCP port.
                type: integer
                default: 179
                maximum: 65535
                minimum: 1
              sourceAddress:
                description: The address to connect from. For a peer that selects one node.
                type: string
                maxLength: 45
                x-kubernetes-validations:
                - message: must be a unicast IP address without a prefix length, such as 203.0.113.10
                  rule: isIP(self) && (ip(self).isGlobalUnicast() || ip(self).isLinkLocalUnicast())
              nodeSelector:
                description: The nodes that have a session with it. Empty selects all.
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
              passwordSecretRef:
                description: The TCP MD5 password.
                type: object
                properties:
                  name:
                    description: A Secret in the namespace that Maglev is installed in.
                    type: string
                    maxLength: 253
                    pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                  key:
                    description: The field to read.
                    type: string
                    default: password
                    maxLength: 253
                    pattern: ^[-._a-zA-Z0-9]+$
                required:
                - name
              holdTimeSeconds:
                description: How long a silent session lasts.
                type: integer
                default: 90
                maximum: 65535
                minimum: 3
              keepaliveSeconds:
                description: The default is a third of the agreed hold time.
                type: integer
                maximum: 32767
                minimum: 1
              multihop:
                description: Whether the router is on no link of the node.
                type: boolean
                default: false
              communities:
                description: Added to every route that this router is sent.
                type: array
                items:
                  type: string
                  maxLength: 32
                  pattern: ^[0-9]+(:[0-9]+){1,2}$
                maxItems: 32
              gracefulRestart:
                description: Whether the router is asked to keep a node's routes if BIRD crashes.
                type: boolean
                default: false
              bfd:
                description: Turns BFD on. `{}` takes the defaults.
                type: object
                properties:
                  intervalMilliseconds:
                    description: The least time between two packets, in each direction.
                    type: integer
                    default: 200
                    maximum: 60000
                    minimum: 10
                  multiplier:
                    description: How many of a node's packets the router may miss in a row.
                    type: integer
                    default: 3
                    maximum: 255
                    minimum: 2
            required:
            - localASN
            x-kubernetes-validations:
            - message: address or interface is required
              rule: has(self.address) || has(self.interface)
            - message: asn or peerType is required
              rule: has(self.asn) || has(self.peerType)
            - message: peerType must be Internal if asn equals localASN, and External if not
              rule: '!has(self.asn) || !has(self.peerType) || (self.asn == self.localASN) == (self.peerType == ''Internal'')'
            - message: an IPv6 link-local address or sourceAddress needs an interface
              rule: has(self.interface) || (!has(self.address) || !isIP(self.address) || !cidr('fe80::/10').containsIP(self.address))
                && (!has(self.sourceAddress) || !isIP(self.sourceAddress) || !cidr('fe80::/10').containsIP(self.sourceAddress))
            - message: multihop does not go with interface
              rule: '!has(self.interface) || !self.multihop'
            - message: sourceAddress needs address
              rule: '!has(self.sourceAddress) || has(self.address)'
            - message: sourceAddress must be of the same IP family as address
              rule: '!has(self.sourceAddress) || !has(self.address) || self.sourceAddress.contains('':'') == self.address.contains('':'')'
            - message: keepaliveSeconds must be at most half of holdTimeSeconds
              rule: '!has(self.keepaliveSeconds) || 2 * self.keepaliveSeconds <= self.holdTimeSeconds'
          status:
            description: What the operator last observed.
            type: object
            properties:
              observedGeneration:
                description: The generation of the spec that was last read.
                type: integer
              conditions:
                description: 'Accepted, and Established: whether every selected node has a session.'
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
              established:
                description: Nodes that have a session.
                type: integer
              wanted:
                description: Nodes that are selected.
                type: integer
              summary:
                description: Both numbers, as `established/wanted`.
                type: string
              sessions:
                description: The first 50 nodes, starting with those that have a fault.
                type: array
                items:
                  type: object
                  properties:
                    node:
                      description: The node's name.
                      type: string
                    state:
                      description: Failed means that the node cannot even try.
                      type: string
                      enum:
                      - Established
                      - Connecting
                      - Failed
                      - Unknown
                    routes:
                      description: Routes that the node announces to the router.
                      type: integer
                    bfd:
                      description: The state of BFD, if the peer has it.
                      type: string
                      enum:
                      - Up
                      - Init
                      - Down
                      - AdminDown
                    message:
                      description: Why the session is not established.
                      type: string
                  required:
                  - node
                  - state
