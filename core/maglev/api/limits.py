"""Limits that the data plane's layout sets. A resource past one is refused."""

MAX_TABLE_SIZE = 1_048_573
MAX_BACKENDS_PER_SERVICE = 8_000
MAX_BACKEND_ID = 2**24 - 1
# With many more, a run in the index could be longer than the programs search.
MAX_FRONTENDS = 12_288
MAX_NODES_AND_OUTSIDE_HOSTS = 8_000
MAX_SOURCE_RANGES_PER_SERVICE = 256
MAX_ROTATION_LENGTH = 65_536
MAX_IDLE_TIMEOUT_SECONDS = MAX_DRAIN_SECONDS = 7 * 24 * 3600
# As for a Service.
MAX_AFFINITY_SECONDS = 24 * 3600
# What the tables of all services may take on a node. Even at two bytes a slot, former tables still have room.
MAX_TOTAL_SLOTS = 768 * 2**20

MAX_WEIGHT = 1_000_000
# What `balanceBy` may multiply a backend's weight by.
MIN_FACTOR, MAX_FACTOR = 0.1, 4.0
# RFC 9000's longest connection id, and the most of one that a key has.
MAX_QUIC_ID_BYTES, MAX_QUIC_KEY_BYTES = 20, 8
MAX_RING_SIZE = 2**23
# AnchorHash's fixed capacity. A change would move every slot.
MAX_ANCHOR_BUCKETS = 16_384
# Backends times slots: Rendezvous scores every pair.
MAX_RENDEZVOUS_SCORES = 2**29
MAX_ENTRIES_PER_SERVICE = 128
MAX_ADDRESSES_PER_SERVICE = 16
MAX_PORTS_PER_SERVICE = 256
# etcd takes 1.5 MiB by default, metadata included.
MAX_BACKEND_SET_BYTES = 1_500_000

# A namespace gets a quarter of what a node has.
MAX_FRONTENDS_PER_NAMESPACE = MAX_FRONTENDS // 4
MAX_SLOTS_PER_NAMESPACE = MAX_TOTAL_SLOTS // 4
MAX_BACKENDS = 131_072
MAX_BACKENDS_PER_NAMESPACE = MAX_BACKENDS // 4
MAX_OUTSIDE_HOSTS = 2_048
MAX_OUTSIDE_HOSTS_PER_NAMESPACE = MAX_OUTSIDE_HOSTS // 4
# Counted in backend sets, where a denied range takes up to one range for each bit of its prefix.
MAX_SOURCE_RANGES = 65_536
MAX_SOURCE_RANGES_PER_NAMESPACE = MAX_SOURCE_RANGES // 4
# What a service may take past those limits to shut clients out. A node has room for that in every service.
SPARE_SOURCE_RANGES = 128
# On one node: a backend there, or under NAT anywhere, for each frontend.
MAX_TARGETS = 65_536
MAX_TARGETS_PER_NAMESPACE = MAX_TARGETS // 4

# Steering by DNS. One MaglevService has the addresses of all zones' name servers.
MAX_ZONES = 4
MAX_ADDRESSES_PER_NAME_SERVER = MAX_ADDRESSES_PER_SERVICE // MAX_ZONES
MAX_SITES_PER_ZONE = 16
MAX_REGIONS_PER_ZONE = 32
# In all zones together, which must fit one ConfigMap.
MAX_CLIENT_PREFIXES = 20_000
MAX_NAMED_SERVICES = 4_096
MAX_NAMED_SERVICES_PER_NAMESPACE = MAX_NAMED_SERVICES // 2
# What gdnsd can choose among. Each site has an equal part.
MAX_SERVICES_PER_NAME = 64
