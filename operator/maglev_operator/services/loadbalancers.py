"""Gives each Service of type LoadBalancer that is ours a MaglevService, and its status the result."""

import json
import time

from maglev.api.service import ServiceSpec
from maglev.api.status import Condition, ConditionType
from maglev.base.addresses import canonical, family_of
from maglev.base.problems import Problem, Refused
from maglev.planner.foreign import CLEANUP_FINALIZER
from maglev.planner.loadbalancer import (
    HELD_ANNOTATION,
    current_addresses,
    interface_of,
    is_hidden_from_kube_proxy,
    is_ours,
    kube_proxy_admits_more,
    remarks_on,
    setting_for,
    source_lists_of,
    spec_of,
    why_left_alone,
)
from maglev_kube.api import Api, ApiError
from maglev_kube.resources import MAGLEV_SERVICES, SERVICES, Object, key_of
from maglev_operator.publish.addressbook import AddressBook
from maglev_operator.publish.publisher import RETRY_REFUSED_SECONDS
from maglev_operator.publish.writer import NOT_PUBLISHED
from maglev_operator.runtime.events import Recorder
from maglev_operator.runtime.held import held_addresses_patch, noted_addresses
from maglev_operator.runtime.ownership import (
    RESTORE_SECONDS,
    age_seconds,
    controller_of,
    is_gone,
    is_managed,
    owned_metadata,
)
from maglev_operator.runtime.workqueue import WorkQueue
from maglev_operator.settings import OperatorSettings
from maglev_operator.status import conditions
from maglev_operator.watch.cluster import WatchedCluster
from maglev_operator.watch.objects import WatchedService, parse_spec

# Repeats the MaglevService's Ready condition on the Service.
READY_CONDITION = "maglev.lb/Ready"
WORKERS = 4
# While MetalLB's controller runs, it undoes `ipMode: Proxy` as fast as that is written.
HIDE_AGAIN_SECONDS = 5


class LoadBalancers:
    def __init__(
        self,
        api: Api,
        settings: OperatorSettings,
        cluster: WatchedCluster,
        book: AddressBook,
        recorder: Recorder,
    ) -> None:
        self._api = api
        self._is_default = settings.default_load_balancer
        self._services = cluster.services
        self._owned = cluster.maglev_services
        self._book = book
        self._recorder = recorder
        # Each MaglevService as it last agreed with its Service. Any other spec is somebody's edit.
        self._agreed: dict[str, WatchedService] = {}
        self._hidden_at: dict[str, float] = {}
        self._queue = WorkQueue("load_balancer", self._reconcile, workers=WORKERS)

    async def run(self) -> None:
        self._book.on_pools.append(self._note_pools)
        for key, service in self._services.items.items():
            self._note_service(key, None, service)
        for key in self._owned.items:
            self._wake(key)
        with self._services.subscribed(self._note_service), self._owned.subscribed(self._wake):
            await self._queue.run()

    def _note_service(self, key: str, old: Object | None, new: Object | None) -> None:
        before, cause = (each and why_left_alone(each, default_class=self._is_default) for each in (old, new))
        if new and isinstance(cause, Problem) and cause != before:
            self._warn(new, cause)
        self._wake(key)

    def _note_pools(self) -> None:
        for key, service in self._services.items.items():
            if interface_of(service):
                self._wake(key)

    def _wake(self, key: str, *_: object) -> None:
        service, owned = self._services.items.get(key), self._owned.items.get(key)
        if owned is None:
            self._agreed.pop(key, None)
        if service is None:
            self._hidden_at.pop(key, None)
        if (owned and (owned.owner_uid or owned.is_managed)) or (
            service and (self._is_ours(service) or _our_condition(service))
        ):
            self._queue.add(key)

    def _is_ours(self, service: Object) -> bool:
        # A Service that we made for clients inside the cluster has our class, and a MaglevService already.
        is_in_cluster = controller_of(service, MAGLEV_SERVICES) or is_managed(service)
        return is_ours(service, default_class=self._is_default) and not is_in_cluster

    async def _reconcile(self, key: str) -> None:
        service, owned = self._services.items.get(key), self._owned.items.get(key)
        if service and self._is_held_by_finalizer(service):
            await self._remove_finalizer(service)
            return
        uid = service["metadata"]["uid"] if service else None
        # A restore may bring what we made before its owner, and without the reference to it.
        is_orphan = owned and owned.is_managed and owned.owner_uid is None and service is None
        if owned and is_orphan and (left := RESTORE_SECONDS - age_seconds(owned.created)) > 0:
            self._queue.add_after(key, left)
        elif owned and (is_orphan or owned.owner_uid not in (None, uid)):
            if await is_gone(self._api, SERVICES, key, owned.owner_uid):
                await self._api.delete(MAGLEV_SERVICES, owned.namespace, owned.name, owned.uid)
        elif service and self._is_ours(service):
            await self._serve(service, owned)
        elif service:
            await self._let_go(service, owned if owned and (owned.owner_uid or owned.is_managed) else None)

    def _is_held_by_finalizer(self, service: Object) -> bool:
        """The balancer that we took it from may be gone. One that is not would put its finalizer back."""
        metadata = service["metadata"]
        is_ending = "deletionTimestamp" in metadata or service["spec"].get("type") != "LoadBalancer"
        is_adopted = self._is_ours(service) or _our_condition(service) is not None
        return is_ending and is_adopted and CLEANUP_FINALIZER in metadata.get("finalizers", ())

    async def _remove_finalizer(self, service: Object) -> None:
        metadata = {name: service["metadata"][name] for name in ("namespace", "name", "resourceVersion")}
        metadata["finalizers"] = [
            each for each in service["metadata"]["finalizers"] if each != CLEANUP_FINALIZER
        ]
        # Through the status, as cloud providers do it, which needs no right to change a Service.
        await self._api.patch(SERVICES, {"metadata": metadata}, "status")

    async def _serve(self, service: Object, owned: WatchedService | None) -> None:
        refused = None
        try:
            if owned and not (owned.owner_uid or owned.is_managed):
                owned = None
                raise Refused(
                    Problem("NameTaken", "a MaglevService of this name exists: delete or rename it")
                )
            spec = _keeping_address(spec_of(service, self._book.allocator.pools), service, owned)
            if owned is None or not owned.owner_uid or parse_spec(owned.spec) != spec:
                await self._write_owned(service, owned, spec)
                if owned:
                    self._tell_of_undone_edit(owned)
                return
            self._agreed[owned.key] = owned
        except Refused as refusal:
            lists = source_lists_of(service)
            refused = conditions.accepted(
                refusal.problems,
                has_fallback=owned is not None,
                limits_sources=bool(lists.allowed or lists.denied),
            )

        addresses, ready = current_addresses(service), refused
        if owned and owned.status.observed_generation == owned.generation:
            ready = refused or conditions.find(owned.status.conditions, ConditionType.READY)
            programmed = conditions.find(owned.status.conditions, ConditionType.PROGRAMMED)
            # Those who wait for the address use it at once, so it is shown when the nodes have it.
            if owned.status.addresses and not (programmed and programmed.reason == "Pending"):
                addresses = owned.status.addresses
        if ready:
            ready = refused or self._remarked(service, ready)
            hidden = bool(addresses) and self._is_to_be_hidden(service, owned, is_refused=bool(refused))
            await self._write_status(service, addresses, ready, hidden=hidden)
            if hidden and not is_hidden_from_kube_proxy(service):
                self._hidden_at[key_of(service)] = time.monotonic()

    def _is_to_be_hidden(self, service: Object, owned: WatchedService | None, *, is_refused: bool) -> bool:
        """Clients inside the cluster then go by a Service of ours, with the ranges that the nodes have."""
        key, is_needed = key_of(service), kube_proxy_admits_more(service)
        if is_hidden_from_kube_proxy(service):
            return is_needed or is_refused
        # Until we hold an adopted address, the other balancer serves it, by kube-proxy or its replacement.
        is_held = service["spec"].get("loadBalancerClass") or (owned and owned.status.addresses)
        if not (is_needed and is_held):
            self._hidden_at.pop(key, None)
            return False
        if (
            key in self._hidden_at
            and (left := self._hidden_at[key] + HIDE_AGAIN_SECONDS - time.monotonic()) > 0
        ):
            self._queue.add_after(key, left)
            return False
        return True

    def _remarked(self, service: Object, ready: Condition) -> Condition:
        """Each remark on the Service is in its condition for as long as it holds, and in one Event."""
        remarks = list(remarks_on(service))
        for remark in remarks:
            if str(remark) not in getattr(_our_condition(service), "message", ""):
                self._warn(service, remark)
        return ready.model_copy(
            update={"message": "; ".join(filter(None, (ready.message, *map(str, remarks))))}
        )

    def _warn(self, service: Object, problem: Problem) -> None:
        uid = service["metadata"]["uid"]
        self._recorder.record(SERVICES, key_of(service), uid, problem.reason, str(problem), warning=True)

    def _tell_of_undone_edit(self, edited: WatchedService) -> None:
        agreed = self._agreed.pop(edited.key, None)
        if agreed is None or agreed.uid != edited.uid or agreed.spec == edited.spec:
            return
        before, after = json.loads(agreed.spec), json.loads(edited.spec)
        fields = sorted(name for name in before.keys() | after.keys() if before.get(name) != after.get(name))
        settings = " and ".join(map(setting_for, fields))
        message = (
            f"The edit was undone, as the Service {edited.name} owns this: set {settings} on the Service"
        )
        self._recorder.record(MAGLEV_SERVICES, edited.key, edited.uid, "EditUndone", message, warning=True)

    async def _write_owned(self, service: Object, owned: WatchedService | None, spec: ServiceSpec) -> None:
        metadata = owned_metadata(SERVICES, key_of(service), service["metadata"]["uid"])
        if held := (owned.noted_addresses if owned else ()) or noted_addresses(service):
            metadata["annotations"] = {HELD_ANNOTATION: ",".join(held)}
        obj = {"metadata": metadata, "spec": spec.model_dump(mode="json", exclude_none=True)}
        try:
            if owned is None:
                self._owned.note_write(await self._api.create(MAGLEV_SERVICES, obj))
            else:
                metadata["resourceVersion"] = owned.version
                self._owned.note_write(await self._api.replace(MAGLEV_SERVICES, obj))
        except ApiError as error:
            if error.is_rejection:
                self._queue.add_after(key_of(service), RETRY_REFUSED_SECONDS)
                raise Refused(Problem(NOT_PUBLISHED, f"its MaglevService was refused: {error}")) from None
            raise

    async def _let_go(self, service: Object, owned: WatchedService | None) -> None:
        if _our_condition(service):
            # Addresses that another load balancer has written meanwhile stay.
            given = {*noted_addresses(service), *(owned.status.addresses if owned else ())}
            await self._write_status(
                service, tuple(a for a in current_addresses(service) if a not in given), None
            )
        if owned:
            await self._api.delete(MAGLEV_SERVICES, owned.namespace, owned.name, owned.uid)

    async def _write_status(
        self, service: Object, addresses: tuple[str, ...], ready: Condition | None, *, hidden: bool = False
    ) -> None:
        """`hidden` keeps kube-proxy from serving the addresses by this Service."""
        before = _our_condition(service)
        if ready:
            generation = service["metadata"].get("generation", 0)
            renamed = ready.model_copy(update={"type": READY_CONDITION})
            (ready,) = conditions.stamped([renamed], [before] if before else [], generation)
        key, uid = key_of(service), service["metadata"]["uid"]
        # Through the status, which takes annotations too: the operator may have no right to change a Service.
        if (noted := addresses if ready else ()) != noted_addresses(service) and (noted or not ready):
            service = await self._api.patch(SERVICES, held_addresses_patch(key, uid, noted), "status")
            self._services.note_write(service)
        is_moved = addresses != current_addresses(service)
        # Once we let go, the mode of the addresses that stay is another load balancer's business.
        changes_mode = ready is not None and hidden != is_hidden_from_kube_proxy(service)
        if ready == before and not (is_moved or changes_mode):
            return
        others = [c for c in service["status"].get("conditions") or () if c["type"] != READY_CONDITION]
        status: Object = {"conditions": others + ([ready.model_dump(mode="json")] if ready else [])}
        if is_moved or changes_mode:
            mode = "Proxy" if hidden else "VIP"
            status["loadBalancer"] = {"ingress": [{"ip": address, "ipMode": mode} for address in addresses]}
        metadata = {name: service["metadata"][name] for name in ("namespace", "name", "resourceVersion")}
        patch = {"metadata": metadata, "status": status}
        self._services.note_write(await self._api.patch(SERVICES, patch, "status"))

        if addresses and is_moved:
            self._recorder.record(SERVICES, key, uid, "AddressAssigned", f"Holds {', '.join(addresses)}")
        is_news = ready and ready.reason != "Pending" and (before is None or before.reason != ready.reason)
        if ready and is_news and ready.status != "True":
            self._recorder.record(SERVICES, key, uid, ready.reason, ready.message, warning=True)


def _our_condition(service: Object) -> Condition | None:
    listed = service["status"].get("conditions") or ()
    return next((Condition.model_validate(c) for c in listed if c["type"] == READY_CONDITION), None)


def _keeping_address(spec: ServiceSpec, service: Object, owned: WatchedService | None) -> ServiceSpec:
    """An adopted Service asks for the address that it has, until it names another address or pool."""
    before = parse_spec(owned.spec) if owned else None
    was_kept = isinstance(before, ServiceSpec) and before.addresses and before.pool == spec.pool
    if spec.addresses or (owned and not was_kept):
        return spec
    held = map(canonical, current_addresses(service))
    addresses = tuple(a for a in held if not spec.ip_families or family_of(a) in spec.ip_families)
    return spec.model_copy(update={"addresses": addresses})
