"""A flood at one namespace takes neither the others' turn at the agent, nor their place in its queue."""

import asyncio
from collections import Counter
from functools import partial
from types import SimpleNamespace

from maglev_agent.slowpath import backlog

FLOODED, OTHER = 1, 2


def test_a_flood_neither_pushes_out_nor_holds_up_another_namespaces_work_nor_the_agents(monkeypatch):
    done, events = [], Counter()
    # Each job takes a quarter of a turn.
    monkeypatch.setattr(backlog, "TURN_SECONDS", 4)
    monkeypatch.setattr(backlog, "time", SimpleNamespace(monotonic=lambda: len(done)))

    async def work():
        waiting = backlog.Backlog(events)
        for share in [FLOODED] * 5000 + [OTHER] * 4 + [FLOODED] * 5000:
            waiting.add(share, 1500, partial(done.append, share))
        running = asyncio.create_task(waiting.run())
        await asyncio.sleep(0)
        assert len(done) == 4
        while len(done) + events["overloaded"] < 10_004 and not running.done():
            await asyncio.sleep(0)
        running.cancel()

    asyncio.run(work())
    assert done[:9] == [FLOODED] * 4 + [OTHER] * 4 + [FLOODED]
    assert len(done) == backlog.MAX_BYTES // (1500 + backlog.JOB_BYTES)
