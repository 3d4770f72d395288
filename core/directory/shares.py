"""Shares: part of a grant, which its holder passes on to someone else in the tenant until a set day.

A share holds no right of its own. `actions_of` reads it off the grant each time, so it can never exceed that.
"""

import math
from collections.abc import Iterator

from msgspec import Struct

from gatekeeper.core.directory import guests, scopes
from gatekeeper.core.directory.authority import Authority, can_sign_in
from gatekeeper.core.directory.fields import new_id
from gatekeeper.core.directory.services import FARM_CALENDAR
from gatekeeper.core.errors import Forbidden, Invalid, NotFound, Refusal
from gatekeeper.core.languages import Text
from gatekeeper.core.memory.draft import Draft
from gatekeeper.core.memory.shares import is_in, lets_share, place_of
from gatekeeper.core.memory.tenancy import guest_in, is_known_in
from gatekeeper.core.memory.view import View
from gatekeeper.core.text import expiry
from gatekeeper.core.text.names import in_one_spelling, tidy
from gatekeeper.stores.records import Action, Farm, Grant, Parcel, Role, Share, User, fold

MAX_SHARES = 200  # of one sharer at a time
DEFAULT_ROLE = "Viewer"


class ShareFields(Struct):
    email: str  # or a username, for a member who has no email
    scope: str
    expires_at: str
    role: str | None = None  # its name or id


def shareable(view: View, user: User, grant: Grant, place: Farm | Parcel) -> tuple[Action, ...]:
    """The actions that the user has there now by this grant, if it lets them share."""
    role, guest = view.roles.get(grant.role_id), guest_in(view, grant.tenant_id, user.id)
    if role is None or role.service_id != FARM_CALENDAR or not lets_share(view, user, grant, place):
        return ()
    if view.services[FARM_CALENDAR].access != "scoped":  # a grant on one parcel would open every farm
        return ()
    if not can_sign_in(view, user) or (guest and not guests.counts(view, guest)):
        return ()
    return tuple(action for action in role.actions if action == "view" or not user.read_only)


def actions_of(view: View, share: Share) -> tuple[Action, ...]:
    """What it gives now, to a holder who counts in its tenant."""
    sharer, grant, role = (
        view.users.get(share.sharer_id),
        view.grants.get(share.grant_id),
        view.roles.get(share.role_id),
    )
    place = place_of(view, share)
    if not (sharer and grant and role and place) or grant.tenant_id != share.tenant_id or expiry.has_ended(share):
        return ()
    return tuple(action for action in shareable(view, sharer, grant, place) if action in role.actions)


def rests_on(view: View, share: Share) -> Iterator[str | None]:
    """The ids of all that `actions_of` reads. A user's id stands for their stays as a guest too."""
    yield from (share.tenant_id, share.sharer_id, share.grant_id, share.role_id, share.scope_id, FARM_CALENDAR)
    sharer, grant = view.users.get(share.sharer_id), view.grants.get(share.grant_id)
    parcel = view.parcels.get(share.scope_id)
    yield from (
        sharer.tenant_id if sharer else None,
        grant.role_id if grant else None,
        parcel.farm_id if parcel else None,
    )


def end_of(view: View, share: Share, with_account: bool = False) -> float | None:
    """When the sharer's account ends is not for whoever looks at the share to know."""
    stay, account = guest_in(view, share.tenant_id, share.sharer_id), view.users.get(share.sharer_id)
    limits = share, view.grants.get(share.grant_id), stay, account if with_account else None
    return expiry.earliest(*(one.expires_at for one in limits if one))


def grants_to_share(view: View, user: User, place: Farm | Parcel) -> list[Grant]:
    return [grant for grant in view.grants_of(user) if shareable(view, user, grant, place)]


def own_place(view: View, user: User, scope: str) -> tuple[Farm | Parcel, list[Grant]]:
    """With the grants by which the user may share it. Else one outside their own tenant is refused as if absent."""
    place = scopes.place_at(view, scopes.spelled(scope))
    if place is None or (farm := scopes.farm_of(view, place)) is None:
        raise not_ones_own()
    if grants := grants_to_share(view, user, place):
        return place, grants
    raise not_ones_own(is_known=farm.tenant_id is not None and farm.tenant_id == user.tenant_id)


def not_ones_own(is_known: bool = False) -> Refusal:
    message = Text("You have no grant that lets you share this farm or parcel.")
    return Forbidden(message, code="may_not_share") if is_known else NotFound(message)


def roles_to_share(view: View, user: User, place: Farm | Parcel) -> list[Role]:
    """The weakest first."""
    roles = {
        role
        for grant in grants_to_share(view, user, place)
        for role in view.roles.where(tenant_id=grant.tenant_id)
        if role.service_id == FARM_CALENDAR and set(role.actions) <= set(shareable(view, user, grant, place))
    }
    return sorted(roles, key=lambda role: (len(role.actions), role.name != DEFAULT_ROLE, role.name))


def create(draft: Draft, fields: ShareFields) -> Share:
    """By the actor. Sharing a place with the same person again replaces the actor's own earlier share."""
    sharer = draft.users.get(draft.actor.user_id)
    if sharer is None:
        raise not_ones_own()
    place, grants = own_place(draft, sharer, fields.scope)
    tenant_id = grants[0].tenant_id
    role = _role(draft, tenant_id, tidy(fields.role or ""))
    grants = [grant for grant in grants if set(role.actions) <= set(shareable(draft, sharer, grant, place))]
    if not grants:
        message = Text("That role allows more than you may do there yourself.")
        raise Forbidden(message, code="exceeds_grant", fields={"role": message})
    grant = max(grants, key=lambda grant: grant.expires_at or math.inf)
    end, holder = _end(fields.expires_at, grant), _holder(draft, tenant_id, tidy(fields.email))
    if holder.id == sharer.id:
        raise Invalid.field("email", Text("That is your own account."))
    own = draft.shares.where(sharer_id=sharer.id)
    earlier = next((one for one in own if (one.user_id, one.scope_id) == (holder.id, place.id)), None)
    if earlier is None and len(own) >= MAX_SHARES:
        raise Invalid(Text("You can have {most} shares at a time. Take one back first.", most=MAX_SHARES))
    return draft.put(
        Share(
            id=earlier.id if earlier else new_id(),
            tenant_id=tenant_id,
            grant_id=grant.id,
            sharer_id=sharer.id,
            user_id=holder.id,
            role_id=role.id,
            scope_type="farm" if isinstance(place, Farm) else "parcel",
            scope_id=place.id,
            expires_at=end,
        )
    )


def _role(view: View, tenant_id: str, name: str) -> Role:
    """With no name: Viewer or, where the office has renamed that, a role that only views."""
    roles = [role for role in view.roles.where(tenant_id=tenant_id) if role.service_id == FARM_CALENDAR]
    others = (role for role in roles if (role.id == name if name else role.actions == ("view",)))
    role = view.roles.named(tenant_id, FARM_CALENDAR, name or DEFAULT_ROLE) or next(others, None)
    if role is None:
        raise Invalid.field("role", Text("There is no such role."))
    return role


def _end(given: str, grant: Grant) -> float:
    end = expiry.read(given)
    if end is None or expiry.has_passed(end):
        raise Invalid.field("expires_at", Text("Choose a last day that has not passed."))
    if grant.expires_at is not None and end > grant.expires_at:
        raise Invalid.field("expires_at", Text("Your own access ends before that. Choose an earlier day."))
    return end


def _holder(view: View, tenant_id: str, email: str) -> User:
    """An account outside the tenant is refused in the same words as none.

    A username counts only with no email: it may look like another's email, and the answer would give its own away.
    """
    user = view.users.named(email) if email else None
    is_meant = user is not None and fold(in_one_spelling(user.email)) in ("", fold(in_one_spelling(email)))
    if not (user and is_meant and is_known_in(view, tenant_id, user) and is_in(view, tenant_id, user)):
        raise Invalid.field("email", Text("No member or guest has that email. Ask your admin to invite them."))
    return user


def take_back(draft: Draft, share_id: str) -> None:
    """The sharer's own step, also for one that counts for nothing just now."""
    share = draft.shares.get(share_id)
    if share is None or share.sharer_id != draft.actor.user_id:
        raise NotFound(Text("You have no such share."))
    draft.delete(share)


def delete(draft: Draft, share_id: str) -> None:
    """The office's step."""
    draft.delete(Authority.of(draft).find(draft.shares, share_id))
