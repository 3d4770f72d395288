"""The owner of what a request makes under a policy."""

from collections.abc import Sequence

from gatekeeper.core.owners import ledger
from gatekeeper.core.owners.guard import Guard
from gatekeeper.core.policies.rules import Collection
from gatekeeper.core.wall import placing
from gatekeeper.stores.records import Farm, Owner, Parcel


async def new_owner(guard: Guard, made: list[Collection], asked: str) -> Owner:
    """For all that one request makes, once what it names has been checked. The id is still empty."""
    judge, caller = guard.judge, guard.judge.caller()
    user, named = caller.user, guard.tenants_named()
    at_home = ledger.own(user)
    if not (caller.apart or user.platform_admin):
        return at_home
    places: Sequence[Farm | Parcel]
    if not all(collection.kind for collection in made):
        owner = at_home
    elif places := [await placing.asked_for(judge, asked)] if asked else guard.parcels_named():
        owner = placing.on(judge, places, guard.require_place) or at_home
    elif guard.names_the_callers_own() and not named:
        owner = Owner(id="", user_id=user.id)
    else:
        owner = placing.by_grants(judge, named, only_views=guard.action == "view") or at_home
    if not user.platform_admin and not named <= {owner.tenant_id}:
        raise placing.across_tenants()
    guard.require_new(made, owner)
    return owner
