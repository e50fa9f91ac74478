"""Specs that the models and the API server must both judge the same way."""

WEB = {"backends": [{"service": "web"}]}
HOST = {"backends": [{"address": "192.0.2.7"}], "ports": [{"port": 80}]}
POOL = {"addresses": ["203.0.113.0/28"]}
QUIC = {"port": 443, "protocol": "UDP", "quic": {}}

GOOD_SERVICES = [
    WEB | {"dns": {"name": "www.lb.example.com", "capacity": {"connections": 1, "bitsPerSecond": "2.5G"}}},
    WEB
    | {"dns": {"name": "a.b", "policy": "LeastLoaded", "weight": 0, "capacity": {"bitsPerSecond": 10**10}}},
    WEB,
    HOST | {"forwarding": "IPIP"},
    WEB | {"delivery": "Direct"},
    WEB | {"delivery": "Routed", "forwarding": "NAT"},
    HOST | {"ports": [{"port": 80, "servicePort": 8080}], "forwarding": "NAT"},
    HOST | {"ports": [{"port": 80, "servicePort": 80}, {"port": 81, "servicePort": "http"}]},
    WEB | {"addresses": ["10.0.0.1", "2001:DB8::1", "fd00::1"], "ipFamilies": ["IPv6", "IPv4"]},
    WEB | {"ports": [{"port": 53}, {"port": 53, "protocol": "UDP"}]},
    WEB
    | {"ports": [{"port": 1, "endPort": 65_535}, {"port": 80}, {"port": 9, "endPort": 9, "protocol": "UDP"}]},
    WEB | {"ports": [{"port": 1 + 2 * n, "endPort": 2 + 2 * n} for n in range(256)]},
    WEB | {"tableSize": 2},
    WEB | {"addresses": ["fe80::beef"]},
    WEB | {"tableSize": 1_048_573},
    WEB | {"sourceRanges": ["10.0.0.1/8", "::/0"]},
    WEB | {"deniedSourceRanges": ["10.0.0.1/8", "2001:db8::1/128"]},
    WEB | {"pool": None, "ports": None, "tableSize": None, "healthCheck": None},
    WEB
    | {"algorithm": "RingHash", "ringHash": {"minSize": 262_144}, "hashOn": "ClientIP", "forwarding": "L2"},
    WEB | {"healthCheck": {"type": "HTTPS", "path": "/ok?deep=1", "host": "[2001:db8::1]:443"}},
    WEB | {"slowStartSeconds": 60, "balanceBy": {"signal": "Connections"}},
    WEB | {"balanceBy": {"signal": "Reported", "header": "X-Busy"}, "healthCheck": {"type": "HTTP"}},
    WEB | {"slowStartSeconds": 0, "algorithm": "AnchorHash"},
    WEB | {"ports": [QUIC]},
    WEB | {"affinity": {}, "locality": "Zone", "drainSeconds": 0},
    WEB | {"affinity": {"timeoutSeconds": 86_400}, "locality": "Any", "drainSeconds": 604_800},
    WEB | {"ports": [{"port": 1, "endPort": 9, "protocol": "UDP", "quic": {"idOffset": 12, "idLength": 8}}]},
    # The largest, for the API server's limit on the cost of rules.
    {
        "backends": [{"service": f"{n:a>63}", "weight": n} for n in range(128)],
        "addresses": [f"2001:db8::{n + 1}" for n in range(16)],
        "ports": [{"port": n + 1, "servicePort": "a" * 63} for n in range(256)],
        "sourceRanges": [f"2001:db8:{n}::/48" for n in range(256)],
    },
]

# Each with the field that the model names, and words of its message.
BAD_SERVICES = [
    *(
        (WEB | {"dns": {"name": name}}, "spec.dns.name", "must be a DNS name")
        for name in (
            'a"}.example.com',
            "a.example.com\n",
            "*.example.com",
            "a..com",
            "www",
            "a" * 64 + ".com",
        )
    ),
    (WEB | {"dns": {"name": "a.b", "capacity": {}}}, "spec.dns.capacity", "set connections"),
    *(
        (
            WEB | {"dns": {"name": "a.b", "capacity": {"bitsPerSecond": rate}}},
            "spec.dns.capacity.bitsPerSecond",
            "500M",
        )
        for rate in (0, "10Gi", "0G")
    ),
    ({}, "spec.backends", "is required"),
    ({"backends": []}, "spec.backends", "at least 1"),
    ({"backends": "web"}, "spec.backends", "must be a list"),
    ({"backends": [{}]}, "spec.backends[0]", "either service or address"),
    (
        HOST | {"backends": [{"service": "a", "address": "192.0.2.7"}]},
        "spec.backends[0]",
        "either service or",
    ),
    ({"backends": [{"service": "Web"}]}, "spec.backends[0].service", "must match"),
    ({"backends": [{"service": "a"}, {"service": "a"}]}, "spec.backends[1]", "listed twice"),
    (
        {"backends": [{"service": "a", "weight": 1}, {"service": "b"}]},
        "spec.backends[1].weight",
        "every entry",
    ),
    ({"backends": [{"service": "a", "weight": -1}]}, "spec.backends[0].weight", "greater than or equal to 0"),
    ({"backends": [{"service": "a", "wieght": 1}]}, "spec.backends[0].wieght", "did you mean weight?"),
    ({"backends": [{"service": f"s{n}"} for n in range(129)]}, "spec.backends", "the limit is 128"),
    (WEB | {"table_size": 251}, "spec.table_size", "did you mean tableSize?"),
    (WEB | {"tableSize": 65_536}, "spec.tableSize", "not a prime; the next one is 65537"),
    (WEB | {"tableSize": 1021 * 1021}, "spec.tableSize", "not a prime"),
    (WEB | {"tableSize": 2**61 - 1}, "spec.tableSize", "1048573"),
    (WEB | {"tableSize": "251"}, "spec.tableSize", "without quotes"),
    (WEB | {"addresses": ["203.0.113.256"]}, "spec.addresses[0]", "not an IP address"),
    (WEB | {"addresses": ["203.0.113.010"]}, "spec.addresses[0]", "not an IP address"),
    (WEB | {"addresses": ["203.0.113.1/32"]}, "spec.addresses[0]", "prefix length"),
    (WEB | {"addresses": ["::ffff:203.0.113.1"]}, "spec.addresses[0]", "IPv4-mapped"),
    (WEB | {"addresses": ["224.0.0.1"]}, "spec.addresses[0]", "multicast"),
    (WEB | {"addresses": ["0.0.0.0"]}, "spec.addresses[0]", "unspecified"),
    (WEB | {"addresses": ["10.0.0.1", "10.0.0.1"]}, "spec.addresses[1]", "listed twice"),
    (WEB | {"addresses": ["10.0.0.1"], "ipFamilies": ["IPv6"]}, "spec.ipFamilies", "family of every address"),
    (
        WEB | {"ports": [{"port": 80}, {"port": 80, "protocol": "TCP"}]},
        "spec.ports[1]",
        "80/TCP is listed twice",
    ),
    (WEB | {"ports": [{"port": 80, "endPort": 79}]}, "spec.ports[0].endPort", "must not be below"),
    (WEB | {"ports": [{"port": 80, "endPort": 65_536}]}, "spec.ports[0].endPort", "65535"),
    (
        WEB | {"ports": [{"port": 80, "endPort": 90, "servicePort": 80}]},
        "spec.ports[0].servicePort",
        "no servicePort",
    ),
    (
        WEB | {"ports": [{"port": 90, "endPort": 99}, {"port": 80, "endPort": 90}]},
        "spec.ports",
        "two have 90/TCP",
    ),
    (WEB | {"ports": [{"port": 0}]}, "spec.ports[0].port", "greater than or equal to 1"),
    (WEB | {"ports": [{"port": True}]}, "spec.ports[0].port", "whole number"),
    (WEB | {"ports": [{"port": 80, "protocol": "SCTP"}]}, "spec.ports[0].protocol", "'TCP' or 'UDP'"),
    (WEB | {"ports": [{"port": 80, "servicePort": 70_000}]}, "spec.ports[0].servicePort", "1 to 65535"),
    (WEB | {"algorithm": "maglev"}, "spec.algorithm", "'Maglev'"),
    (WEB | {"sourceRanges": ["10.0.0.1"]}, "spec.sourceRanges[0]", "not a CIDR"),
    (WEB | {"deniedSourceRanges": ["10.0.0.1"]}, "spec.deniedSourceRanges[0]", "not a CIDR"),
    (WEB | {"deniedSourceRanges": ["10.0.0.0/8"] * 257}, "spec.deniedSourceRanges", "the limit is 256"),
    (WEB | {"ringHash": {"minSize": 9, "maxSize": 8}}, "spec.ringHash.minSize", "must not exceed"),
    (WEB | {"healthCheck": {"type": "HTTP", "path": "/\r\nX: y"}}, "spec.healthCheck.path", "must match"),
    (WEB | {"healthCheck": {"type": "HTTP", "host": "a\n"}}, "spec.healthCheck.host", "must match"),
    (WEB | {"healthCheck": {"type": "TCP", "interval": 1}}, "spec.healthCheck.interval", "intervalSeconds?"),
    (WEB | {"algorithm": "Random", "hashOn": "ClientIP"}, "spec.hashOn", "needs a hashing algorithm"),
    (WEB | {"algorithm": "RoundRobin", "forwarding": "L2"}, "spec.forwarding", "needs a hashing algorithm"),
    (WEB | {"algorithm": "LeastConnections", "affinity": {}}, "spec.affinity", "needs a hashing algorithm"),
    (WEB | {"affinity": {"timeoutSeconds": 0}}, "spec.affinity.timeoutSeconds", "greater than or equal to 1"),
    (WEB | {"affinity": {"timeoutSeconds": 86_401}}, "spec.affinity.timeoutSeconds", "86400"),
    (WEB | {"locality": "zone"}, "spec.locality", "'Zone'"),
    (WEB | {"drainSeconds": -1}, "spec.drainSeconds", "greater than or equal to 0"),
    (WEB | {"drainSeconds": "30s"}, "spec.drainSeconds", "number"),
    (WEB | {"slowStartSeconds": -1}, "spec.slowStartSeconds", "greater than or equal to 0"),
    (WEB | {"slowStartSeconds": 1, "algorithm": "AnchorHash"}, "spec.algorithm", "whole weights"),
    (WEB | {"balanceBy": {}}, "spec.balanceBy.signal", "is required"),
    (
        WEB | {"balanceBy": {"signal": "Connections", "header": "a"}},
        "spec.balanceBy.header",
        "for the signal",
    ),
    (WEB | {"balanceBy": {"signal": "Reported", "header": "a: b"}}, "spec.balanceBy.header", "must match"),
    (
        WEB | {"balanceBy": {"signal": "Reported"}, "healthCheck": {"type": "TCP"}},
        "spec.balanceBy.signal",
        "HTTP or HTTPS",
    ),
    (WEB | {"ports": [{"port": 443, "quic": {}}]}, "spec.ports[0].quic", "protocol UDP"),
    (WEB | {"ports": [QUIC | {"quic": {"idOffset": 17}}]}, "spec.ports[0].quic.idOffset", "at most 20"),
    (WEB | {"ports": [QUIC | {"quic": {"idLength": 0}}]}, "spec.ports[0].quic.idLength", "equal to 1"),
    (WEB | {"ports": [QUIC], "forwarding": "NAT"}, "spec.ports[0].quic", "no NAT forwarding"),
    (HOST | {"ports": [QUIC]}, "spec.ports[0].quic", "outside host"),
    (WEB | {"forwarding": "IPIP"}, "spec.forwarding", "outside hosts only"),
    (WEB | {"forwarding": "NAT", "delivery": "Direct"}, "spec.delivery", "bypasses conntrack"),
    (HOST | {"ports": []}, "spec.ports", "required when no backend is a Service"),
    (HOST | {"backends": [{"address": "fe80::1"}]}, "spec.backends[0].address", "link-local"),
    (
        HOST | {"ports": [{"port": 80, "servicePort": 81}]},
        "spec.ports[0].servicePort",
        "unless forwarding is NAT",
    ),
]

GOOD_POOLS = [
    POOL,
    POOL | {"allowDirectDelivery": True},
    {"addresses": ["192.0.2.50-192.0.2.60", "192.0.2.70 - 192.0.2.70", "192.0.2.1", "2001:DB8::/64"]},
    POOL | {"namespaceSelector": {"matchExpressions": [{"key": "team", "operator": "Exists"}]}},
    POOL | {"announcements": [{"type": "L2", "nodeSelector": {}, "interfaces": ["eth0.7"], "peers": []}]},
    POOL
    | {"announcements": [{"type": "BGP", "peers": ["tor"], "communities": ["64500:1", "4200000000:1:2"]}]},
    {"addresses": [f"2001:db8:{n}::1-2001:db8:{n}::ffff" for n in range(256)]},
]

BAD_POOLS = [
    ({"addresses": []}, "spec.addresses", "at least 1"),
    ({"addresses": ["192.0.2.0/33"]}, "spec.addresses[0]", "not a CIDR"),
    ({"addresses": ["192.0.2.50-60"]}, "spec.addresses[0]", "not an IP address"),
    (POOL | {"autoAssign": "no"}, "spec.autoAssign", "true or false"),
    (POOL | {"namespaceSelector": {"team": "a"}}, "spec.namespaceSelector.team", "matchLabels"),
    (
        POOL | {"namespaceSelector": {"matchExpressions": [{"key": "team", "operator": "In"}]}},
        "spec.namespaceSelector.matchExpressions[0].values",
        "need values",
    ),
    (POOL | {"announcements": [{"type": "L2", "peers": ["tor"]}]}, "spec.announcements[0].peers", "for BGP"),
    (
        POOL | {"announcements": [{"type": "BGP", "communities": ["1:1); accept; #"]}]},
        "spec.announcements[0].communities[0]",
        "must match",
    ),
]

# The API server cannot tell; these show in a condition.
SUBTLY_BAD_POOLS = [
    ({"addresses": ["192.0.2.9-192.0.2.1"]}, "spec.addresses[0]", "ends before it starts"),
    ({"addresses": ["192.0.2.9-2001:db8::1"]}, "spec.addresses[0]", "mixes IPv4 and IPv6"),
    (
        POOL | {"announcements": [{"type": "BGP", "communities": ["65536:1"]}]},
        "spec.announcements[0].communities[0]",
        "out of range",
    ),
]
