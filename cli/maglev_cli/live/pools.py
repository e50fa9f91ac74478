"""`maglev pools`."""

from maglev.api.query import QuerySpec
from maglev.base.listing import first_few
from maglev_cli.live.cluster import LiveCluster
from maglev_cli.live.queries import ask_operator
from maglev_cli.output import Format, print_columns, print_document


async def show_pools(cluster: LiveCluster, output: Format) -> None:
    pools = (await ask_operator(cluster.api, cluster.namespace, QuerySpec())).pools
    if output is not Format.TEXT:
        print_document({"pools": [each.model_dump(mode="json") for each in pools]}, output)
    elif not pools:
        print(f"No pool is open to the namespace {cluster.namespace}: ask the cluster's administrator.")
    else:
        print_columns(
            ("NAME", "ADDRESSES", "AVAILABLE", "GIVEN", "ANNOUNCED BY"),
            (
                (
                    *(each.name, first_few(list(each.addresses), 3), each.available),
                    "by default" if each.auto_assign else "if named",
                    " and ".join(each.announced_by) or "static routes",
                )
                for each in pools
            ),
        )
