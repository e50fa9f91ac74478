"""Resolves by what one of the cluster's name servers has now."""

from http import HTTPStatus
from urllib.parse import urlencode

from pydantic import ValidationError

from maglev.base.addresses import Address
from maglev.protocol.sites import RESOLVE_PATH, STATUS_PORT
from maglev.steering.resolution import Resolution
from maglev_cli.live.cluster import LiveCluster
from maglev_cli.output import CommandError
from maglev_kube.api import ApiError
from maglev_kube.resources import Object


async def ask_name_server(cluster: LiveCluster, name: str, client: Address) -> Resolution:
    url = f"http://127.0.0.1:{STATUS_PORT}{RESOLVE_PATH}?{urlencode({'name': name, 'client': client})}"
    namespace = cluster.system_namespace
    try:
        pod = next(filter(_is_ready, await cluster.pods("dns")), None)
        if pod is None:
            raise CommandError(
                f"no name server is ready in the namespace {namespace}: see `kubectl get maglevzones`,"
                " or resolve from files with --site"
            )
        command = ("python3", "-m", "maglev_dns.ask", url)
        return Resolution.model_validate_json(
            await cluster.api.execute(namespace, pod["metadata"]["name"], "dns", command)
        )
    except ValidationError:
        raise CommandError(
            "the name server's answer cannot be read: use the `maglev` of its release"
        ) from None
    except ApiError as error:
        if error.status != HTTPStatus.FORBIDDEN:
            raise
        raise CommandError(
            f"asking a name server needs `list` on pods, and `get` and `create` on pods/exec,"
            f" in the namespace {namespace}"
        ) from None


def _is_ready(pod: Object) -> bool:
    statuses = pod.get("status", {}).get("containerStatuses", ())
    return any(each["ready"] for each in statuses) and "deletionTimestamp" not in pod["metadata"]
