"""Who gets into a client, and what it is told of them."""

import time
from collections.abc import Collection
from typing import Any

from gatekeeper.core.access.callers import Caller, caller_for
from gatekeeper.core.access.decision import Target, decide
from gatekeeper.core.access.memberships import groups_of, roles_on
from gatekeeper.core.auth.mfa import second_factor
from gatekeeper.core.directory.authority import can_sign_in
from gatekeeper.core.errors import Forbidden, Unauthenticated
from gatekeeper.core.languages import Text
from gatekeeper.core.memory.view import View
from gatekeeper.core.settings.schema import LoginSettings
from gatekeeper.core.text import expiry
from gatekeeper.stores.records import Service, User

CLAIMS = (
    "sub", "name", "given_name", "family_name", "preferred_username", "locale",
    "email", "email_verified", "tenant", "groups", "roles",
)  # fmt: skip


def admit(view: View, settings: LoginSettings, session_id: str, client: Service) -> Caller:
    """Asked anew for a code, for tokens and for userinfo. Raises Unauthenticated or Forbidden."""
    session = view.sessions.get(session_id)
    user = view.users.get(session.user_id) if session and session.expires_at > time.time() else None
    if user is None or not can_sign_in(view, user):
        raise Unauthenticated(Text("Your session has ended. Sign in again."))
    second_factor.require_enrolled(view, settings, user)
    caller = caller_for(view, user)
    verdict = decide(caller, "view", Target(client))
    if not verdict.allowed:
        raise Forbidden(_why_not(view, user, client, verdict.code), code=verdict.code)
    return caller


def _why_not(view: View, user: User, client: Service, code: str) -> str:
    if code == "service_disabled":
        return Text("{application} is disabled for now.", application=client.name)
    if code == "service_not_offered":
        return Text("{application} is not offered to your tenant.", application=client.name)
    grants = (grant for role in view.roles.where(service_id=client.id) for grant in view.grants.where(role_id=role.id))
    if any(expiry.has_ended(one) and (one.user_id == user.id or one.group_id in user.group_ids) for one in grants):
        return Text("Your access to {application} has ended. Ask your admin to renew it.", application=client.name)
    return Text("You have not been granted access to {application}. Ask your admin for it.", application=client.name)


def claims_of(view: View, caller: Caller, client: Service, scopes: Collection[str]) -> dict[str, Any]:
    """What gives rights needs no scope, for many applications cannot ask for one. An empty text is left out."""
    user = caller.user
    claims: dict[str, Any] = {
        "sub": user.id,
        "tenant": caller.tenant.code if caller.tenant else "",
        "groups": groups_of(view, caller),
        "roles": roles_on(view, caller, client),
    }
    if "profile" in scopes:
        claims |= {"name": user.full_name or user.username, "preferred_username": user.username}
        claims |= {"given_name": user.first_name, "family_name": user.last_name, "locale": user.language}
    if "email" in scopes and user.email:
        claims |= {"email": user.email, "email_verified": user.email_verified}
    return {name: value for name, value in claims.items() if value != ""}
