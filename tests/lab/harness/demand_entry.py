"""Opens connections to a VIP at a steady rate, each for one request, until its input closes.

For each line of input it prints how many each pod has answered, and under "failed" the rest.
"""

import json
import selectors
import socket
import struct
import sys
import time
from collections import Counter

# Past this many, it waits: a busy machine must slow the test down, and not drown it.
MOST_AT_ONCE = 500
LONGEST_SECONDS, PATIENCE_SECONDS = 900, 30


def main(vip: str, per_second: float) -> None:
    counts: Counter[str] = Counter()
    waiting = selectors.DefaultSelector()
    waiting.register(sys.stdin, selectors.EVENT_READ)
    due = time.monotonic()
    ends_at = due + LONGEST_SECONDS
    while (now := time.monotonic()) < ends_at + PATIENCE_SECONDS and waiting.get_map():
        due = max(due, now - 1)
        while due < now < ends_at and len(waiting.get_map()) <= MOST_AT_ONCE:
            waiting.register(_dial(vip), selectors.EVENT_WRITE)
            due += 1 / per_second
        time.sleep(0.01)
        for key, event in waiting.select(0):
            if key.fileobj is not sys.stdin:
                _advance(waiting, key.fileobj, event, counts)
            elif sys.stdin.readline():
                print(json.dumps(counts), flush=True)
            else:
                waiting.unregister(sys.stdin)
                ends_at = now
    print(json.dumps(counts + Counter(failed=len(waiting.get_map()))), flush=True)


def _dial(vip: str) -> socket.socket:
    dialled = socket.socket(type=socket.SOCK_STREAM | socket.SOCK_NONBLOCK)
    # With a reset, the port is free at once.
    dialled.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    dialled.connect_ex((vip, 80))
    return dialled


def _advance(
    waiting: selectors.BaseSelector, dialled: socket.socket, event: int, counts: Counter[str]
) -> None:
    try:
        if event == selectors.EVENT_WRITE:
            dialled.send(b"GET / HTTP/1.1\r\n\r\n")
            waiting.modify(dialled, selectors.EVENT_READ)
            return
        pod = dialled.recv(4096).partition(b"\r\n\r\n")[2].partition(b" ")[0].decode()
    except OSError:
        pod = ""
    counts[pod or "failed"] += 1
    waiting.unregister(dialled)
    dialled.close()


if __name__ == "__main__":
    main(sys.argv[1], float(sys.argv[2]))
