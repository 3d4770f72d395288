"""tests/support/django_dumps.py says who has what in the dump."""

import pytest
from tornado.web import Application

from gatekeeper.core.directory import grants
from gatekeeper.core.transfer.django import django_dump, django_import
from tests.support import django_dumps as django
from tests.support import http
from tests.support.django_dumps import PICKERS, READER, WRITER, DjangoDump, id_for, old_token
from tests.support.gateways import PASSWORD
from tests.support.mongod import on_both_stores

NAMES = {id_for(name): name for name in ("east", "east1", "west", "orchard")}
ALL = "add delete edit view"
RIGHTS = {
    "chief": {"east": ALL, "east1": ALL, "west": ALL},
    "ines": {"east": "edit view"},
    "paulo": {"west": "view"},
    "figaro": {},
}


@pytest.fixture
def served(io_loop, start):
    return io_loop.run_sync(start)


@pytest.fixture
def dump(io_loop, cleanup):
    async def make():
        return DjangoDump(http.serve(Application(), cleanup))

    return io_loop.run_sync(make)


async def bring_over(served, dump):
    """The report's lines. It imports twice, and the second run must change nothing."""
    step = (django_import.bring_over, django_dump.read(dump.text().encode(), "dump.json"), served.gateway.settings)
    report = await served.change(*step)
    assert (await served.change(*step)).changed == {}
    return "\n".join(report.left_out + report.notes)


async def rights(served):
    """What /api/me/ says on FC, for each user who can sign in and is no platform admin."""
    found = {}
    for user in served.view.users:
        if served.gateway.callers.get(user.id) and not user.platform_admin:
            services = (await (await served.client(user.username)).get("/api/me/")).json["services"]
            rows = [row for service in services if service["code"] == "FC" for row in service["assignments"]]
            found[user.username] = {NAMES.get(row["scope_id"]): " ".join(row["actions"]) for row in rows}
    return found


@on_both_stores
async def test_everyone_keeps_their_id_and_exactly_their_rights(served, dump):
    assert await bring_over(served, dump) == ""
    assert await rights(served) == RIGHTS
    assert served.user("root").platform_admin
    assert (served.user("ines").id, served.user("ines").tenant_id) == (id_for("ines"), id_for("vines"))
    assert [route.base_url for route in served.view.routes] == [dump.calendar_url]


async def test_an_old_password_signs_in_and_is_then_rehashed(served, dump):
    await bring_over(served, dump)
    for password, status, scheme in [
        ("wrong", 401, "pbkdf2"),
        (PASSWORD, 200, "$argon2id"),
        (PASSWORD, 200, "$argon2"),
    ]:
        assert (await served.anonymous.post("/api/login/", {"username": "ines", "password": password})).status == status
        assert served.user("ines").password_hash.startswith(scheme)


async def test_old_tokens_work_only_while_they_would_have(served, dump):
    for jti, expires_at in [("expired", django.EARLIER), ("listed", django.LATER), ("ended", django.LATER)]:
        dump.add(django.TOKEN, jti, user="ines", jti=jti, expires_at=expires_at)
    dump.add("token_blacklist.blacklistedtoken", token="listed")
    dump.add("aegis.blacklistedrefresh", rjti="ended")
    dump.add("aegis.blacklistedaccess", jti="revoked", expires_at=django.LATER)
    assert "sessions (3)" in await bring_over(served, dump)

    async def statuses(session, jti="access"):
        refreshed = await served.anonymous.post(
            "/api/token/refresh/", {"refresh": old_token("refresh", "ines", jti=session)}
        )
        me = await http.Client(served.url, old_token("access", "ines", jti=jti, rjti=session)).get("/api/me/")
        return refreshed.status, me.status

    assert await statuses("live") == (200, 200)
    assert await statuses("live", "revoked") == (200, 401)
    for session in ("expired", "listed", "ended", "unknown"):
        assert await statuses(session) == (401, 401)


async def test_a_later_run_does_not_undo_a_revocation_or_a_logout(served, dump):
    await bring_over(served, dump)
    await served.change(grants.delete, served.view.grants.where(user_id=id_for("ines"))[0].id)
    await served.anonymous.post("/api/logout/", {"refresh": old_token("refresh", "ines", jti="live")})
    assert "keeps the grants that it has" in await bring_over(served, dump)
    assert served.view.sessions.get("live") is None
    assert (await rights(served))["ines"] == {}


def setting(model, key, **fields):
    return lambda dump: dump.rows[model, key].update(fields)


def granting(*scope, **fields):
    return lambda dump: dump.grant(*scope, **fields)


def twin_group(dump):
    dump.add("auth.group", 2, name="Pickers")
    dump.rows[django.USER, "ines"]["groups"] = [2]
    dump.grant("parcel", "east1", group=2, role_ref=READER)


def spanning_group(dump):
    dump.rows[django.USER, "figaro"]["groups"] = [PICKERS]
    dump.grant("farm", "orchard", group=PICKERS, tenant=id_for("figs"), actions=["edit"])


def unscoped_actions(dump):
    dump.add("aegis.custompermissions", user="figaro", permission_name=django.VIEW)
    dump.add("aegis.groupcustompermissions", group=PICKERS, permission_names=[django.EDIT])


def other_apps(dump):
    for model in ("sessions.session", "contenttypes.contenttype", "auth.permission", "admin.logentry"):
        dump.add(model, status="anything")
    dump.add("aegis.historicaldefaultauthuserextend", **dump.rows[django.USER, "ines"] | {"is_superuser": True})


LOCKED_OUT = None
VINES = dict.fromkeys(("chief", "ines", "paulo"), LOCKED_OUT)
# What is done to the dump, whose rights differ from RIGHTS then, and what the report says.
CASES = {
    "inactive user": (setting(django.USER, "ines", status=0), {"ines": LOCKED_OUT}, ""),
    "user who is not is_active": (setting(django.USER, "ines", is_active=False), {"ines": LOCKED_OUT}, ""),
    "deleted user": (setting(django.USER, "ines", status=2), {"ines": LOCKED_OUT}, "user ines: It was deleted."),
    "inactive tenant": (setting(django.TENANT, id_for("vines"), status=0), VINES, ""),
    "deleted tenant": (setting(django.TENANT, id_for("vines"), status=2), VINES, "tenant was left out"),
    "tenant code with a space": (setting(django.TENANT, id_for("vines"), code="a b"), {}, "its code is vines-coop"),
    "tenant name with a tab": (setting(django.TENANT, id_for("vines"), name="a\tb\n"), {}, ""),
    "role name with a line break": (setting(django.ROLE, WRITER, role_name="a\nb"), {}, ""),
    "inactive role": (setting(django.ROLE, WRITER, status=0), {"ines": {}}, "Its role was inactive"),
    "role with no actions": (setting(django.ROLE, WRITER, permissions=[]), {"ines": {"east": "delete"}}, "no actions"),
    "role named as a wider one": (setting(django.ROLE, READER, role_name="Manager"), {}, ""),
    "two roles of one name": (setting(django.ROLE, READER, role_name="writer"), {}, ""),
    "inactive action": (setting("aegis.permissionmaster", django.EDIT, status=0), {"ines": {"east": "view"}}, ""),
    "inactive service": (setting(django.SERVICE, 1, status=0), {name: {} for name in RIGHTS}, ""),
    "deleted service": (setting(django.SERVICE, 1, status=2), {name: {} for name in RIGHTS}, "service FC: It was"),
    "deleted farm": (
        setting(django.RESOURCE, "west", status=2),
        {"paulo": {}, "chief": {"east": ALL, "east1": ALL}},
        "farm west: It was deleted.",
    ),
    "parcel of another owner": (setting(django.RESOURCE, "east1", tenant=id_for("figs")), {}, "follows its farm"),
    "email that is a name": (setting(django.USER, "chief", email="INES@example.org"), {}, "has no email here"),
    "email that is none": (setting(django.USER, "ines", email="a b@example.org"), {}, "has no email here"),
    "unusable password": (setting(django.USER, "ines", password="!abc"), {}, "no usable password"),
    "admin of no tenant": (setting(django.USER, "chief", tenant=None), {"chief": {}}, "is a plain user here"),
    "name that steers a terminal": (
        setting(django.USER, "figaro", username="\x1b[2J"),
        {"figaro": LOCKED_OUT},
        r"\x1b",
    ),
    "inactive grant": (granting("farm", "west", user="ines", role_ref=READER, status=0), {}, "It was inactive."),
    "deleted grant": (granting("farm", "west", user="ines", role_ref=READER, status=2), {}, "It was deleted."),
    "grant whose role is absent": (granting("farm", "west", user="ines", role_ref=9, actions=["view"]), {}, "Its role"),
    "grant named as a wider role": (
        granting("parcel", "east1", user="paulo", role="manager", actions=["view"]),
        {"paulo": {"west": "view", "east1": "view"}},
        "",
    ),
    "grant on another's farm": (granting("farm", "orchard", user="ines", role_ref=READER), {}, "another tenant"),
    "grant to another's user": (granting("farm", "east", user="figaro", role_ref=READER), {}, "not in its tenant"),
    "grant on a tenant": (granting("tenant", "vines", user="ines", role_ref=READER), {}, "neither a farm nor"),
    "group that spans tenants": (spanning_group, {"figaro": {"orchard": "edit"}}, "It spanned tenants."),
    "groups that differ in case": (twin_group, {"ines": {"east": "edit view", "east1": "view"}}, "'Pickers (2)'"),
    "FC action with no scope": (unscoped_actions, {}, "action 'edit' on FC for group pickers: It has no scope."),
    "dump of all apps": (other_apps, {}, "sessions.session (1): It has no counterpart here."),
}


@pytest.mark.parametrize(("doctor", "differences", "said"), CASES.values(), ids=CASES)
async def test_nobody_gains_access(served, dump, doctor, differences, said):
    doctor(dump)
    assert said in await bring_over(served, dump)
    assert await rights(served) == {name: held for name, held in (RIGHTS | differences).items() if held is not None}


async def test_a_tenant_is_not_joined_with_another_of_the_same_code(served, dump):
    await served.apply(
        tenants=[{"code": "Vines"}], users=[{"username": "ours", "tenant": "vines", "tenant_admin": True}]
    )
    assert "tenant vines: Another tenant has that code." in await bring_over(served, dump)
    assert await rights(served) == {"ours": {None: ALL}, "figaro": {}}


async def test_a_service_with_routes_stays_open_unless_it_leads_to_the_calendar(served, dump, cleanup):
    other_url = http.serve(Application(), cleanup)
    dump.route("maps", other_url)
    dump.route("maps", other_url, "paused/", status=0)
    dump.route("maps", "ftp://files.test/", "files/")
    dump.route("backdoor", dump.calendar_url.replace("127.0.0.1", "localhost"), "api/v1/Farm/")
    report = await bring_over(served, dump)
    maps = served.view.services.named("proxy", "maps")
    assert (maps.access, [route.endpoint for route in served.view.routes.where(service_id=maps.id)]) == (
        "open",
        ["tiles/"],
    )
    assert served.view.services.named("proxy", "backdoor") is None
    assert f"service maps: It is open to every user, as it was, at {other_url}." in report
    assert "route backdoor api/v1/Farm/: It points at FarmCalendar" in report
    assert "route maps files/: Its base_url must start with http" in report


async def test_an_action_with_no_scope_covers_a_service_that_has_none(served, dump):
    dump.add("aegis.custompermissions", user="figaro", permission_name=django.VIEW_MAPS)
    await bring_over(served, dump)
    services = (await (await served.client("figaro")).get("/api/me/")).json["services"]
    assert [(service["code"], service["actions"]) for service in services] == [("MAPS", ["view"])]
