"""Finds a record's owner, and asks `decide` about it."""

import re
from collections.abc import Iterable, Sequence

from msgspec import Raw

from gatekeeper.core.access.decision import Target, Verdict
from gatekeeper.core.directory.guests import is_kept_apart
from gatekeeper.core.directory.services import FARM_CALENDAR
from gatekeeper.core.errors import Forbidden, Hidden
from gatekeeper.core.owners import ledger
from gatekeeper.core.owners.answers import Row
from gatekeeper.core.owners.elsewhere import is_exempt
from gatekeeper.core.pacing import in_slices
from gatekeeper.core.policies import ids
from gatekeeper.core.policies.rules import Collection
from gatekeeper.core.wall.judge import Judge
from gatekeeper.stores.records import Action, Owner

_URN_START = re.compile(r"^urn:(?:\w+:){1,3}", re.ASCII)


class Guard:
    """For one request. It keeps what it has allowed, so that `confirm` can ask it all again."""

    def __init__(self, judge: Judge, action: Action) -> None:
        self.action = action  # the request's own
        self.judge = judge
        self.service = judge.service
        self.state = judge.catalog.state
        self.user = judge.caller().user  # now: the caller may be gone when a write's answer comes
        self.exempt = is_exempt(self.state.view, judge.caller())  # their records are noted all the same
        self._relied_on: list[tuple[Action, str]] = []
        self._parcels: list[tuple[str, bool]] = []

    def verdict(self, action: Action, owner: Owner | None) -> Verdict:
        alone = not is_kept_apart(self.state.view, self.judge.caller().user)
        if owner is None:
            return self.judge.decide(action, Target(self.service, "owned", only_tenant=alone))
        target = Target(
            self.service,
            "common" if owner.common else "owned",
            owner.tenant_id,
            only_tenant=alone,
            user_id=owner.user_id,
        )
        return self.judge.decide(action, target)

    def may_change_what_is_common(self, unless_alone: bool) -> bool:
        """It stands for all that a route may touch, where that cannot be told."""
        alone = unless_alone and not is_kept_apart(self.state.view, self.judge.caller().user)
        action = "edit" if self.action == "view" and not alone else self.action
        return self.judge.decide(action, Target(self.service, "common", only_tenant=alone)).allowed

    def owner_of(self, collection: Collection, record_id: str) -> Owner | None:
        return self.state.view.owners.get(ledger.key_of(self.service, collection, record_id))

    async def require(self, action: Action, collection: Collection, record_ids: Iterable[str | None]) -> None:
        """Someone else's record is refused in the same words as one that does not exist."""
        keys = ["" if one is None else ledger.key_of(self.service, collection, one) for one in record_ids]
        if any(key and self.state.view.owners.get(key) is None for key in keys):
            await self.state.catch_up_unless_away()  # it may have been made a moment ago, on another gateway
        for key in keys:
            self._enforce(action, key)
            self._relied_on.append((action, key))

    def _enforce(self, action: Action, key: str) -> None:
        verdict = self.verdict(action, self.state.view.owners.get(key))
        if verdict.code == "not_owned":
            raise Hidden
        verdict.enforce()

    def in_sight(self, collection: Collection, rows: Iterable[Row]) -> list[Row]:
        """Those that the caller may view. One verdict serves all of a party's records."""
        prefix, owner_of = ledger.key_of(self.service, collection, ""), self.state.view.owners.get
        verdicts: dict[str | None, bool] = {}
        kept = []
        for row in rows:
            owner = owner_of(prefix + row[0])
            party = (owner.tenant_id or owner.party) if owner else None
            if (allowed := verdicts.get(party)) is None:
                allowed = verdicts[party] = self.verdict("view", owner).allowed
            if allowed:
                kept.append(row)
        return kept

    async def visible(self, collection: Collection, rows: Sequence[Row]) -> list[Row]:
        return [row async for some in in_slices(rows) for row in self.in_sight(collection, some)]

    def sees(self, collection: Collection, record_id: str | None, record: Raw | None = None) -> bool:
        return self.verdict("view", None if record_id is None else self.owner_of(collection, record_id)).allowed

    def ids_in_sight(self, collection: Collection) -> list[str]:
        """By the stored owners, so the service may no longer have them all."""
        parties = dict.fromkeys((ledger.COMMON, ledger.party_of(self.user), self.user.id))
        return ledger.ids_of(self.state.view, self.service, collection, parties)

    def parents_in_sight(self, parent: Collection) -> list[str]:
        return self.ids_in_sight(parent)

    async def require_parcels(self, values: Iterable[object], stored: bool = False) -> None:
        """FarmCalendar's, by id or URN. `stored`: the request may leave a record that names them."""
        for value in values:
            self.judge.decide("view", Target(self.state.view.services[FARM_CALENDAR])).enforce()
            parcel_id = ids.spelled("uuid", _URN_START.sub("", value) if isinstance(value, str) else None)
            if parcel_id is None:
                raise Hidden
            await self.judge.catalog.settle_parcel(parcel_id)
            self._enforce_parcel(parcel_id, stored)
            self._parcels.append((parcel_id, stored))

    def _enforce_parcel(self, parcel_id: str, stored: bool) -> None:
        parcel = self.judge.parcel_target(self.state.view.services[FARM_CALENDAR], parcel_id)
        if parcel.service.access == "scoped" and not self.judge.decide("view", parcel).allowed:
            raise Hidden
        if hosts := self.judge.caller().hosts:  # the parcel's tenant says which services may be used on it
            self.judge.decide(self.action, Target(self.service, tenant_id=parcel.tenant_id)).enforce()
            if stored and parcel.tenant_id in hosts:
                message = "What you make here is not your host's, so it may not name a parcel of theirs."
                raise Forbidden(message, code="across_tenants")

    def confirm(self) -> None:
        """With no wait: the request has taken time, in which a right may have ended or a second tenant arrived."""
        caller = self.judge.caller()
        was_admin = self.user.platform_admin and not caller.user.platform_admin
        if was_admin or (self.exempt and not is_exempt(self.state.view, caller)):
            raise Forbidden("Your rights changed while this request was under way. Send it again.")
        for action, key in self._relied_on:
            self._enforce(action, key)
        for parcel_id, stored in self._parcels:
            self._enforce_parcel(parcel_id, stored)
