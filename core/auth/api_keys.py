"""API keys, for scripts and sensors. A key never has more than its owner has at that moment."""

import time
import uuid
from collections.abc import Iterable

from gatekeeper.core.auth.secrets import digest, new_secret
from gatekeeper.core.directory import admin_access, guests
from gatekeeper.core.directory.authority import is_offered, require_self_or_admin
from gatekeeper.core.directory.fields import Checks
from gatekeeper.core.errors import NotFound
from gatekeeper.core.languages import Text
from gatekeeper.core.memory.draft import Draft
from gatekeeper.core.memory.view import View
from gatekeeper.stores.records import ACTIONS, ApiKey, Service

PREFIX = "gk_"
MAX_PER_USER = 100
LONGEST_DAYS = 36500


def id_in(text: str) -> str:
    return text.removeprefix(PREFIX).partition("_")[0]


def has_expired(key: ApiKey) -> bool:
    return key.expires_at is not None and key.expires_at <= time.time()


def services_for(view: View, user_id: str, own: bool) -> list[Service]:
    """Those to which a key can be limited. What only a host is offered is no business of the user's own admins."""
    user = view.users[user_id]
    hosts = [guest.tenant_id for guest in view.guests.where(user_id=user.id) if own and guests.counts(view, guest)]
    tenant_ids = (user.tenant_id, *hosts)
    return [one for one in view.services if user.platform_admin or any(is_offered(one, t) for t in tenant_ids)]


def create(
    draft: Draft,
    user_id: str,
    name: str,
    days: float | None = None,
    service_ids: Iterable[str] | None = None,
    actions: Iterable[str] = ACTIONS,
) -> tuple[ApiKey, str]:
    """The record, and the key itself, which cannot be had again."""
    user = require_self_or_admin(draft, user_id)
    checks = Checks()
    services = None if service_ids is None else tuple(sorted(set(service_ids)))
    own = user.id == draft.actor.user_id
    if services and not {service.id for service in services_for(draft, user.id, own)}.issuperset(services):
        checks.add("service_ids", Text("No such service."))
    if services == ():
        checks.add("service_ids", Text("Choose at least one service, or set no limit."))
    if days is not None and not 0 < days <= LONGEST_DAYS:
        checks.add("days", Text("Enter a number of days above 0, up to {most}.", most=LONGEST_DAYS))
    if len(draft.api_keys.where(user_id=user.id)) >= MAX_PER_USER:
        checks.add("name", Text("A user has at most {most} keys. Revoke one first.", most=MAX_PER_USER))
    name, allowed = checks.text("name", name), checks.actions("actions", actions)
    checks.done()

    key_id, now = uuid.uuid4().hex[:16], time.time()
    text = f"{PREFIX}{key_id}_{new_secret()}"
    key = ApiKey(
        id=key_id,
        user_id=user.id,
        name=name,
        secret_hash=digest(text),
        service_ids=services,
        actions=allowed,
        created_at=now,
        expires_at=None if days is None else now + days * 86400,
        by_admin=not own and admin_access.by_tenant_admin(draft),
    )
    return draft.put(key), text


def revoke(draft: Draft, key_id: str) -> None:
    key = draft.api_keys.get(key_id)
    try:
        require_self_or_admin(draft, key.user_id if key else "")
    except NotFound:
        raise NotFound(Text("No such API key.")) from None
    draft.delete(key)
