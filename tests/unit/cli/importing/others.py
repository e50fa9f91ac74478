"""Objects of other load balancers."""


def metallb(kind, name, labels=None, **spec):
    version = "v1beta2" if kind == "BGPPeer" else "v1beta1"
    metadata = {"name": name, "labels": labels}
    return {"apiVersion": f"metallb.io/{version}", "kind": kind, "metadata": metadata, "spec": spec}


def pool(name="main", addresses=("192.0.2.0/28",), **spec):
    return metallb("IPAddressPool", name, addresses=list(addresses), **spec)


def peer(name="tor", **spec):
    return metallb("BGPPeer", name, **{"myASN": 64501, "peerASN": 64500, "peerAddress": "10.0.0.1"} | spec)


def cilium_pool(name="blue", **spec):
    spec = {"blocks": [{"cidr": "198.51.100.0/28"}]} | spec
    kind = "CiliumLoadBalancerIPPool"
    return {"apiVersion": "cilium.io/v2", "kind": kind, "metadata": {"name": name}, "spec": spec}


def cilium_policy(name="lan", **spec):
    spec = {"loadBalancerIPs": True} | spec
    kind = "CiliumL2AnnouncementPolicy"
    return {"apiVersion": "cilium.io/v2alpha1", "kind": kind, "metadata": {"name": name}, "spec": spec}


def config_map(name, data):
    return {"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": name}, "data": data}


def labelled(**labels):
    return {"matchLabels": labels}


def one_of(key, *values, operator="In"):
    return {"matchExpressions": [{"key": key, "operator": operator, "values": list(values)}]}


def in_namespaces(*names, operator="In"):
    return one_of("kubernetes.io/metadata.name", *names, operator=operator)


def cilium(kind, name, labels=None, **spec):
    version = "v2alpha1" if kind == "BGPPeeringPolicy" else "v2"
    metadata = {"name": name, "labels": labels}
    return {"apiVersion": f"cilium.io/{version}", "kind": f"Cilium{kind}", "metadata": metadata, "spec": spec}


def cilium_cluster(*peers, **spec):
    """Each of the `peers` has what differs from the usual one."""
    usual = {"name": "spine", "peerAddress": "10.0.0.1", "peerASN": 64500, "peerConfigRef": {"name": "usual"}}
    instance = {"name": "main", "localASN": 64501, "peers": [usual | each for each in peers or [{}]]}
    return cilium("BGPClusterConfig", "rack", bgpInstances=[instance], **spec)


def cilium_family(afi, label="services"):
    return {"afi": afi, "safi": "unicast", "advertisements": labelled(send=label)}


def cilium_peer_config(name="usual", **spec):
    return cilium("BGPPeerConfig", name, **{"families": [cilium_family("ipv4")]} | spec)


def cilium_advertisement(name="services", **entry):
    usual = {"advertisementType": "Service", "service": {"addresses": ["LoadBalancerIP"]}, "selector": {}}
    return cilium("BGPAdvertisement", name, {"send": name}, advertisements=[usual | entry])


def kube_vip(env, pod=None, kind="DaemonSet", name="kube-vip", **container):
    """A value of `env` that is a mapping is a `valueFrom`."""
    variables = [
        {"name": key, "valueFrom" if isinstance(value, dict) else "value": value}
        for key, value in ({"svc_enable": "true"} | env).items()
    ]
    container = {
        "name": "kube-vip",
        "image": "example.com/kube-vip/kube-vip:v1",
        "env": variables,
    } | container
    spec = {"containers": [container], **(pod or {})}
    if kind == "Pod":
        return {"apiVersion": "v1", "kind": kind, "metadata": {"name": name}, "spec": spec}
    labels = {"app": name}
    spec = {"selector": labelled(**labels), "template": {"metadata": {"labels": labels}, "spec": spec}}
    return {"apiVersion": "apps/v1", "kind": kind, "metadata": {"name": name}, "spec": spec}


def service(name, address, namespace="shop", annotations=None, labels=None, **spec):
    return {
        "apiVersion": "v1",
        "kind": "Service",
        "metadata": {"namespace": namespace, "name": name, "annotations": annotations, "labels": labels},
        "spec": {"type": "LoadBalancer", "ports": [{"port": 80}]} | spec,
        "status": {"loadBalancer": {"ingress": [{"ip": address, "ipMode": "VIP"}]}},
    }
