# Found by `python -m tests.checker PROTOCOL --without NAME`. A bound is its protocol, nodes, changes and faults.
# At first a owns the slot and b stands by. The last packet of each story goes wrong.

FOLLOW_CLAIM:
  bound: [UDP, 3, 0, 0]
  story:
    - a packet reaches b
    - b brings its claims at a up to date
    - a packet reaches a

FOLLOW_REFERRAL:
  bound: [UDP, 3, 0, 0]
  story:
    - a packet reaches b
    - a packet reaches a

RESET_IF_POD_IS_GONE:
  bound: [TCP, 3, 0, 1]
  story:
    - a packet reaches a
    - the pod on a is deleted
    - a packet reaches a

# These two go wrong if a lead comes before that reset.
REFERRAL_AT_THE_HOLDER:
  bound: [TCP, 3, 0, 2]
  story:
    - a packet reaches b; on hop 2, it is lost
    - a packet reaches a
    - the pod on a is deleted
    - a packet reaches a

CLAIM_AT_THE_HOLDER:
  bound: [TCP, 3, 0, 2]
  story:
    - a packet reaches b
    - b brings its claims at a up to date
    - the connection on b ends
    - a packet reaches a
    - the pod on a is deleted
    - a packet reaches a

RESET_IF_UNCLAIMED:
  bound: [TCP, 3, 0, 1]
  story:
    - a packet reaches b
    - a packet reaches a
    - the pod on b is deleted
    - the operator sees all claims delivered
    - a is told that the service is settled
    - the referral on a expires
    - a packet reaches a

HAND_OVER_FOR_ASKER:
  bound: [UDP, 3, 1, 1]
  story:
    - a programs a new table, in which a owns the slot and c stands by
    - b programs the newest table
    - c programs the newest table
    - a packet reaches c
    - a finds its link to c cut
    - a packet reaches b

GO_BACK:
  bound: [UDP, 3, 0, 0]
  story:
    - a packet reaches b

REFER_AS_FORMER_OWNER:
  bound: [UDP, 3, 1, 0]
  story:
    - b programs a new table, in which b owns the slot and a stands by
    - a packet reaches b
    - a packet reaches a

ASK_OWNER:
  bound: [TCP, 3, 0, 0]
  story:
    - a packet reaches a
    - a packet reaches b

ASK_FORMER_OWNERS:
  bound: [UDP, 3, 1, 0]
  story:
    - b programs a new table, in which b owns the slot and a stands by
    - a packet reaches a
    - a packet reaches b

ASK_LATE_HOLDERS:
  bound: [UDP, 3, 0, 1]
  story:
    - a packet reaches b
    - a loses its pinned state
    - a packet reaches a while claims are overdue

ASK_ALL_IF_OWNER_IS_LOST:
  bound: [UDP, 3, 1, 1]
  story:
    - c programs a new table, in which a owns the slot and c stands by
    - a packet reaches b
    - b programs the newest table
    - a dies
    - c notices whether a answers
    - Kubernetes gives up on the dead node
    - a packet reaches c

ASK_ALL_IN_LATER_ROUNDS:
  bound: [UDP, 3, 0, 1]
  story:
    - a packet reaches b
    - a finds its link to b cut
    - a packet reaches a

HAND_OVER_TO_NEWER:
  bound: [UDP, 3, 2, 0]
  story:
    - b programs a new table, in which b owns the slot and c stands by
    - b probes a
    - b probes c
    - a packet reaches c while claims are overdue
    - a programs the newest table
    - c programs the newest table
    - the operator sees all claims delivered
    - b is told that the service is settled
    - a programs a new table, in which a owns the slot and a stands by
    - a probes c
    - a packet reaches a
    - the referral on b expires
    - a packet reaches b

HAND_OVER_IF_SILENT:
  bound: [UDP, 3, 0, 1]
  story:
    - b finds its link to a cut
    - a packet reaches a
    - a packet reaches b

HAND_OVER_IF_BEHIND:
  bound: [UDP, 3, 1, 1]
  story:
    - a programs a new table, in which a owns the slot and c stands by
    - c programs the newest table
    - a probes b
    - a packet reaches c
    - a dies
    - b notices whether a answers
    - Kubernetes gives up on the dead node
    - a packet reaches b

WAIT_IF_BEHIND:
  bound: [UDP, 3, 1, 2]
  story:
    - c programs a new table, in which a owns the slot and c stands by
    - c probes a
    - a packet reaches c
    - a finds its link to c cut
    - a packet reaches a; on hop 4, it is lost
    - c probes b
    - a packet reaches a

WAIT_IF_SILENT:
  bound: [UDP, 3, 1, 1]
  story:
    - a programs a new table, in which a owns the slot and c stands by
    - c programs the newest table
    - a probes b
    - a packet reaches c
    - a finds its link to c cut
    - a packet reaches a

DROP_IF_UNKNOWN:
  bound: [TCP, 3, 1, 0]
  story:
    - a programs a new table, in which b owns the slot and c stands by
    - b programs the newest table
    - a packet reaches b
    - a packet reaches c

TELL_OWNER:
  bound: [UDP, 3, 0, 0]
  story:
    - a packet reaches a
    - a packet reaches b

ASK_OWNERS_OF_ID:
  bound: [QUIC, 3, 0, 0]
  story:
    - an id or a client's key is made on a
    - a packet reaches b

TRY_PARTIAL_KEYS:
  bound: [QUIC_NEW_ID, 3, 0, 0]
  story:
    - an id or a client's key is made on a
    - a packet reaches b

ASK_OWNER_FOR_PARTIAL_KEYS:
  bound: [QUIC, 3, 1, 0]
  story:
    - an id or a client's key is made on a
    - the operator sees all claims delivered
    - b programs a new table, in which c owns the slot and b stands by
    - a packet reaches b

GIVE_UP_ON_ID:
  bound: [QUIC, 3, 0, 0]
  story:
    - a packet reaches b

START_HERE:
  bound: [UDP, 3, 0, 0]
  story:
    - a packet reaches a

SEND_TO_START:
  bound: [UDP, 3, 0, 1]
  story:
    - the pod on a is deleted
    - a packet reaches a

HOLDER_IS_NOT_HEARD:
  bound: [UDP, 3, 0, 2]
  story:
    - a finds its link to c cut
    - a packet reaches b
    - a finds its link to b cut
    - a packet reaches a

NODE_RETURNS_IN_MID_SEARCH:
  bound: [UDP, 3, 1, 2]
  story:
    - b programs a new table, in which b owns the slot and c stands by
    - c programs the newest table
    - b finds its link to a cut
    - the link between a and b is mended
    - a packet reaches a
    - a programs the newest table
    - a packet reaches b while claims are overdue; on hop 1, b notices whether a answers

OPENED_WHILE_CUT_OFF:
  bound: [UDP, 3, 0, 2]
  story:
    - b finds its link to a cut
    - b finds its link to c cut
    - a packet reaches b
    - a packet reaches a

CLAIMS_WERE_LOST:
  bound: [UDP, 3, 1, 1]
  story:
    - b programs a new table, in which a owns the slot and c stands by
    - c programs the newest table
    - a packet reaches c
    - a loses its pinned state
    - a packet reaches b

CHANGE_IS_NOT_KNOWN:
  bound: [UDP, 3, 1, 1]
  story:
    - b programs a new table, in which b owns the slot and c stands by
    - a packet reaches c while claims are overdue; on hop 3, c programs the newest table
    - a packet reaches a

ID_IS_NOT_CLAIMED:
  bound: [QUIC, 3, 0, 0]
  story:
    - an id or a client's key is made on b
    - a packet reaches a

ID_MEETS_TWO_CHANGES:
  bound: [QUIC, 3, 2, 0]
  story:
    - an id or a client's key is made on a
    - the operator sees all claims delivered
    - b programs a new table, in which b owns the slot and a stands by
    - c programs the newest table
    - c programs a new table, in which c owns the slot and a stands by
    - a packet reaches c
