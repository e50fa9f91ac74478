"""Real WireGuard, by wireguard-go, whose device is a tun."""

import socket
import subprocess

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from tests.lab.harness.namespace import Namespace
from tests.lab.harness.waiting import wait_until

DEVICE = "wg0"


class WireGuard:
    """One host's end. Hosts with the same `identity` have the same key."""

    def __init__(self, host: Namespace, identity: int, address: str, *, port: int = 0) -> None:
        # It always puts its socket there, and the host's mounts are its own.
        host.run("mount", "-t", "tmpfs", "tmpfs", "/run")
        self._socket = host.path(f"/run/wireguard/{DEVICE}.sock")
        host.spawn("wireguard-go", "-f", DEVICE, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        wait_until(self._socket.exists, "wireguard-go listens")
        self._set(private_key=key_of(identity).private_bytes_raw().hex(), listen_port=port)
        host.ip(f"link set {DEVICE} up", f"address add {address} dev {DEVICE}")

    def add_peer(self, identity: int, address: str, endpoint: tuple[str, int] | None = None) -> None:
        peer = {"public_key": key_of(identity).public_key().public_bytes_raw().hex()}
        if endpoint:
            host, port = endpoint
            peer["endpoint"] = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
        self._set(**peer, allowed_ip=f"{address}/{128 if ':' in address else 32}")

    def _set(self, **values: object) -> None:
        with socket.socket(socket.AF_UNIX) as control:
            control.connect(str(self._socket))
            lines = "".join(f"{name}={value}\n" for name, value in values.items())
            control.sendall(f"set=1\n{lines}\n".encode())
            assert control.recv(100).startswith(b"errno=0\n")


def key_of(identity: int) -> X25519PrivateKey:
    return X25519PrivateKey.from_private_bytes(bytes([identity]) * 32)
