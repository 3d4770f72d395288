"""A database and a backup of format 1, which every later release must open. Never write them anew.

They hold the records below, which are of every kind that format 1 began with.
"""

import shutil
from pathlib import Path

from gatekeeper.core.transfer import backup
from gatekeeper.stores import records as r
from tests.support import gateways
from tests.support.http import Client
from tests.support.mongod import on_both_stores
from tests.support.stores import contents, opened

FIXTURES = Path(__file__).parent / "format_1"

THEN, LATER = 1_700_000_000.5, 7_000_000_000.0
FARM, PARCEL = "00000000-0000-4000-8000-00000000000a", "00000000-0000-4000-8000-0000000000a1"
PASSWORD = "a password for tests"
HASH = "$argon2id$v=19$m=19456,t=2,p=1$ZyTlpCPjUjKVrrX+4JvLdA$p2hwhTd0bZIrFf1u00SLOeKYppaQHzwfBB94ZuCtAio"

# fmt: off
RECORDS = {
    r.Tenant(id="t1", code="olives", name="Ελαιώνες"),
    r.Tenant(id="t2", code="closed", name="Closed", active=False),
    r.User(id="u1", username="viewer", email="viewer@example.org", password_hash=HASH, first_name="First",
           last_name="Last", tenant_id="t1", group_ids=("g1",), created_at=THEN),
    r.User(id="u2", username="retired", email="retired@example.org", tenant_id="t2", active=False,
           platform_admin=True, tenant_admin=True, read_only=True, may_register=("files",)),
    r.Group(id="g1", tenant_id="t1", name="crew"),
    r.Role(id="r1", tenant_id="t1", service_id="FC", name="Viewer", actions=("view",)),
    r.Grant(id="gr1", tenant_id="t1", role_id="r1", group_id="g1", scope_type="farm", scope_id=FARM, label="Crew"),
    r.Grant(id="gr2", tenant_id="t1", role_id="r1", user_id="u1", scope_type="parcel", scope_id=PARCEL),
    r.Service(id="FC", code="FC", name="Farm Calendar", proxy_name="farmcalendar", access="scoped"),
    r.Service(id="s1", code="FILES", name="Files", proxy_name="files", access="open", active=False,
              tenant_ids=("t1",), view_posts=("search/*",), allow_encoded_slashes=True, last_query_value=True),
    r.Route(id="ro1", number=7, service_id="s1", endpoint="files/{name}/", shape="files/{}", methods=("GET",),
            base_url="http://files.invalid/", params="page", comments="One file", vetted=True),
    r.Farm(id=FARM, name="North grove", payload='{"name":"North grove"}', synced_at=THEN, tenant_id="t1"),
    r.Parcel(id=PARCEL, name="north-1", payload='{"identifier":"north-1"}', synced_at=THEN, gone=True, farm_id=FARM),
    r.Ownership(id="o1", tenant_id="t1", collection="Fertilizers"),
    r.SyncStatus(id="catalog", holder="h", lease_until=THEN + 2, attempted_at=THEN + 1, succeeded_at=THEN,
                 error="It failed.", farms=1, parcels=2, changed=3),
    r.Session(id="se1", expires_at=LATER, user_id="u1", browser=True, created_at=THEN, address="192.0.2.1",
              user_agent="curl"),
    r.RevokedToken(id="jti", expires_at=LATER),
    r.LoginFailures(id="u2 192.0.2.1", expires_at=LATER, account="u2", address="192.0.2.1", times=(THEN,)),
    r.Link(id="l1", expires_at=LATER, user_id="u2"),
    r.SecondFactor(id="u2", secret="A" * 32, confirmed=True, last_step=5, recovery_hashes=("hash",)),
    r.ApiKey(id="k1", user_id="u1", name="sensor", secret_hash="hash", service_ids=("FC",), actions=("view",),
             created_at=THEN, expires_at=LATER),
    r.SigningKey(id="sk1", algorithm="HS256", secret="a retired key, for tests only", created_at=THEN,
                 expires_at=LATER),
    r.Traffic(id="472222 t1", expires_at=LATER, hour=472222, tenant_id="t1", requests=9, refusals=1),
}
ENTRY = r.AuditEntry(id="e1", at=THEN, category="change", event="tenant.updated", actor="retired", actor_id="u2",
                     tenant_id="t1", target="olives", detail="Renamed.", before={"name": "Olives"},
                     after={"name": "Ελαιώνες"}, address="192.0.2.1", request_id="request", count=2)
# fmt: on


async def assert_it_holds_everything_and_serves(url):
    records, entries = await contents(url)
    assert records == RECORDS
    assert ENTRY in entries
    async with gateways.running(url) as gateway:
        login = await gateway.anonymous.post("/api/login/", {"username": "viewer", "password": PASSWORD})
        scopes = await Client(gateway.url, login.json["access"]).get("/api/farmcalendar-scopes/")
        assert (scopes.json["actions"], scopes.json["scopes"]["farm"]) == (["view"], [FARM])


async def test_the_database_opens(tmp_path):
    copy = shutil.copy(FIXTURES / "gatekeeper.db", tmp_path)
    await assert_it_holds_everything_and_serves(f"sqlite:///{copy}")


@on_both_stores
async def test_the_backup_restores(store_url):
    async with opened(store_url) as store:
        await backup.restore(store, backup.read(FIXTURES / "gatekeeper.backup"), replace=False)
    await assert_it_holds_everything_and_serves(store_url)
