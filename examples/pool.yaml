# For the administrator. Replace these with addresses that your network routes to the nodes.
# Skip it if the chart's values make a pool named public: applying this would replace that pool's addresses.
apiVersion: maglev.lb/v1alpha1
kind: MaglevPool
metadata:
  name: public
spec:
  addresses:
    - 203.0.113.10-203.0.113.60
    - 2001:db8:10::10-2001:db8:10::ff
  # Only for outside-hosts.yaml.
  externalBackendRanges: [192.0.2.0/24]
