"""A database of each kind and a backup of format 3, which every later release must open. Never write them anew.

They hold the records of formats 1 and 2, and those below: one of each kind and field that format 3 added.
"""

from pathlib import Path

from gatekeeper.core.transfer import backup
from gatekeeper.stores import records as r
from tests.stores import test_format_2 as second
from tests.stores.test_format_1 import HASH, LATER, PASSWORD, THEN
from tests.support import gateways
from tests.support.http import Client
from tests.support.mongod import on_both_stores
from tests.support.stores import contents, opened

FIXTURES = Path(__file__).parent / "format_3"

FIELD, ORCHARD = "00000000-0000-4000-8000-00000000000b", "00000000-0000-4000-8000-0000000000b1"

# fmt: off
RECORDS = second.RECORDS | {
    r.TenantDefaults(id="tenants", farms_apart=True),
    r.Tenant(id="t3", code="apart", name="Apart", farms_apart=True),
    r.User(id="u4", username="farmer", email="farmer@example.org", tenant_id="t3", email_verified=True, in_doubt=True,
           confirmed_at=THEN, listed=("digest",)),
    r.User(id="u5", username="neighbour", email="", password_hash=HASH, tenant_id="t3"),
    r.Farm(id=FIELD, name="Field", synced_at=THEN, tenant_id="t3"),
    r.Parcel(id=ORCHARD, name="orchard", synced_at=THEN, farm_id=FIELD),
    r.Role(id="r2", tenant_id="t3", service_id="FC", name="Viewer", actions=("view",)),
    r.Grant(id="gr5", tenant_id="t3", role_id="r2", user_id="u4", scope_type="farm", scope_id=FIELD, may_share=True),
    r.Share(id="sh1", expires_at=LATER, tenant_id="t3", grant_id="gr5", sharer_id="u4", user_id="u5", role_id="r2",
            scope_type="parcel", scope_id=ORCHARD),
    r.Reading(id="rd1", expires_at=LATER, tenant_id="t3", farm_id=FIELD, user_id="u5", service_id="FC", reader="user",
              by_key=True, last_day=19_675, days=(("", 1), (ORCHARD, 5))),
    r.Invitation(id="i2", expires_at=LATER, tenant_id="t2", email="adviser@example.org", user_id="u3",
                 renewable_until=LATER),
    r.Service(id="s3", code="WIKI", name="Wiki", proxy_name="wiki", basic_challenge=True, former_policy="irrigation",
              redirect_uris=("https://wiki.example.org/in",), post_logout_redirect_uris=("https://wiki.example.org/",),
              knows_strict=True),
    r.Ownership(id="o4", tenant_id="t3", collection="Pesticides", gone=True, maker_id="u4", place=f"farm:{FIELD}",
                lendings=2),
    r.Doubt(id="d1", collection="Fertilizers", since=THEN, until=LATER, cleared=frozenset({"o1"})),
    r.Owner(id="s2 note 7", tenant_id="t3", maker_id="u4", place=f"parcel:{ORCHARD}", fingerprint=123_456),
    r.Ticket(id="ti1", expires_at=LATER, collections=("s2 note",), owner="t3 u4 ", number=2, lists=True, begun_at=THEN,
             lost=True, spoiled=True, others=("s2 note 7",)),
    r.BackupStatus(id="/backups", holder="h", lease_until=THEN, started_at=THEN, error="It failed.", made_at=THEN,
                   size=9, files=("one.backup",)),
    r.Alert(id="backup", title="The backup failed", seen_at=THEN, mailed=True),
    r.Session(id="se3", expires_at=LATER, user_id="u4", separate=True, proved_at=THEN),
    r.Link(id="l3", expires_at=LATER, user_id="u4", leads_to="/account/"),
    r.UnsentMail(id="m2", expires_at=LATER, purpose="invitation", recipient="invited@example.org", delayed_by="Busy."),
    r.Erasure(id="u9", at=THEN, tenant_id="t3", finished=True),
    r.PendingErasure(id="u9", username="leaver", created_at=THEN, deleted_at=THEN, by_platform=True,
                     addresses=("192.0.2.9",),
                     names=(r.HeldName("leaver", THEN, LATER, ("t3", None), is_target=True),)),
    r.Departure(id="t2", downloaded_at=THEN, code_hash="hash", checksums=b"\x00\xff12345678901234"),
    r.SigningKey(id="sk3", algorithm="HS256", secret="the gateway's own key, for tests only", own=True),
    r.IdTokenKey(id="ik1", algorithm="RS256", secret="no key", created_at=THEN, expires_at=LATER),
    r.Certificate(id="ce1", expires_at=LATER, domain="farm.example.org", chain="chain", key="no key", not_after=LATER,
                  renew_at=THEN, error="It failed.", account_key="no key", challenge="answer", tries=2,
                  tried_at=(THEN,), retry_at=THEN, held_until=THEN),
    r.ClientSecret(id="s3", secret_hash="hash", created_at=THEN),
    r.Authorization(id="au1", expires_at=LATER, service_id="s3", session_id="se2", user_id="u3", scopes=("openid",),
                    redirect_uri="https://wiki.example.org/in", nonce="n", code_challenge="c", auth_time=1,
                    used_at=THEN, refresh_hash="hash", access_tokens=(r.AccessToken("hash", LATER, ("openid",)),)),
    r.EmailLinks(id="u4", expires_at=LATER, hashes=("hash",)),
}
# fmt: on


async def assert_it_holds_everything_and_serves(url, expected=RECORDS):
    records, entries = await contents(url)
    assert records == expected
    assert second.ENTRY in entries
    async with gateways.running(url) as gateway:
        login = await gateway.anonymous.post("/api/login/", {"username": "neighbour", "password": PASSWORD})
        scopes = (await Client(gateway.url, login.json["access"]).get("/api/farmcalendar-scopes/")).json
        assert [row["scope_id"] for row in scopes["assignments"]] == [ORCHARD]


@on_both_stores
async def test_the_database_opens(backend, store_url):
    backend.load(FIXTURES)
    await assert_it_holds_everything_and_serves(store_url)


@on_both_stores
async def test_the_backup_restores(store_url):
    async with opened(store_url) as store:
        await backup.restore(store, backup.read(FIXTURES / "gatekeeper.backup"), replace=False)
    dropped = r.Alert | r.Authorization  # a trouble is reported anew, and applications sign in again
    await assert_it_holds_everything_and_serves(store_url, {one for one in RECORDS if not isinstance(one, dropped)})
