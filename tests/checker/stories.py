"""Says each of the checker's moves as a sentence, and reads it back."""

import itertools
from dataclasses import dataclass

NAMES = "abcd"
SENTENCES = {
    "PROGRAM": "{a} programs the newest table",
    "PROBE": "{a} probes {b}",
    "NOTICE": "{a} notices whether {b} answers",
    "SEND_CLAIMS": "{a} brings its claims at {b} up to date",
    "AGREE": "the operator sees all claims delivered",
    "SETTLE": "{a} is told that the service is settled",
    "EXPIRE_REFERRAL": "the referral on {a} expires",
    "MARK_NOT_READY": "Kubernetes gives up on the dead node",
    "MEND_LINK": "the link between {a} and {b} is mended",
    "CHANGE_TABLE": "{c} programs a new table, in which {a} owns the slot and {b} stands by",
    "MAKE_KEY": "an id or a client's key is made on {a}",
    "CUT_LINK": "{a} finds its link to {b} cut",
    "DELETE_POD": "the pod on {a} is deleted",
    "KILL_NODE": "{a} dies",
    "WIPE_NODE": "{a} loses its pinned state",
    "FAIL_TO_PROGRAM": "{a} fails to program the newest table",
    "RESTART_AGENT": "the agent of {a} restarts",
    "CLOSE_CONNECTION": "the connection on {a} ends",
    "LOSE_PACKET": "it is lost",
    "SEND_PACKET": "a packet reaches {a}{when}",
}


@dataclass(frozen=True)
class Event:
    kind: str
    a: int = 0
    b: int = 0
    c: int = 0

    def __str__(self):
        when = " while claims are overdue" if self.b else ""
        return SENTENCES[self.kind].format(a=NAMES[self.a], b=NAMES[self.b], c=NAMES[self.c], when=when)


# Backwards, so that a sentence which leaves out a node reads with 0 for it.
_EVENTS = {
    str(event := Event(*fields)): event for fields in itertools.product(SENTENCES, *[range(3, -1, -1)] * 3)
}


@dataclass(frozen=True)
class Move:
    event: Event
    # What happens while a packet crosses its `race`th link.
    meanwhile: Event | None = None
    race: int = 0

    def __str__(self):
        return f"{self.event}; on hop {self.race}, {self.meanwhile}" if self.race else str(self.event)

    @classmethod
    def read(cls, sentence):
        event, _, rest = sentence.partition("; on hop ")
        race, _, meanwhile = rest.partition(", ")
        return cls(_EVENTS[event], _EVENTS[meanwhile], int(race)) if rest else cls(_EVENTS[event])
