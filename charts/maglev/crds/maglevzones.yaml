# Generated from the models in core/maglev by `python -m devtools.crds`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: maglevzones.maglev.lb
spec:
  group: maglev.lb
  scope: Cluster
  names:
    kind: MaglevZone
    plural: maglevzones
    singular: maglevzone
    shortNames:
    - mgz
    categories:
    - maglev
  versions:
  - name: v1alpha1
    served: true
    storage: true
    subresources:
      status: {}
    additionalPrinterColumns:
    - name: Domain
      type: string
      jsonPath: .spec.domain
      priority: 0
    - name: Site
      type: string
      jsonPath: .status.site
      priority: 0
    - name: Heard
      type: string
      jsonPath: .status.summary
      priority: 0
    - name: Names
      type: integer
      jsonPath: .status.names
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
    - name: Age
      type: date
      jsonPath: .metadata.creationTimestamp
      priority: 0
    schema:
      openAPIV3Schema:
        description: A DNS zone that steers clients between sites. For the clusters' administrator.
        type: object
        required:
        - spec
        properties:
          spec:
            description: A domain, the sites that serve it, and which of them is near to whom. Every site has the
              same.
            type: object
            properties:
              domain:
                description: The domain that is delegated to the sites' name servers.
                type: string
                maxLength: 253
                pattern: ^[a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?(\.[a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?)+$
              ttlSeconds:
                description: How long resolvers may keep an answer.
                type: integer
                default: 20
                maximum: 3600
                minimum: 1
              namespaceSelector:
                description: The namespaces that may take names in it. Empty selects all.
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
              sites:
                description: The clusters. Each runs a name server, called SITE.ns.DOMAIN.
                type: array
                items:
                  type: object
                  properties:
                    name:
                      description: The chart's value `site` in that cluster.
                      type: string
                      maxLength: 63
                      pattern: ^[a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?$
                    addresses:
                      description: Its name server's virtual IPs, from one of its pools.
                      type: array
                      items:
                        type: string
                        maxLength: 45
                        x-kubernetes-validations:
                        - message: must be a unicast IP address without a prefix length, such as 203.0.113.10, and
                            not link-local
                          rule: isIP(self) && ip(self).isGlobalUnicast()
                      maxItems: 4
                      minItems: 1
                      x-kubernetes-list-type: set
                    drain:
                      description: Whether to send its clients to other sites.
                      type: boolean
                      default: false
                  required:
                  - name
                  - addresses
                maxItems: 16
                minItems: 1
                x-kubernetes-list-map-keys:
                - name
                x-kubernetes-list-type: map
              regions:
                description: Groups of clients. A client in none gets every site, by weight.
                type: array
                items:
                  type: object
                  properties:
                    name:
                      description: The region's name.
                      type: string
                      maxLength: 63
                      pattern: ^[a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?$
                    clients:
                      description: The CIDRs of its clients and their resolvers. The longest prefix of any region
                        wins.
                      type: array
                      items:
                        type: string
                        format: cidr
                        maxLength: 49
                      maxItems: 20000
                    countries:
                      description: ISO 3166 codes such as DE, for clients that no CIDR has.
                      type: array
                      items:
                        type: string
                        maxLength: 2
                        pattern: ^[A-Z]{2}$
                      maxItems: 256
                    continents:
                      description: For clients that no CIDR and no country has.
                      type: array
                      items:
                        type: string
                        enum:
                        - AF
                        - AN
                        - AS
                        - EU
                        - NA
                        - OC
                        - SA
                      maxItems: 7
                    sites:
                      description: Nearest first. A site that is left out is never given to this region.
                      type: array
                      items:
                        type: string
                        maxLength: 63
                        pattern: ^[a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?$
                      maxItems: 16
                      minItems: 1
                      x-kubernetes-list-type: set
                  required:
                  - name
                  - sites
                  x-kubernetes-validations:
                  - message: set clients, countries or continents
                    rule: has(self.clients) && size(self.clients) > 0 || has(self.countries) && size(self.countries)
                      > 0 || has(self.continents) && size(self.continents) > 0
                maxItems: 32
                x-kubernetes-list-map-keys:
                - name
                x-kubernetes-list-type: map
            required:
            - domain
            - sites
            x-kubernetes-validations:
            - message: a region names a site that the zone does not have
              rule: '!has(self.regions) || self.regions.all(r, r.sites.all(n, self.sites.exists(s, s.name == n)))'
          status:
            description: What the operator last observed.
            type: object
            properties:
              observedGeneration:
                description: The generation of the spec that was last read.
                type: integer
              conditions:
                description: 'Accepted. Ready: this site''s name server answers. Degraded: a site needs attention.'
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
              site:
                description: Which of the sites this cluster is.
                type: string
              names:
                description: Names that this site serves.
                type: integer
              summary:
                description: The sites that are heard, as `heard/all`.
                type: string
              sites:
                description: Each site, as this site's name server sees it.
                type: array
                items:
                  type: object
                  properties:
                    name:
                      description: The site's name.
                      type: string
                    state:
                      description: 'Silent: it is not heard but answers, and its last report stands.'
                      type: string
                      enum:
                      - Up
                      - Silent
                      - Down
                    names:
                      description: Names in its last report.
                      type: integer
                    sameZone:
                      description: Whether it has the zone as this site has it.
                      type: boolean
                    message:
                      description: Why its report cannot be read.
                      type: string
                  required:
                  - name
                  - state
