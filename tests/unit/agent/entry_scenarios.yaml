# A backend set in, and the entries that node a wants out. Only what `expect` names is compared.
# Unless it says otherwise, a set serves 203.0.113.10 on TCP/80, and backend N has the address 10.0.0.N and port 8080.
# A table lists, by backend id, its holder and its share of the slots.

a local backend is a target and a remote one is only in the table:
  backends: {1: {node: a}, 2: {node: b}}
  expect:
    tables: {203.0.113.10 TCP/80: {1: [a, 0.5], 2: [b, 0.5]}}
    targets: [[203.0.113.10 TCP/80, 1, 10.0.0.1, 8080, local pod, open]]
    record: {forwarding: FORWARDING_GRE, choice: CHOICE_HASH, flags: FRONTEND_PREFERS_UDP, idle_timeout: 60, end_port: 0}
    tracked: 0

slots follow the weights:
  backends: {1: {node: b, weight: 1}, 2: {node: c, weight: 4}}
  expect:
    tables: {203.0.113.10 TCP/80: {1: [b, 0.2], 2: [c, 0.8]}}
    targets: []

a draining pod loses its slots and keeps a closed target:
  backends: {1: {node: a, state: Draining}, 2: {node: b}}
  expect:
    tables: {203.0.113.10 TCP/80: {1: [a, 0], 2: [b, 1]}}
    targets: [[203.0.113.10 TCP/80, 1, 10.0.0.1, 8080, local pod, closed]]

a warming pod has an open target, and the slots that it will take are tracked:
  backends: {1: {node: a, state: Warming}, 2: {node: b}}
  expect:
    tables: {203.0.113.10 TCP/80: {1: [a, 0], 2: [b, 1]}}
    targets: [[203.0.113.10 TCP/80, 1, 10.0.0.1, 8080, local pod, open]]
    tracked: 0.5

with tracking off no slot is tracked for a warming pod:
  set: {connectionTracking: None}
  backends: {1: {node: a, state: Warming}, 2: {node: b}}
  expect: {tracked: 0}

with no active backend the slots stay and no flow may start:
  backends: {1: {node: b, state: Draining}}
  expect:
    tables: {203.0.113.10 TCP/80: {1: [b, 1]}}
    record: {flags: FRONTEND_PREFERS_UDP + FRONTEND_TAKES_NO_NEW_FLOWS}

a set with no backends still has its frontend:
  backends: {}
  expect:
    tables: {203.0.113.10 TCP/80: {}}
    targets: []

a backend on a node that is not on the roster leads to no node:
  backends: {1: {node: gone}, 2: {node: b}}
  expect:
    tables: {203.0.113.10 TCP/80: {1: [no node, 0.5], 2: [b, 0.5]}}

an outside host holds its own flows, so all flows are tracked:
  backends: {9: {}}
  expect:
    tables: {203.0.113.10 TCP/80: {9: [10.0.0.9, 1]}}
    targets: []
    record: {flags: FRONTEND_PREFERS_UDP + FRONTEND_TRACKS_ALL}

with NAT this node holds the flows of every backend:
  set: {forwarding: NAT}
  backends: {1: {node: a}, 2: {node: b}, 9: {}}
  expect:
    tables: {203.0.113.10 TCP/80: {1: [a, 0.3], 2: [a, 0.3], 9: [a, 0.3]}}
    targets:
      - [203.0.113.10 TCP/80, 1, 10.0.0.1, 8080, local pod, open]
      - [203.0.113.10 TCP/80, 2, 10.0.0.2, 8080, via b, open]
      - [203.0.113.10 TCP/80, 9, 10.0.0.9, 8080, via a, open]
    record: {forwarding: FORWARDING_NAT, flags: FRONTEND_PREFERS_UDP}

round robin has a rotation and tracks all flows:
  set: {algorithm: RoundRobin}
  backends: {1: {node: b, weight: 1}, 2: {node: c, weight: 2}}
  expect:
    record: {choice: CHOICE_ROUND_ROBIN, flags: FRONTEND_PREFERS_UDP + FRONTEND_TRACKS_ALL, rotation_length: 3}
    tracked: 1

source ranges set the flag even if none is of the VIP's family:
  set: {sourceRanges: ["2001:db8::/32"]}
  backends: {1: {node: b}}
  expect:
    record: {flags: FRONTEND_PREFERS_UDP + FRONTEND_FILTERS_SOURCES}

a range of QUIC ports is one frontend:
  set:
    hashOn: ClientIP
    ports: [{port: 4000, endPort: 4999, protocol: UDP, idleTimeoutSeconds: 30, quic: {idOffset: 1, idLength: 6}}]
  backends: {1: {node: b, ports: [4000]}}
  expect:
    tables: {203.0.113.10 UDP/4000: {1: [b, 1]}}
    record: {end_port: 4999, quic_offset: 1, quic_length: 6, idle_timeout: 30, flags: FRONTEND_PREFERS_UDP + FRONTEND_HASHES_CLIENT}

ports with the same backends share a table:
  set:
    ports: &two_ports
      - {port: 80, protocol: TCP, idleTimeoutSeconds: 60}
      - {port: 53, protocol: UDP, idleTimeoutSeconds: 60}
  backends: {1: {node: a, ports: [8080, 5353]}}
  expect:
    distinct_tables: 1
    targets:
      - [203.0.113.10 TCP/80, 1, 10.0.0.1, 8080, local pod, open]
      - [203.0.113.10 UDP/53, 1, 10.0.0.1, 5353, local pod, open]

a backend is left out of a port that it does not serve:
  set: {ports: *two_ports}
  backends: {1: {node: b, ports: [8080, 0]}, 2: {node: c, ports: [8080, 5353]}}
  expect:
    distinct_tables: 2
    tables:
      203.0.113.10 TCP/80: {1: [b, 0.5], 2: [c, 0.5]}
      203.0.113.10 UDP/53: {2: [c, 1]}

each VIP leads to the addresses of its own family:
  set: {addresses: [203.0.113.10, "2001:db8::10"]}
  backends: {1: {node: a, addresses: [10.0.0.1, "fd00::1"]}, 2: {node: b}}
  expect:
    tables:
      203.0.113.10 TCP/80: {1: [a, 0.5], 2: [b, 0.5]}
      2001:db8::10 TCP/80: {1: [a, 1]}
    targets:
      - [203.0.113.10 TCP/80, 1, 10.0.0.1, 8080, local pod, open]
      - ["2001:db8::10 TCP/80", 1, "fd00::1", 8080, local pod, open]
