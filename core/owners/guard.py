"""Finds a record's owner, and asks `decide` about it."""

import re
from collections.abc import Callable, Iterable
from functools import partial

from msgspec import Raw
from msgspec.structs import replace

from gatekeeper.core.access.callers import Caller
from gatekeeper.core.access.decision import Sort, Target, Verdict
from gatekeeper.core.access.trace import home_of
from gatekeeper.core.directory.services import FARM_CALENDAR
from gatekeeper.core.errors import Forbidden, Hidden
from gatekeeper.core.memory.owners import Holdings
from gatekeeper.core.owners import ledger, targets
from gatekeeper.core.owners.ids import fingerprints
from gatekeeper.core.owners.reads.answers import Row
from gatekeeper.core.policies import ids
from gatekeeper.core.policies.rules import Collection
from gatekeeper.core.wall.judge import Judge
from gatekeeper.core.wall.placing import NOBODY, place_in, tenant_of
from gatekeeper.stores.records import Action, Farm, Owner, Parcel

_URN_START = re.compile(r"^urn:(?:\w+:){1,3}", re.ASCII)


class Guard:
    """For one request. It keeps what it has allowed, so that `confirm` can ask it all again."""

    def __init__(self, judge: Judge, action: Action) -> None:
        self.action = action  # the request's own
        self.judge = judge
        self.service = judge.service
        self.state = judge.catalog.state
        self.user = judge.caller().user  # now: the caller may be gone when a write's answer comes
        self.exempt = targets.sees_everything(self.state.view, judge.caller(), self.service)  # but is noted as maker
        self._relied_on: list[tuple[Action, str]] = []
        self._allowed: dict[tuple[Action, str], tuple[Caller, int, int]] = {}  # with all that the verdict rests on
        self._parcels: list[tuple[str, bool]] = []
        self._new: list[Callable[[], None]] = []
        self._unfit: set[tuple[str, int | None]] = set()  # owners, with their fingerprints, of what is another record

    # Verdicts

    def verdict(self, action: Action, owner: Owner | None, is_named: bool = False) -> Verdict:
        """`is_named`: by the request, whose answer is then taken to show the record."""
        view, service = self.state.view, self.service
        if owner is not None and owner.party != ledger.NOBODY and not (owner.common and action != "view"):
            target = targets.target_of(view, service, owner)
        else:
            target = self._unowned(is_common=owner is not None and owner.common)
        verdict = self.judge.decide(action, replace(target, only_tenant=True) if self.exempt else target)
        if is_named and verdict.allowed:
            self.judge.note_shown_at(target)
        return verdict

    def reaches(self, owner: Owner | None) -> bool:
        """Whether a name may mean this record. A key or a role may allow the request's action, and not `view`."""
        return self.verdict("view", owner).allowed or self.verdict(self.action, owner).allowed

    def _unowned(self, is_common: bool) -> Target:
        """With just one tenant, it is left to whoever has a right on all of that tenant."""
        view, caller = self.state.view, self.judge.caller()
        if caller.user.tenant_id in caller.apart and targets.is_alone(view, caller.user, self.service):
            sort: Sort = "reference" if is_common else "farm"
            return Target(self.service, "owned", caller.user.tenant_id, sort=sort, maker_id=NOBODY)
        return Target(self.service, "common" if is_common else "owned")

    def may_change_what_is_common(self, unless_alone: bool) -> bool:
        """It stands for all that a route may touch, where that cannot be told."""
        action = "edit" if self.action == "view" else self.action
        if unless_alone:
            return self.exempt or self.verdict(action, Owner(id="", common=True)).allowed
        return self.judge.decide(action, Target(self.service, "common")).allowed

    # Owners

    def holdings(self, collection: Collection) -> Holdings:
        return self.state.view.holdings.of(ledger.key_of(self.service, collection))

    def owner_of(self, collection: Collection, record_id: str) -> Owner | None:
        return self._owner(ledger.key_of(self.service, collection, record_id))

    def _owner(self, key: str) -> Owner | None:
        owner = self.state.view.owners.get(key)
        return None if owner is None or (key, owner.fingerprint) in self._unfit else owner

    def has_fingerprint(self, collection: Collection, record_id: str) -> bool:
        holding = self.holdings(collection).by_record.get(record_id)
        return holding is not None and fingerprints.is_current(collection, holding.fingerprint(record_id))

    def matches(self, collection: Collection, record_id: str, record: Raw, is_partial: bool = False) -> bool:
        """Whether this is the record that its owner was noted for."""
        holding = self.holdings(collection).by_record.get(record_id) if collection.fingerprint else None
        if holding is None:
            return True
        if fingerprints.is_current(collection, noted := holding.fingerprint(record_id)):
            found = fingerprints.of(collection, record, needs_all=is_partial)
            return found == noted or (found is None and is_partial)
        return not ledger.has_lapsed(self.state.view, self.service, collection, noted)

    def compare(self, collection: Collection, record_id: str, record: Raw, is_partial: bool = False) -> None:
        """A record that does not match has no owner from here on."""
        if not self.matches(collection, record_id, record, is_partial):
            noted = self.holdings(collection).by_record[record_id].fingerprint(record_id)
            self._unfit.add((ledger.key_of(self.service, collection, record_id), noted))

    def parties(self, collection: Collection) -> list[str]:
        """All whose records the caller might see."""
        if self.exempt:
            return list(self.holdings(collection).by_party)
        return [*dict.fromkeys((ledger.COMMON, ledger.party_of(self.user), self.user.id, *self.judge.caller().hosts))]

    # Records that a request names

    async def require(self, action: Action, collection: Collection, record_ids: Iterable[str | None]) -> None:
        """Someone else's record is refused in the same words as one that does not exist."""
        prefix, known = ledger.key_of(self.service, collection, ""), self.holdings(collection).by_record
        keys = ["" if one is None else prefix + one for one in record_ids]
        if any(key and key[len(prefix) :] not in known for key in keys):
            await self.state.catch_up_unless_away()  # it may have been made a moment ago, on another gateway
        for key in keys:
            self._enforce(action, key)
            self._relied_on.append((action, key))

    def _enforce(self, action: Action, key: str) -> None:
        now, before = (self.judge.caller(), self.state.updates, len(self._unfit)), self._allowed.get((action, key))
        if before is None or before[0] is not now[0] or before[1:] != now[1:]:
            _enforce(self.verdict(action, self._owner(key), is_named=True))
            self._allowed[action, key] = now

    def _named(self) -> list[Owner]:
        return [owner for _, key in self._relied_on if (owner := self._owner(key))]

    def tenants_named(self) -> set[str]:
        parcels = (tenant_of(self.state.view, parcel) for parcel in self.parcels_named())
        return set(filter(None, (*(owner.tenant_id for owner in self._named()), *parcels)))

    def names_the_callers_own(self) -> bool:
        return any(owner.user_id == self.user.id for owner in self._named())

    def parcels_named(self) -> list[Parcel]:
        return list(filter(None, map(self.state.view.parcels.get, dict(self._parcels))))

    def require_place(self, place: Farm | Parcel) -> None:
        self._rely(lambda: _enforce(self.judge.decide("add", targets.at_place(self.state.view, self.service, place))))

    def require_new(self, collections: Iterable[Collection], owner: Owner) -> None:
        """The service must be open to the caller in the tenant that gets the record."""
        for made in (ledger.like(owner, ledger.key_of(self.service, one, ""), one) for one in collections):
            self._rely(partial(self._enforce_new, made))

    def _enforce_new(self, owner: Owner) -> None:
        verdict = self.verdict(self.action, owner)
        if verdict.code != "not_owned" or owner.tenant_id not in self.judge.caller().apart:
            verdict.enforce()

    def _rely(self, check: Callable[[], None]) -> None:
        check()
        self._new.append(check)

    # Records that an answer shows

    def in_sight(self, collection: Collection, rows: Iterable[Row]) -> list[Row]:
        """Those whose stored owners let the caller view them. One verdict serves all that are alike."""
        holding_of, rows = self.holdings(collection).by_record.get, list(rows)
        holdings = [holding_of(row[0]) for row in rows]
        allowed = {one: self.verdict("view", one.owner if one else None).allowed for one in dict.fromkeys(holdings)}
        return [row for row, holding in zip(rows, holdings, strict=True) if allowed[holding]]

    def sees(self, collection: Collection, record_id: str | None, record: Raw | None = None) -> bool:
        """`record` is as another one embeds it, and so may lack some fields."""
        if record_id is not None and record is not None:
            self.compare(collection, record_id, record, is_partial=True)
        return self.verdict("view", None if record_id is None else self.owner_of(collection, record_id)).allowed

    def shows(self, collection: Collection, record_id: str | None, record: Raw | None = None) -> bool:
        """As `sees`, for a record that the answer then holds."""
        if allowed := self.sees(collection, record_id, record):
            self.note_listed(collection, [record_id or ""])
        return allowed

    def note_listed(self, collection: Collection, record_ids: Iterable[str]) -> None:
        holdings = set(map(self.holdings(collection).by_record.get, record_ids))
        self.note_shown(holding.owner for holding in holdings if holding)

    def note_shown(self, owners: Iterable[Owner | None]) -> None:
        view = self.state.view
        places = (place_in(view, one.tenant_id or "", one.place) for one in owners if one and one.place)
        self.judge.note_shown(home_of(view, place) for place in places if place)

    def note_parcels(self, values: Iterable[object]) -> None:
        parcels = (self.state.view.parcels.get(_parcel_id(value)) for value in values)
        self.judge.note_shown(home_of(self.state.view, parcel) for parcel in parcels if parcel)

    def ids_in_sight(self, collection: Collection) -> list[str]:
        """By the stored owners, so the service may no longer have them all."""
        by_party = self.holdings(collection).by_party
        holdings = (holding for party in self.parties(collection) for holding in by_party.get(party, {}).values())
        return [one for holding in holdings if self.verdict("view", holding.owner).allowed for one in holding.records]

    def parents_in_sight(self, parent: Collection) -> list[str]:
        return self.ids_in_sight(parent)

    # FarmCalendar's parcels

    async def require_parcels(self, values: Iterable[object], stored: bool = False) -> None:
        """By id or URN. `stored`: the request may leave a record of the caller's own tenant that names them."""
        for value in values:
            self.judge.decide("view", Target(self.state.view.services[FARM_CALENDAR])).enforce()
            if (parcel_id := _parcel_id(value)) is None:
                raise Hidden
            await self.judge.catalog.settle_parcel(parcel_id, ledger.party_of(self.user))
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
        if was_admin or (self.exempt and not targets.sees_everything(self.state.view, caller, self.service)):
            raise Forbidden("Your rights changed while this request was under way. Send it again.")
        for action, key in self._relied_on:
            self._enforce(action, key)
        for parcel_id, stored in self._parcels:
            self._enforce_parcel(parcel_id, stored)
        for check in self._new:
            check()


def _parcel_id(value: object) -> str | None:
    return ids.spelled("uuid", _URN_START.sub("", value) if isinstance(value, str) else None)


def _enforce(verdict: Verdict) -> None:
    if verdict.code == "not_owned":
        raise Hidden
    verdict.enforce()
