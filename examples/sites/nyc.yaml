# What `kubectl get mgs,services,endpointslices -o yaml` might give in nyc, for `maglev resolve --site`.
apiVersion: maglev.lb/v1alpha1
kind: MaglevService
metadata: {name: web}
spec:
  addresses: [198.51.100.80]
  backends: [{service: web}]
  dns: {name: www.lb.example.com}
---
apiVersion: v1
kind: Service
metadata: {name: web}
spec:
  ports: [{port: 80}]
---
apiVersion: discovery.k8s.io/v1
kind: EndpointSlice
metadata:
  name: web
  labels: {kubernetes.io/service-name: web}
addressType: IPv4
ports: [{port: 8080}]
endpoints: [{addresses: [10.244.1.2], nodeName: node-1}]
