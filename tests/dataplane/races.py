"""Runs programs on two CPUs at once. Threads would take turns at the interpreter, so these are processes."""

import multiprocessing
import os
import time
from collections.abc import Iterator


def on_two_cpus(*works):
    """Returns what each of them does."""
    cpus, context = sorted(os.sched_getaffinity(0)), multiprocessing.get_context("fork")
    pipes = [context.Pipe() for _ in works]

    def run(number):
        os.sched_setaffinity(0, {cpus[number % len(cpus)]})
        pipes[number][1].send(works[number]())

    children = [context.Process(target=run, args=(number,)) for number in range(len(works))]
    for child, (_, its_end) in zip(children, pipes, strict=True):
        child.start()
        its_end.close()
    try:
        return [own_end.recv() for own_end, _ in pipes]
    finally:
        for child in children:
            child.join()


class Beat:
    """Lets processes act at the same instants without waiting for each other. One that is late skips some."""

    def __init__(self, count: int, nanoseconds: int) -> None:
        self._first, self._count, self._nanoseconds = time.monotonic_ns() + 10**8, count, nanoseconds

    def __iter__(self) -> Iterator[int]:
        while (number := max((time.monotonic_ns() - self._first) // self._nanoseconds + 1, 0)) < self._count:
            due = self._first + number * self._nanoseconds
            while time.monotonic_ns() < due:
                pass
            yield number
