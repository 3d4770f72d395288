"""Reads the audit trail, and gathers the entries that requests make, to store them off their path."""

import logging
import time

import msgspec
from msgspec.structs import replace

from gatekeeper.core.directory.authority import Authority
from gatekeeper.core.directory.scopes import place_at
from gatekeeper.core.errors import Unavailable
from gatekeeper.core.memory import entries
from gatekeeper.core.memory.draft import SYSTEM, Actor
from gatekeeper.core.memory.state import State, store_away
from gatekeeper.core.memory.tenancy import guest_in, known_user, managing_tenant
from gatekeeper.core.text.expiry import DAY
from gatekeeper.stores import search
from gatekeeper.stores.interface import AuditQuery, UnavailableError
from gatekeeper.stores.records import AuditEntry, Category, Farm, Parcel, User

REFUSALS_KEPT = 10  # per source and reason between two calls of `close_floods`; the rest are counted
MAX_SOURCES = 200  # beyond these, all refusals are counted together
MAX_WAITING = 50_000  # entries held while the store is away
MAX_LOOKS = 10_000
MAX_TEXT = 300

log = logging.getLogger("gatekeeper.audit")


class Concern(msgspec.Struct, frozen=True):
    """Whose trail a request belongs in and, for a refusal, where it was aimed."""

    tenant_id: str | None  # None: for platform admins alone
    by_guest: bool = False
    scope: str = ""  # "farm:UUID" or "parcel:UUID"
    action: str = ""
    place: str = ""  # the scope in words, if all who may read the entry may know it


class _Flood(msgspec.Struct):
    actor: Actor
    concern: Concern
    seen: int = 0


class Trail:
    def __init__(self, state: State) -> None:
        self._state = state
        self._waiting: list[AuditEntry] = []
        self._floods: dict[tuple[str, str, str | None], _Flood] = {}
        self._uncounted = 0
        self._dropped = 0
        self._looks: set[tuple[str | None, str, float]] = set()

    async def read(self, actor: Actor, query: AuditQuery) -> list[AuditEntry]:
        """One page, newest first. A tenant admin gets their tenant's entries, whatever the query says."""
        authority = Authority(self._state.view, actor)
        if authority.platform:
            return await self._page(query)
        query = replace(query, tenant_id=authority.tenant_id, hide_outsiders=True)
        text = search.plain(query.text or "")
        found: list[AuditEntry] = []
        while True:
            page = await self._page(query)
            # Again, for the store cannot hide the outsider in what an older release wrote during an upgrade.
            found += (_for_tenant(authority, entry) for entry in page if text in search.inside_text(entry))
            if len(found) >= query.limit or len(page) < query.limit:
                return found[: query.limit]
            query = replace(query, before_id=page[-1].id)

    async def _page(self, query: AuditQuery) -> list[AuditEntry]:
        try:
            return await self._state.store.audit(query)
        except UnavailableError as error:
            raise store_away(error) from error

    def note_write(
        self, actor: Actor, user: User, request: str, status: int, concern: Concern | None = None, places: str = ""
    ) -> None:
        readers = Concern(concern.tenant_id, concern.by_guest) if concern else Concern(managing_tenant(user))
        self._queue(actor, "write", "proxy.write", readers, request, f"Answered {status}.{places and f' On {places}.'}")

    def note_refusal(
        self, actor: Actor, user: User | None, request: str, code: str, message: str, concern: Concern | None = None
    ) -> None:
        concern = concern or Concern(managing_tenant(user))
        source = (actor.user_id or actor.address, code, concern.tenant_id)
        flood = self._floods.get(source)
        if flood is None:
            if len(self._floods) >= MAX_SOURCES:
                self._uncounted += 1
                return
            flood = self._floods[source] = _Flood(actor, Concern(concern.tenant_id, concern.by_guest))
        flood.seen += 1
        if flood.seen <= REFUSALS_KEPT:
            detail = f"On {concern.place}: {message}" if concern.place else message
            self._queue(actor, "refusal", f"refused.{code}", concern, request, detail)

    def note_look(self, actor: Actor, tenant_id: str, place: Farm | Parcel) -> None:
        """At the list of a place's readers. One entry a day stands for all of the actor's."""
        look, view = (actor.user_id, place.id, time.time() // DAY), self._state.view
        if look not in self._looks:
            if len(self._looks) >= MAX_LOOKS:
                self._looks.clear()
            self._looks.add(look)
            by_guest = guest_in(view, tenant_id, actor.user_id) is not None
            is_known = known_user(view, tenant_id, actor.user_id or "") is not None
            concern = Concern(tenant_id if is_known else None, by_guest)
            self._queue(actor, "change", "readers.viewed", concern, f"{place.kind} {place.name or place.id}", "")

    def close_floods(self) -> None:
        """Turn what was counted into one entry for each source, and start counting anew."""
        floods, self._floods = self._floods, {}
        for (_, code, _), flood in floods.items():
            if (more := flood.seen - REFUSALS_KEPT) > 0:
                detail = f"{more} more refusals of this kind."
                self._queue(flood.actor, "refusal", f"refused.{code}", flood.concern, "", detail, more)
        if more := self._uncounted:
            self._uncounted = 0
            self._queue(
                SYSTEM, "refusal", "refused.flood", Concern(None), "", f"{more} refusals of many sources.", more
            )

    def _queue(
        self,
        actor: Actor,
        category: Category,
        event: str,
        concern: Concern,
        target: str,
        detail: str,
        count: int = 1,
    ) -> None:
        if len(self._waiting) >= MAX_WAITING:
            self._dropped += 1
            return
        self._waiting.append(
            entries.entry(
                actor,
                category,
                event,
                tenant_id=concern.tenant_id,
                by_guest=concern.by_guest,
                scope=concern.scope,
                action=concern.action,
                target=target[:MAX_TEXT],
                detail=detail[:MAX_TEXT],
                count=count,
            )
        )

    async def flush(self) -> None:
        batch, self._waiting = self._waiting, []
        if not batch:
            return
        try:
            await self._state.change(SYSTEM, lambda draft: draft.audit.extend(batch))
        except Unavailable:
            self._waiting[:0] = batch  # an entry that was stored after all is replaced, not doubled
            raise
        if self._dropped:
            log.error("%d audit entries were dropped while the store was away.", self._dropped)
            self._dropped = 0


def _for_tenant(authority: Authority, entry: AuditEntry) -> AuditEntry:
    """A tenant admin learns that someone from outside acted in the tenant, but not who, nor from where."""
    if entry.scope and not authority.covers(place_at(authority.view, entry.scope)):
        entry = replace(entry, scope="", action="")
    if entry.by_guest:
        return replace(entry, address="")
    return replace(entry, actor="(outside this tenant)", actor_id=None, address="") if entry.from_outside else entry
