"""Which cluster a command is aimed at, chosen as kubectl chooses it."""

import os
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeVar

from maglev_cli.output import CommandError

if TYPE_CHECKING:
    from maglev_cli.live.cluster import LiveCluster

SYSTEM_NAMESPACE = "maglev-system"

T = TypeVar("T")


@dataclass(frozen=True)
class ClusterChoice:
    kubeconfig: str | None
    context: str | None
    namespace: str | None
    system_namespace: str

    def run(self, work: Callable[["LiveCluster"], Awaitable[T]]) -> T:
        import asyncio

        from maglev_cli.live.cluster import LiveCluster
        from maglev_kube.api import Api, ApiError
        from maglev_kube.connection import NoCredentialsError
        from maglev_kube.kubeconfig import load_access
        from maglev_kube.proxy import BadProxyError, choose_proxy

        async def connected(api: Api) -> T:
            async with api:
                namespace = self.namespace or api.access.namespace
                return await work(LiveCluster(api, namespace, self.system_namespace))

        try:
            access = load_access(self.kubeconfig, self.context)
            proxy = choose_proxy(access.server, access.proxy_url, os.environ)
            return asyncio.run(connected(Api(access, proxy=proxy)))
        except (ApiError, NoCredentialsError, BadProxyError) as error:
            raise CommandError(str(error)) from None
