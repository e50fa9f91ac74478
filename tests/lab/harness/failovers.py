"""Makes a site fail in each way, and times how soon the others follow."""

import statistics
import time
from collections.abc import Callable
from functools import partial

from maglev.protocol.sites import Offer
from maglev_kube.resources import MAGLEV_SERVICES
from tests.lab.harness.service import Service
from tests.lab.harness.sites import DOMAIN, Internet, Site, addresses_in, query
from tests.lab.harness.waiting import wait_until


def _seconds_until(internet: Internet, site: Site, began: float) -> float:
    """Until both name servers outside the first site give Europe that site."""
    wanted = (internet.www[site].vip,)
    for server in internet.sites[1:]:
        ask = partial(query, internet.europe, server.name_servers[0])
        wait_until(lambda ask=ask: addresses_in(ask()) == wanted, f"{server} gives {site}")
    return time.monotonic() - began


def _lose_last_pod(internet: Internet) -> float:
    fra, began = internet.fra, time.monotonic()
    fra.pod.ready = False
    fra.publish()
    seconds = _seconds_until(internet, internet.nyc, began)
    fra.pod.ready = True
    return seconds


def _drain(internet: Internet) -> float:
    began = time.monotonic()
    internet.fra.apply_zone(internet.zone(drained=(internet.fra,)))
    seconds = _seconds_until(internet, internet.nyc, began)
    internet.fra.apply_zone(internet.zone())
    return seconds


def _cut_off(internet: Internet) -> float:
    began = time.monotonic()
    with internet.cut_off(internet.fra):
        return _seconds_until(internet, internet.nyc, began)


EVENTS: dict[str, Callable[[Internet], float]] = {
    "a service loses its last pod": _lose_last_pod,
    "a site is drained": _drain,
    "a site is cut off": _cut_off,
}


def measure(internet: Internet, rounds: int) -> dict[str, float]:
    """Prints each event's times, and returns its worst."""
    worst = {}
    for name, event in EVENTS.items():
        times = []
        for number in range(rounds):
            # At another point of the name servers' rhythm each time.
            time.sleep(1 + number / rounds / 2)
            times.append(event(internet))
            _seconds_until(internet, internet.fra, 0)
        print(f"  {name:30} median {statistics.median(times):.2f} s, worst {max(times):.2f} s", flush=True)
        worst[name] = max(times)
    return worst


def crowd(internet: Internet, names: int, prefixes: int) -> None:
    """The first site, where the events happen, gets a service for each name.

    The others have the names added to their reports: one process cannot run three operators of that size.
    """
    fra = internet.fra
    shared = Service("crowd", *fra.vips(2), {"crowd": [fra.lab.add_pod(fra.lab.nodes[0])]}, [(80, "TCP")])
    fra.lab.services[shared.key] = shared
    fra.publish()
    for n in range(names):
        spec = {
            "backends": [{"service": shared.name}],
            "addresses": [fra.vips(1000 + n)[1]],
            "dns": {"name": f"n{n}.{DOMAIN}"},
        }
        fra.put(MAGLEV_SERVICES, {"metadata": {"namespace": "default", "name": f"n{n}"}, "spec": spec})
    for site in internet.sites[1:]:
        site.more_offers = tuple(
            Offer(
                name=f"n{n}.{DOMAIN}",
                namespace="default",
                service=f"n{n}",
                since=0,
                addresses=(site.vips(1000 + n)[1],),
                healthy=True,
            )
            for n in range(names)
        )
    internet.more_clients = [f"10.{n // 128}.{n % 128 * 2}.0/24" for n in range(prefixes)]
    internet.apply_zone()

    def has_all(site: Site) -> bool:
        return all(each.names > names and each.same_zone for each in site.zone_status.sites)

    for site in internet.sites:
        wait_until(partial(has_all, site), f"{site} has heard of every name")
