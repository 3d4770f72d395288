"""Who passes to a service as such, in each access mode."""

import pytest
from msgspec.structs import replace

from gatekeeper.core.access.admission import admit
from gatekeeper.core.access.callers import caller_for
from gatekeeper.core.directory import tenants
from gatekeeper.stores.records import ApiKey

METHODS = {"GET", "HEAD", "OPTIONS", "POST", "PUT", "PATCH", "DELETE"}
READS = {"GET", "HEAD", "OPTIONS"}


def passing(world, user, code, path="a", key=None, **changes):
    """The methods with which the user passes, were the service changed so."""
    caller = caller_for(world.view, world.user(user), key)
    service = replace(world.view.services.named("code", code), **changes)
    return {method for method in METHODS if admit(caller, service, method, path.split("/")).allowed}


async def test_an_open_service_passes_everyone_and_a_read_only_user_to_view(world):
    assert passing(world, "loner", "IRM") == passing(world, "nobody", "IRM") == METHODS
    assert passing(world, "reader", "IRM") == READS


@pytest.mark.parametrize(
    ("code", "path", "counts_as_view"),
    [
        ("WD", "api/v1/history/hourly", True),
        ("WD", "api/v1/history/hourly/more", False),
        ("PDM", "api/v1/fuzzy-risk/fc/forecast", True),
        ("RP", "api/v1/openagri-report/irrigation/1", True),
        ("IRM", "api/v1/history/hourly", False),
    ],
)
async def test_a_listed_post_counts_as_view(world, code, path, counts_as_view):
    assert passing(world, "reader", code, path) == READS | ({"POST"} if counts_as_view else set())


async def test_a_service_with_roles_needs_a_grant_whose_scope_is_still_the_tenants(world):
    await world.apply(
        services=[{"code": "FILES", "name": "Files", "proxy_name": "files", "access": "roles"}],
        roles=[{"tenant": "olives", "service": "FILES", "name": "Uploader", "actions": ["add"]}],
        grants=[
            {"user": user, "service": "FILES", "role": "Uploader", "scope": f"farm:{world.ids['A']}"}
            for user in ("nobody", "reader")
        ],
    )
    assert passing(world, "nobody", "FILES") == {"POST"}
    assert passing(world, "admin", "FILES") == METHODS
    for user, code in [("nobody", "FC"), ("reader", "FILES"), ("editor", "FILES"), ("olives_admin", "FILES")]:
        assert passing(world, user, code) == set()
    await world.change(tenants.assign_farms, [world.ids["A"]], world.tenant_id("bees"))
    assert passing(world, "nobody", "FILES") == set()


async def test_a_disabled_service_passes_nobody_and_a_limited_one_its_tenants(world):
    assert passing(world, "admin", "IRM", active=False) == set()
    for user, methods in [("bees_admin", METHODS), ("admin", METHODS), ("editor", set()), ("loner", set())]:
        assert passing(world, user, "IRM", tenant_ids=(world.tenant_id("bees"),)) == methods


async def test_an_api_key_only_takes_away(world):
    key = ApiKey(id="key", user_id="", name="", secret_hash="", service_ids=("FC",), actions=("add", "view"))
    assert passing(world, "admin", "FC", key=key) == READS | {"POST"}
    assert passing(world, "viewer", "FC", key=key) == READS
    assert passing(world, "admin", "IRM", key=key) == set()
    callers, admin = world.gateway.callers, world.user("admin").id
    assert [callers.get(admin, one).key for one in (None, key, None)] == [None, key, None]
