# The same in every site. docs/dns.md explains it.
apiVersion: maglev.lb/v1alpha1
kind: MaglevZone
metadata: {name: lb}
spec:
  domain: lb.example.com
  sites:
    - {name: fra, addresses: [192.0.2.53]}
    - {name: nyc, addresses: [198.51.100.53]}
  regions:
    - name: europe
      clients: [203.0.113.0/24, "2001:db8:e::/48"]
      sites: [fra, nyc]
