"""Lists what an admin may see, searched and in order, for the console and the admin API alike."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

from gatekeeper.core.directory.authority import Authority
from gatekeeper.core.memory.entries import describe, name_in
from gatekeeper.core.memory.tables import R, Table
from gatekeeper.core.memory.tenancy import known_user
from gatekeeper.core.memory.view import View
from gatekeeper.core.text.names import tidy
from gatekeeper.stores.records import (
    Farm,
    Grant,
    Group,
    Guest,
    Invitation,
    Record,
    Role,
    Service,
    Session,
    Share,
    Tenant,
    User,
)
from gatekeeper.stores.search import plain


def search(authority: Authority, table: Table[R], text: str = "", tenant_id: str | None = None) -> list[R]:
    """The records in which every word of `text` occurs: by name or, for sessions, newest first."""
    view, found = authority.view, authority.visible(table)
    if tenant_id:
        found = [record for record in found if _tenant_of(view, record) == tenant_id]
    if words := words_in(text):
        # A short word, like the parcel a1, would be in many an id by chance.
        by_id = table.record_type is Farm and min(map(len, words)) >= 4
        text_of = _farm_text_and_id if by_id else _SEARCHED[table.record_type]
        found = [record for record in found if _has_all(text_of(view, record), words)]
    # The id settles ties, so that pages never overlap. Two sorts on plain keys beat one on pairs.
    key_of = _SORTED_BY[table.record_type]
    found.sort(key=lambda record: record.id)
    found.sort(key=lambda record: key_of(view, record))
    return found


def people_named(authority: Authority, text: str) -> list[User]:
    """Among those whom the admin may know: by username or email, else by their whole real name, else by a part."""
    view, words = authority.view, words_in(text[:300])
    if (user := view.users.named(text.strip())) and authority.knows(user):
        return [user]
    found = [user for user in view.users if words and _has_all(_plain_names(user), words) and authority.knows(user)]
    found = [user for user in found if fits(user.full_name, words)]
    whole = [user for user in found if set(words_in(user.full_name)) == set(words)]
    return sorted(whole or found, key=lambda user: (plain(user.full_name), user.username))


def words_in(text: str) -> list[str]:
    return list(set(plain(tidy(text)).split()))


def fits(text: str, words: list[str]) -> bool:
    return _has_all(plain(text), words)


def _has_all(letters: str, words: list[str]) -> bool:
    for word in words:  # noqa: SIM110 (twice as fast as all(), and it runs for every record)
        if word not in letters:
            return False
    return True


def names_of(user: User | None) -> str:
    """All that a user is found by, in any list."""
    return f"{user.username} {user.email} {user.first_name} {user.last_name}" if user else ""


_remembered_plain = lru_cache(20_000)(plain)


def _plain_names(user: User | None) -> str:
    """Taking the accents off thousands of names would be half of a search's time, so it is done once."""
    names = names_of(user)
    return names.lower() if names.isascii() else _remembered_plain(names)


def _tenant_of(view: View, record: Record) -> str | None:
    if isinstance(record, Session):
        user = view.users.get(record.user_id)
        return user.tenant_id if user else None
    return record.id if isinstance(record, Tenant) else getattr(record, "tenant_id", None)


def _holder_name(view: View, grant: Grant) -> str:
    if user := view.users.get(grant.user_id):
        return user.username
    group = view.groups.get(grant.group_id)
    return group.name if group else ""


def _grant_text(view: View, grant: Grant) -> str:
    role, parcel = view.roles.get(grant.role_id), view.parcels.get(grant.scope_id)
    farm = view.farms.get(parcel.farm_id if parcel else grant.scope_id)
    holder = _plain_names(view.users.get(grant.user_id)) or plain(_holder_name(view, grant))
    text = f"{role.name if role else ''} {grant.scope_type}"
    if farm is not None and farm.tenant_id == grant.tenant_id:  # a search must not tell what another tenant calls it
        text = f"{text} {farm.name} {parcel.name if parcel else ''}"
    return f"{holder} {plain(text)}"


def _share_text(view: View, share: Share) -> str:
    people = (known_user(view, share.tenant_id, one) for one in (share.user_id, share.sharer_id))
    return " ".join((plain(describe(view, share)), *map(_plain_names, people)))


def _session_text(view: View, session: Session) -> str:
    return f"{_plain_names(view.users.get(session.user_id))} {plain(session.address)}"


def _farm_text(view: View, farm: Farm) -> str:
    return plain(" ".join([farm.name, *(parcel.name for parcel in view.parcels.where(farm_id=farm.id))]))


def _farm_text_and_id(view: View, farm: Any) -> str:
    return f"{_farm_text(view, farm)} {farm.id}"


def _name(view: View, record: Tenant | Group | Role | Service | Farm) -> str:
    return plain(record.name)


# Each gives plain text.
_SEARCHED: dict[type[Record], Callable[[View, Any], str]] = {
    Tenant: lambda _, tenant: plain(f"{tenant.code} {tenant.name}"),
    User: lambda _, user: _plain_names(user),
    Guest: lambda view, guest: plain(f"{names_of(view.users.get(guest.user_id))} {guest.invited_as}"),
    Invitation: lambda _, invitation: plain(invitation.email),
    Group: _name,
    Role: _name,
    Grant: _grant_text,
    Share: _share_text,
    Service: lambda _, service: plain(f"{service.code} {service.name} {service.proxy_name}"),
    Session: _session_text,
    Farm: _farm_text,
}

_SORTED_BY: dict[type[Record], Callable[[View, Any], Any]] = {
    Tenant: _name,
    User: lambda _, user: plain(user.username),
    Guest: lambda view, guest: plain(view.users[guest.user_id].username),
    Invitation: lambda _, invitation: plain(invitation.email),
    Group: _name,
    Role: _name,
    Grant: lambda view, grant: plain(_holder_name(view, grant)),
    Share: lambda view, share: plain(name_in(view, share.tenant_id, share.user_id)),
    Service: _name,
    Session: lambda _, session: -session.created_at,
    Farm: _name,
}
