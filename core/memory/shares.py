"""What a share rests on. Once any of that has gone the share is deleted, so that it cannot come back with it.

A disabled account, a guest who waits, or a role with fewer actions only takes from what a share gives for that time.
"""

from collections.abc import Iterator

from gatekeeper.core.memory.draft import Draft
from gatekeeper.core.memory.tenancy import guest_in
from gatekeeper.core.memory.view import View
from gatekeeper.core.text.expiry import has_ended
from gatekeeper.stores.records import Farm, Grant, Guest, Parcel, Record, Share, User


def place_of(view: View, share: Share) -> Farm | Parcel | None:
    return view.farms.get(share.scope_id) if share.scope_type == "farm" else view.parcels.get(share.scope_id)


def is_in(view: View, tenant_id: str, user: User) -> bool:
    """As a member, or as a guest who has not ended."""
    guest = guest_in(view, tenant_id, user.id)
    return user.tenant_id == tenant_id or (guest is not None and not has_ended(guest))


def lets_share(view: View, user: User, grant: Grant, place: Farm | Parcel) -> bool:
    farm = place if isinstance(place, Farm) else view.farms.get(place.farm_id)
    if farm is None or farm.gone or place.gone or farm.tenant_id != grant.tenant_id:
        return False
    covers = (grant.scope_type, grant.scope_id) in (("tenant", ""), ("farm", farm.id), (place.kind, place.id))
    holds = (grant.user_id == user.id or grant.group_id in user.group_ids) and is_in(view, grant.tenant_id, user)
    return grant.may_share and covers and holds and not has_ended(grant)


def _stands(view: View, share: Share) -> bool:
    sharer, holder = view.users.get(share.sharer_id), view.users.get(share.user_id)
    grant, place = view.grants.get(share.grant_id), place_of(view, share)
    if not (sharer and holder and grant and place) or grant.tenant_id != share.tenant_id:
        return False
    return lets_share(view, sharer, grant, place) and is_in(view, share.tenant_id, holder)


def _resting_on(view: View, record: Record | None) -> Iterator[Share]:
    if isinstance(record, Grant):
        yield from view.shares.where(grant_id=record.id)
    elif isinstance(record, User | Guest):
        user_id = record.id if isinstance(record, User) else record.user_id
        yield from view.shares.where(sharer_id=user_id) + view.shares.where(user_id=user_id)
    elif isinstance(record, Farm | Parcel):
        for place in (record, *view.parcels.where(farm_id=record.id)):
            yield from view.shares.where(scope_id=place.id)


def delete_lapsed(draft: Draft) -> None:
    """The last step of every change. One that lapsed before it, as time passed, goes too: the change may renew that."""
    base = draft.base
    if len(base.shares):
        touched = {one.id: one for before, _ in draft.differences() for one in _resting_on(base, before)}
        draft.delete(*[one for one in touched.values() if not (_stands(base, one) and _stands(draft, one))])
