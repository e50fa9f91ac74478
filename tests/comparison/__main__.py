"""`python -m tests.comparison 7 20-29` runs those seeds, and prints each result. It needs root."""

import argparse
import sys
import time
from collections import Counter
from contextlib import ExitStack

from tests.comparison.case import Case
from tests.comparison.cluster import ControlPlane
from tests.comparison.verdict import compare


def seeds(text: str) -> range:
    first, _, last = text.partition("-")
    return range(int(first), int(last or first) + 1)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m tests.comparison", description=__doc__)
    parser.add_argument("seeds", type=seeds, nargs="+")
    parser.add_argument("--shrink", action="store_true", help="reduce each fault to the least that has one")
    arguments, verdicts = parser.parse_args(), Counter[str]()
    with ExitStack() as stack:
        control = ControlPlane(stack)
        for seed in (seed for each in arguments.seeds for seed in each):
            began = time.monotonic()
            result = compare(control, Case.from_seed(seed))
            verdicts[result.verdict] += 1
            print(f"seed {seed}, {time.monotonic() - began:.0f} s, {result}\n", flush=True)
            if arguments.shrink and result.verdict == "fault":
                least = result.case.shrunk(lambda case: compare(control, case).verdict == "fault")
                print(f"seed {seed}, shrunk, {compare(control, least)}\n", flush=True)
    print(", ".join(f"{count} {verdict}" for verdict, count in verdicts.most_common()))
    return int("fault" in verdicts)


if __name__ == "__main__":
    sys.exit(main())
