"""`python -m bench NAME [options]`. docs/performance.md has the methods and the figures."""

import argparse
import importlib

BENCHMARKS = {
    "packets": ("bench.packets.main", "nanoseconds a packet in the BPF programs, beside Katran"),
    "path": ("bench.path", "HTTP through a whole lab, beside nftables DNAT"),
    "datagrams": ("bench.datagrams", "large datagrams through a lab, beside those that fit the tunnel"),
    "tables": ("bench.tables", "building tables, beside a plain C loop"),
    "ranges": ("bench.ranges", "programming a range of ports, beside a single port"),
    "migration": ("bench.migration", "moving a million flows to a larger table"),
    "dns": ("bench.dns", "failing over between three sites, with one name and with a thousand"),
    "control": ("bench.control", "the operator and the agents, against a real API server"),
}


def main() -> None:
    listing = "\n".join(f"  {name:10}{purpose}" for name, (_, purpose) in BENCHMARKS.items())
    parser = argparse.ArgumentParser(
        prog="python -m bench", epilog=listing, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("name", choices=BENCHMARKS)
    parser.add_argument("options", nargs=argparse.REMAINDER, help="see NAME --help")
    arguments = parser.parse_args()
    importlib.import_module(BENCHMARKS[arguments.name][0]).main(arguments.options)


if __name__ == "__main__":
    main()
