"""Asks `decide` for one request, and tells `explain` and the audit trail what it said."""

from collections.abc import Callable, Iterable
from typing import Protocol

from gatekeeper.core.access.callers import Caller
from gatekeeper.core.access.decision import Target, Verdict, decide
from gatekeeper.core.access.sight import Home
from gatekeeper.core.access.trace import Trace
from gatekeeper.core.memory.state import State
from gatekeeper.stores.records import Action, Service

Finding = tuple[Action, Target, Verdict]


class Places(Protocol):
    """Keeps the farms and parcels in the view."""

    state: State

    async def settle_parcel(self, parcel_id: str, party: str = "") -> None:
        """Look it up, if the view lacks it. Parties take turns."""


class Judge:
    """`caller` is asked anew for each verdict, so rights that end meanwhile do not count."""

    def __init__(self, catalog: Places, service: Service, caller: Callable[[], Caller]) -> None:
        self.catalog = catalog
        self.service = service
        self.caller = caller
        self.findings: list[Finding] | None = None  # `explain` sets a list here, to follow along
        self.trace: Trace | None = None  # and the proxy this, for the audit trail
        self._view = catalog.state.view

    def decide(self, action: Action, target: Target) -> Verdict:
        verdict = decide(self.caller(), action, target)
        if self.findings is not None:
            self.findings.append((action, target, verdict))
        if self.trace is not None:
            self.trace.note(action, target, verdict)
        return verdict

    def note_shown(self, homes: Iterable[Home]) -> None:
        """For the list of a farm's readers. `homes` is gone through only if that is kept."""
        if self.trace is not None and self.trace.shown is not None:
            self.trace.shown.update(homes)

    def note_shown_at(self, target: Target) -> None:
        if target.farm_id and self.trace is not None and self.trace.shown is not None:
            self.trace.shown.add(Home(target.tenant_id, target.farm_id, target.parcel_id))

    def parcel_target(self, service: Service, parcel_id: str) -> Target:
        parcel = self._view.parcels.get(parcel_id)
        farm_id = parcel.farm_id if parcel and not parcel.gone else None
        return Target(service, "parcel", self.owner_of_farm(farm_id), farm_id, parcel_id)

    def owner_of_farm(self, farm_id: str | None) -> str | None:
        farm = self._view.farms.get(farm_id)
        return farm.tenant_id if farm and not farm.gone else None
