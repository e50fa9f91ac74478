"""Puts pods straight into etcd, since the API server would take many minutes over 50,000."""

import base64
import json
import urllib.request
import uuid
from collections.abc import Sequence

from maglev_kube.resources import Object

# etcd takes no more in one transaction.
PUTS_AT_ONCE = 128


def copy_of(template: Object, namespace: str, name: str, node: str, address: str) -> Object:
    """`template` is a running pod as the API server has stored it."""
    metadata = template["metadata"] | {"namespace": namespace, "name": name, "uid": str(uuid.uuid4())}
    del metadata["resourceVersion"]
    status = template["status"] | {"podIP": address, "podIPs": [{"ip": address}]}
    return template | {"metadata": metadata, "spec": template["spec"] | {"nodeName": node}, "status": status}


def store(etcd_url: str, pods: Sequence[Object]) -> None:
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    for first in range(0, len(pods), PUTS_AT_ONCE):
        puts = [{"requestPut": _entry(pod)} for pod in pods[first : first + PUTS_AT_ONCE]]
        opener.open(f"{etcd_url}/v3/kv/txn", json.dumps({"success": puts}).encode(), timeout=60).close()


def _entry(pod: Object) -> dict[str, str]:
    key = "/registry/pods/{namespace}/{name}".format_map(pod["metadata"])
    texts = {"key": key, "value": json.dumps(pod)}
    return {name: base64.b64encode(text.encode()).decode() for name, text in texts.items()}
