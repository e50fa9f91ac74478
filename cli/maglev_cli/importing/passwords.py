"""Refers peers to a Secret, and says how to make it. No password is kept or shown."""

import re
import shlex

from maglev_cli.importing.drafts import Spec
from maglev_cli.importing.fields import Fields
from maglev_cli.importing.report import Report

# The one Secret that speakers may read without a change to the chart's values.
_SECRET = "maglev-bgp"
_USABLE = re.compile(r'(?!.*["\\])[ -~]{1,80}')


class Passwords:
    """Its methods return a peer's `passwordSecretRef`. `fields` and `key` say where the setting was read."""

    def __init__(self) -> None:
        self._peers: list[str] = []

    def written_out(self, peer: str, fields: Fields, key: str, password: str) -> Spec:
        if not _USABLE.fullmatch(password):
            fields.warn(key, 'must be changed to 1 to 80 printable ASCII characters, without " or \\')
        fields.note(key, f"is not printed: save the password in the file {_file(peer)}")
        return self._refer(peer)

    def in_secret(
        self, peer: str, fields: Fields, key: str, namespace: str, name: str, entry: str = "password"
    ) -> Spec:
        path = "{.data." + entry.replace(".", r"\.") + "}"
        get = shlex.join(["kubectl", "-n", namespace, "get", "secret", name])
        fields.note(key, f"save it: {get} -o jsonpath={shlex.quote(path)} | base64 -d > {_file(peer)}")
        return self._refer(peer)

    def explain(self, report: Report, namespace: str) -> None:
        if self._peers:
            files = (f"--from-file={peer}={peer}.password" for peer in self._peers)
            command = shlex.join(["kubectl", "-n", namespace, "create", "secret", "generic", _SECRET, *files])
            report.notes.append(f"no session with a password is tried until you make its Secret: {command}")

    def _refer(self, peer: str) -> Spec:
        self._peers.append(peer)
        return {"name": _SECRET, "key": peer}


def _file(peer: str) -> str:
    return shlex.quote(f"{peer}.password")
