"""Explores one bound, and prints a counterexample if there is one."""

import argparse

from tests.checker.model import LIMITS, PROTOCOLS, RULES, Bound, Model, tell

parser = argparse.ArgumentParser(prog="python -m tests.checker", description=__doc__)
parser.add_argument("protocol", choices=PROTOCOLS)
parser.add_argument("--nodes", type=int, choices=(3, 4), default=3)
parser.add_argument("--changes", type=int, choices=range(4), default=1)
parser.add_argument("--faults", type=int, choices=range(5), default=1)
parser.add_argument("--without", choices=RULES + LIMITS, metavar="NAME", help="a rule or a limit to take out")
options = parser.parse_args()

bound = Bound(options.protocol, options.nodes, options.changes, options.faults)
result = Model(bound, options.without).explore(most_worlds=200_000_000)
if result.counterexample:
    raise SystemExit(tell(bound, result.counterexample, options.without))
print(f"It holds in {result.worlds:,} states. The longest search took {result.longest_search} hops.")
