"""Makes audit entries. Those for changes are derived from the writes themselves, so none can be forgotten."""

import itertools
import re
import secrets
import time
from collections.abc import Iterable, Iterator
from typing import Any

import msgspec
from msgspec.structs import replace

from gatekeeper.core.memory.draft import Actor, Draft
from gatekeeper.core.memory.tenancy import guest_in, known_user, managing_tenant
from gatekeeper.core.memory.view import View
from gatekeeper.core.text import expiry
from gatekeeper.stores import records
from gatekeeper.stores.records import AuditEntry, Category, Record, User

# Per kind, the fields that an entry shows. A change to no listed field makes no entry.
_SHOWN: dict[type[Record], tuple[str, ...]] = {
    records.Tenant: ("code", "name", "active", "farms_apart"),
    records.User: (
        "username", "email", "first_name", "last_name", "tenant_id", "group_ids", "active",
        "platform_admin", "tenant_admin", "read_only", "may_register", "expires_at", "email_verified",
    ),
    records.Guest: ("tenant_id", "user_id", "invited_as", "expires_at", "waiting_since"),
    records.Invitation: ("tenant_id", "email", "guest_expires_at"),
    records.Group: ("name", "tenant_id"),
    records.Role: ("name", "tenant_id", "service_id", "actions"),
    records.Grant: ("tenant_id", "role_id", "user_id", "group_id", "scope_type", "scope_id", "expires_at", "may_share"),
    records.Share: ("tenant_id", "grant_id", "sharer_id", "user_id", "role_id", "scope_type", "scope_id", "expires_at"),
    records.Service: (
        "code", "name", "proxy_name", "access", "active", "tenant_ids", "view_posts",
        "allow_encoded_slashes", "last_query_value", "private_materials", "policy", "allowed_routes",
        "browser", "public_urls", "basic_challenge",
        "redirect_uris", "post_logout_redirect_uris",
    ),
    records.ClientSecret: ("created_at",),
    records.IdTokenKey: ("algorithm", "expires_at"),
    records.Route: ("endpoint", "methods", "base_url"),
    records.Farm: ("tenant_id",),
    records.Parcel: ("farm_id",),
    records.Ownership: ("collection", "tenant_id", "farm_id", "user_id", "maker_id", "place"),
    records.Owner: ("tenant_id", "user_id", "common", "maker_id", "place"),
    records.SecondFactor: ("confirmed",),
    records.Passkey: ("name", "user_id", "verifies_user"),
    records.Identity: ("issuer", "subject", "email"),
    records.ApiKey: ("name", "user_id", "service_ids", "actions", "expires_at"),
    records.SigningKey: ("algorithm", "expires_at", "own"),
}  # fmt: skip
_WITH_AN_END = (User, records.Guest, records.Invitation, records.Grant, records.Share)  # shown in ISO 8601
_TIMES = ("expires_at", "guest_expires_at", "waiting_since")

ERASED = "(erased)"  # in place of a name

_PROCESS = secrets.token_hex(3)
_serial = itertools.count()


def entry(actor: Actor, category: Category, event: str, **fields: Any) -> AuditEntry:
    now = time.time_ns()
    return AuditEntry(
        id=f"{now:016x}{next(_serial) & 0xFFFFFF:06x}{_PROCESS}",
        at=now / 1e9,
        category=category,
        event=event,
        actor=actor.name,
        actor_id=actor.user_id,
        address=actor.address,
        request_id=actor.request_id,
        **fields,
    )


def is_erased(view: View, user_id: str | None) -> bool:
    return user_id is not None and view.erasures.get(user_id) is not None and view.users.get(user_id) is None


def as_a_word(name: str) -> str:
    """A pattern for the name that does not fit a part of a longer one, such as "maria" in "maria.k"."""
    return rf"(?<![\w@+-])(?<!\w\.){re.escape(name)}(?![\w@+-]|\.\w)"


def unless_erased(draft: Draft, made: AuditEntry) -> AuditEntry:
    """An entry may have been queued, in any gateway, since before its actor was erased."""
    if not is_erased(draft, made.actor_id):
        return made
    target, detail = (re.sub(as_a_word(made.actor or ERASED), ERASED, text) for text in (made.target, made.detail))
    return replace(made, actor=ERASED, address="", target=target, detail=detail)


def _of_draft(
    draft: Draft, category: Category, event: str, tenant_id: str | None, about: str | None, **fields: Any
) -> AuditEntry:
    """`about` is the user concerned, if any. A guest who acts on someone else does so as an admin, not as a guest."""
    author_id = draft.actor.user_id
    author = draft.base.users.get(author_id)
    if about in (None, author_id) and _is_guest(draft, tenant_id, author_id):
        return entry(draft.actor, category, event, tenant_id=tenant_id, by_guest=True, **fields)
    from_outside = tenant_id is not None and author is not None and managing_tenant(author) != tenant_id
    return entry(draft.actor, category, event, tenant_id=tenant_id, from_outside=from_outside, **fields)


def _is_guest(draft: Draft, tenant_id: str | None, user_id: str | None) -> bool:
    """Before the change or after it. It looks at the draft's guests only if the change has."""
    views = (draft.base, draft) if records.Guest.kind in draft.used else (draft.base,)
    return any(guest_in(view, tenant_id, user_id) for view in views)


def about_user(draft: Draft, category: Category, event: str, user: User, detail: str = "") -> None:
    """Note an event that leaves no trace in the audited fields."""
    readers = managing_tenant(user)
    draft.audit.append(_of_draft(draft, category, event, readers, user.id, target=user.username, detail=detail))


def for_tenant(draft: Draft, event: str, tenant_id: str | None, target: str, detail: str = "") -> None:
    """The same for an admin's step, in the trail of this tenant."""
    draft.audit.append(_of_draft(draft, "change", event, tenant_id, "", target=target, detail=detail))


def for_changes(draft: Draft, differences: Iterable[tuple[Record | None, Record | None]]) -> Iterator[AuditEntry]:
    for before, after in differences:
        record = after or before
        if record is None or type(record) not in _SHOWN:
            continue
        if before is None and isinstance(record, records.Mirrored) and not getattr(record, "tenant_id", None):
            continue  # mirroring a new record is no change to access
        old, new = _shown(before), _shown(after)
        if old == new:
            continue
        event = f"{record.kind}.{'created' if old is None else 'deleted' if new is None else 'updated'}"
        # What passes from one tenant to another is for platform admins: each side would learn of the other.
        readers = {_readers(view, side) for view, side in ((draft.base, before), (draft, after)) if side}
        yield _of_draft(
            draft,
            "change",
            event,
            tenant_id=readers.pop() if len(readers) == 1 else None,
            about=_subject(record),
            target=describe(draft if after else draft.base, record),
            before=old,
            after=new,
        )


def _subject(record: Record) -> str | None:
    """The user whose own affair a change of this record is."""
    if isinstance(record, records.Share):
        return record.sharer_id
    return record.id if isinstance(record, User) else getattr(record, "user_id", None)


def _shown(record: Record | None) -> dict[str, Any] | None:
    if record is None:
        return None
    shown: dict[str, Any] = msgspec.to_builtins({name: getattr(record, name) for name in _SHOWN[type(record)]})
    if isinstance(record, _WITH_AN_END):
        shown |= {name: expiry.written(shown[name]) for name in _TIMES if name in shown}
    return shown


def _readers(view: View, record: Record) -> str | None:
    match record:
        case records.Tenant():
            return record.id
        case records.User():
            return managing_tenant(record)
        case records.SecondFactor() | records.Identity():
            return managing_tenant(view.users.get(record.id))
        case records.Grant() if guest_in(view, record.tenant_id, record.user_id):
            return record.tenant_id
        case records.ApiKey(user_id=user_id) | records.Passkey(user_id=user_id) | records.Grant(user_id=str(user_id)):
            readers = managing_tenant(view.users.get(user_id))
            return readers if getattr(record, "tenant_id", readers) == readers else None
        case records.Parcel():
            farm = view.farms.get(record.farm_id)
            return farm.tenant_id if farm else None
    return getattr(record, "tenant_id", None)


def describe(view: View, record: Record | None) -> str:
    """A record as people know it."""
    match record:
        case records.User():
            return record.username
        case records.Tenant() | records.Service():
            return record.code
        case records.Group() | records.Role() | records.ApiKey() | records.Passkey() | records.Mirrored():
            return record.name or record.id
        case records.Route():
            return f"{describe(view, view.services.get(record.service_id))} {record.endpoint}"
        case records.Owner():
            service_id, _, rest = record.id.partition(" ")
            return f"{describe(view, view.services.get(service_id))} {records.TAG.sub('', rest, 1)}"
        case records.SecondFactor() | records.Identity():
            return describe(view, view.users.get(record.id))
        case records.ClientSecret():
            return describe(view, view.services.get(record.id))
        case records.Guest():
            return describe(view, view.users.get(record.user_id))
        case records.Invitation():
            return record.email or describe(view, view.users.get(record.user_id))
        case records.Grant():
            holder = view.users.get(record.user_id) or view.groups.get(record.group_id)
            role = describe(view, view.roles.get(record.role_id))
            return f"{role} for {describe(view, holder)} on {describe_scope(view, record)}"
        case records.Share():
            to, by = (name_in(view, record.tenant_id, one) for one in (record.user_id, record.sharer_id))
            role = describe(view, view.roles.get(record.role_id))
            return f"{role} for {to} on {describe_scope(view, record)}, shared by {by}"
    return record.id if record else "(deleted)"


def name_in(view: View, tenant_id: str, user_id: str) -> str:
    user = known_user(view, tenant_id, user_id)
    return user.username if user else "(outside this tenant)"


def describe_scope(view: View, grant: records.Grant | records.Share) -> str:
    """Names the scope only while it is in the grant's tenant: after that its name is someone else's."""
    if grant.scope_type == "tenant":
        return "the whole tenant"
    farm = view.farm_of(grant.scope_type, grant.scope_id)
    scope = view.tables[grant.scope_type].get(grant.scope_id)
    ours = farm is not None and farm.tenant_id == grant.tenant_id
    return f"{grant.scope_type} {describe(view, scope) if ours else grant.scope_id}"
