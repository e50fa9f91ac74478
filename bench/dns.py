"""`python -m bench dns`: how soon other sites follow a change, with one name and with many."""

import argparse

from tests.lab.harness.failovers import crowd, measure
from tests.lab.harness.sites import Internet


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="python -m bench dns", description=__doc__)
    parser.add_argument("--rounds", type=int, default=6)
    parser.add_argument("--names", type=int, default=1000)
    parser.add_argument("--prefixes", type=int, default=10_000)
    options = parser.parse_args(arguments)
    with Internet() as internet:
        print("one name:")
        measure(internet, options.rounds)
        crowd(internet, options.names, options.prefixes)
        print(f"{options.names} more names in each site, and {options.prefixes} more client prefixes:")
        measure(internet, options.rounds)
