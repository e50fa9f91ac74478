"""Keeps a frontend's former tables in its record, so that the programs can ask a slot's former owners.

`tables[0]` is the current table and `tables[1]` the one before it. `tables[2]` is the last one that was
settled, which stays until another is. `former_hashing` says how flows were hashed under those two.
"""

import numpy as np

from maglev_agent.bpf.layout import C, Records
from maglev_agent.dataplane.tables.arena import Arena


def keep_former_tables(record: Records, former: Records, arena: Arena) -> None:
    """`record` has its new table, and is about to replace `former`."""
    record["tables"][1:], record["former_hashing"] = former["tables"][1:], former["former_hashing"]
    old, new = former["tables"][0], record["tables"][0]
    hashes_other_fields = (former["flags"] ^ record["flags"]) & C.FRONTEND_HASHES_CLIENT
    if old["size"] and (hashes_other_fields or not np.array_equal(arena.owners(old), arena.owners(new))):
        _add_former(record, old)
    if hashes_other_fields:
        record["former_hashing"] = bytes(each ^ C.HASHING_OTHER_FIELDS for each in _hashing(record))


def prepare_for_another_key(record: Records) -> None:
    """Under a new key every flow hashes to another slot, so the current table becomes a former one too."""
    record["flags"] = int(record["flags"]) & ~C.FRONTEND_SETTLED
    # An agent that died half-way through the frontends may have done this one already.
    if record["tables"][0] != record["tables"][1] or _hashing(record)[0] != C.HASHING_FORMER_KEY:
        _add_former(record, record["tables"][0])
        record["former_hashing"] = bytes(each | C.HASHING_FORMER_KEY for each in _hashing(record))


def _add_former(record: Records, table: Records) -> None:
    tables, hashing = record["tables"], _hashing(record)
    if not tables[2]["size"]:
        tables[2], hashing[1] = tables[1], hashing[0]
    tables[1], hashing[0] = table, 0
    record["former_hashing"] = bytes(hashing)


def _hashing(record: Records) -> list[int]:
    return list(record["former_hashing"].tobytes())
