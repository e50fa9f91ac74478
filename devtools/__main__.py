"""`python -m devtools` installs everything that the tests need; `python -m devtools helm` prints a path."""

import sys

from devtools import apt, tools
from devtools.process import CommandError

SYSTEM_PACKAGES = (
    "bind9-dnsutils",
    "bird2",
    "conntrack",
    "cpio",
    "ethtool",
    "git",
    "iproute2",
    "iptables",
    "iputils-ping",
    "kmod",
    "libbpf1",
    "nftables",
    "procps",
    "python3-bpfcc",
    "qemu-system-x86",
    "socat",
    "tshark",
    "wireguard-go",
)


def main(programs: list[str]) -> None:
    if programs:
        print(*map(tools.path, programs), sep="\n")
        return
    if apt.available():
        apt.install(SYSTEM_PACKAGES)
    else:
        print("This machine has no apt. Install the equivalents of:", *SYSTEM_PACKAGES, file=sys.stderr)
    tools.install_all()


if __name__ == "__main__":
    try:
        main(sys.argv[1:])
    except (CommandError, tools.MissingToolError) as error:
        sys.exit(str(error))
