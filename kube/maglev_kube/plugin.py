"""Runs a kubeconfig's exec plug-in.

The `kubernetes` client's own runner hides the plug-in's prompts, and goes on as nobody if it fails.
"""

import json
import math
import os
import subprocess
from collections.abc import Mapping
from datetime import datetime
from typing import Any

from maglev_kube.connection import Credentials, NoCredentialsError


def from_plugin(plugin: Mapping[str, Any], cluster: Mapping[str, Any]) -> Credentials:
    """`plugin` is the user's `exec`, and `cluster` what it may be told of the cluster."""
    try:
        return _read(_run(plugin, cluster), plugin.get("apiVersion"))
    except FileNotFoundError:
        fault = f"is not installed. {' '.join(plugin.get('installHint', '').split())}".rstrip()
    except OSError as error:
        fault = f"cannot be run: {error.strerror}"
    except subprocess.CalledProcessError as error:
        fault = f"failed with status {error.returncode}"
    except NoCredentialsError as error:
        fault = str(error)
    raise NoCredentialsError(f"the kubeconfig's exec plug-in {plugin['command']} {fault}")


def _run(plugin: Mapping[str, Any], cluster: Mapping[str, Any]) -> bytes:
    mode = plugin.get("interactiveMode")
    interactive = mode != "Never" and os.isatty(0)
    if mode == "Always" and not interactive:
        raise NoCredentialsError("needs a terminal on standard input")
    spec = {"interactive": interactive} | ({"cluster": cluster} if plugin.get("provideClusterInfo") else {})
    request = {"apiVersion": plugin.get("apiVersion"), "kind": "ExecCredential", "spec": spec}
    variables = {each["name"]: each.get("value") or "" for each in plugin.get("env", ())}
    return subprocess.check_output(
        [plugin["command"], *plugin.get("args", ())],
        env={**os.environ, **variables, "KUBERNETES_EXEC_INFO": json.dumps(request)},
        stdin=None if interactive else subprocess.DEVNULL,
    )


def _read(output: bytes, api_version: str | None) -> Credentials:
    """No error quotes the output, which holds secrets."""
    try:
        answer = json.loads(output)
        version, status = answer["apiVersion"], answer["status"]
        token, until = status.get("token"), status.get("expirationTimestamp")
        pair = status.get("clientCertificateData"), status.get("clientKeyData")
        expiry = datetime.fromisoformat(until).timestamp() if until else math.inf
    except (ValueError, KeyError, TypeError, AttributeError):
        raise NoCredentialsError("printed no ExecCredential") from None
    if version != api_version:
        raise NoCredentialsError(f"answered in {version}, and not in {api_version}")
    if not all(pair) and (any(pair) or not token):
        raise NoCredentialsError("gave neither a token nor a certificate with its key")
    return Credentials(f"Bearer {token}" if token else "", "\n".join(pair) if all(pair) else "", expiry)
