"""All that the gateway holds on a person, as one JSON document that is made piece by piece."""

import asyncio
import time
from collections.abc import AsyncGenerator, AsyncIterator
from typing import Any

import msgspec

from gatekeeper.core.access.callers import Caller
from gatekeeper.core.directory.authority import is_offered
from gatekeeper.core.errors import Forbidden, Throttled
from gatekeeper.core.gateway import Gateway
from gatekeeper.core.languages import Text
from gatekeeper.core.leaving import holdings
from gatekeeper.core.leaving.history import Account, History, pages
from gatekeeper.core.leaving.person import ABOUT_MAIL, Person, names_of
from gatekeeper.core.memory import entries
from gatekeeper.core.memory.draft import Actor
from gatekeeper.core.memory.tenancy import managing_tenant
from gatekeeper.core.sharing.readers import as_dates, days_of
from gatekeeper.core.text import expiry
from gatekeeper.stores.records import AuditEntry, Grant, Owner, Ownership, Reading, Record, Share, User
from gatekeeper.stores.search import plain

PIECE_BYTES = 64 * 1024
_TIMES = ("_at", "_since", "_until")

Fields = dict[str, Any]

_under_way: set[str] = set()  # by user: each searches the whole trail


async def export(gateway: Gateway, actor: Actor, caller: Caller) -> AsyncGenerator[bytes, None]:
    """What can be refused is refused before the first piece."""
    if caller.key:
        raise Forbidden("An API key cannot export its owner's data. Sign in with a password.", code="key_limit")
    if caller.user.id in _under_way:
        raise Throttled(5, Text("Your data is being downloaded already."))
    _under_way.add(caller.user.id)
    try:
        async for piece in _pieces(gateway, actor, caller):
            yield piece
    finally:
        _under_way.remove(caller.user.id)


async def _pieces(gateway: Gateway, actor: Actor, caller: Caller) -> AsyncIterator[bytes]:
    await gateway.state.change(actor, entries.about_user, "change", "user.exported", caller.user)
    await gateway.trail.flush()
    history = await History.read(gateway.state)
    account = history.of(caller.user.id)
    if account is None:
        raise Forbidden("This account has been deleted.")
    own = (caller.user.tenant_id, *caller.hosts)
    person = Person(caller.user.id, await asyncio.to_thread(names_of, history, account, own))
    piece = bytearray(b'{"exported_at": %b' % msgspec.json.encode(expiry.written(time.time())))
    for title, items in _Export(gateway, caller, person, account).sections():
        piece += b',\n"%b": [' % title.encode()
        separator = b"\n  "
        async for item in items:
            piece += separator + msgspec.json.format(msgspec.json.encode(item), indent=0)
            separator = b",\n  "
            if len(piece) > PIECE_BYTES:
                yield bytes(piece)
                piece.clear()
        piece += b"]"
    yield bytes(piece + b"}\n")


class _Export:
    def __init__(self, gateway: Gateway, caller: Caller, person: Person, account: Account) -> None:
        self._state, self._view = gateway.state, gateway.state.view
        self._user, self._person, self._account = caller.user, person, account
        user = caller.user
        # An admin can sign in as their user, and must learn nothing of hosts or former tenants by that.
        was_held = managing_tenant(user) is not None and user.admin_access is not False and not user.confirmed_at
        self._in_doubt = caller.maybe_admin or was_held
        hosts = () if caller.maybe_admin else caller.hosts
        self._open = {managing_tenant(user), *hosts, *(() if self._in_doubt else (None, user.tenant_id))}

    def sections(self) -> list[tuple[str, AsyncIterator[Fields]]]:
        stored = [(personal.title, self._records(kind)) for kind, personal in holdings.PERSONAL.items()]
        return [*stored, ("audit_trail", self._trail())]

    async def _records(self, record_type: type[Record]) -> AsyncIterator[Fields]:
        async for record in holdings.held(self._view, record_type, self._user.id):
            if isinstance(record, User) or not self._in_doubt or self._is_open(record):
                yield self._shown(record)
        for group_id in self._user.group_ids if record_type is Grant else ():
            for grant in self._view.grants.where(group_id=group_id):
                yield self._shown(grant)

    def _is_open(self, record: Record) -> bool:
        """What is the user's own may be about a host, and so may a service that their tenant is not offered."""
        service = self._view.services.get(getattr(record, "service_id", None))
        if service and not any(is_offered(service, one) for one in self._open):
            return False
        if isinstance(record, Owner | Ownership) and not record.tenant_id:
            return False
        return getattr(record, "tenant_id", managing_tenant(self._user)) in self._open

    def _shown(self, record: Record) -> Fields:
        view, shown = self._view, Fields()
        for name in holdings.PERSONAL[type(record)].shown.split():
            value = getattr(record, name)
            shown[name] = expiry.written(value or None) if name.endswith(_TIMES) else value
        if "times" in shown:
            shown["times"] = list(map(expiry.written, shown["times"]))
        if tenant := view.tenants.get(shown.get("tenant_id")):
            shown["tenant"] = tenant.name
        if service := view.services.get(shown.get("service_id")):
            shown["service"] = service.name
        if isinstance(record, User):
            shown["groups"] = [entries.describe(view, view.groups.get(one)) for one in record.group_ids]
            if self._in_doubt:
                del shown["was_guest"], shown["confirmed_at"]
        elif isinstance(record, Share):
            shown["by_you"] = record.sharer_id == self._user.id
        elif isinstance(record, Reading):
            shown["days"] = as_dates(days_of(record))
        elif isinstance(record, Owner):
            shown["id"] = entries.describe(view, record)
        elif isinstance(record, Grant) and record.tenant_id in self._open:
            shown["description"] = entries.describe(view, record)
        return shown

    async def _trail(self) -> AsyncIterator[Fields]:
        """Name by name, each newest first: the store finds those without reading the whole trail."""
        periods, done = self._account.periods, list[str]()
        for name in dict.fromkeys(plain(one) for period in periods for one in (period.username, period.email) if one):
            if any(earlier in name for earlier in done):
                continue
            async for page in pages(self._state, name):
                for entry in page:
                    is_new = not any(earlier in plain(entry.search_text()) for earlier in done)
                    if is_new and (shown := self._entry(entry)):
                        yield shown
            done.append(name)

    def _entry(self, entry: AuditEntry) -> Fields | None:
        """Without who else took part, and without what the person did to others."""
        person, is_open = self._person, entry.tenant_id in self._open
        is_mail = is_open and entry.event.startswith(ABOUT_MAIL)
        is_mail = is_mail and person.had_email(entry.target, entry.at, entry.tenant_id)
        acted, is_subject = entry.actor_id == person.id, person.is_subject_of(entry)
        if not (acted or is_subject or is_mail) or (self._in_doubt and not is_open):
            return None
        shown: Fields = {"at": expiry.written(entry.at), "event": entry.event, "by_you": acted}
        if entry.event == "sign_in.failed":  # anyone may have typed their name
            shown["by_you"] = None
        elif acted:
            shown["address"] = entry.address
        if is_open and is_subject and not entry.event.startswith("share."):  # which names both sides
            shown |= {name: getattr(entry, name) for name in ("target", "detail", "before", "after")}
        elif is_mail or (is_open and entry.category in ("write", "refusal")):
            shown["target"] = entry.target
        return {name: value for name, value in shown.items() if value not in (None, "")}
