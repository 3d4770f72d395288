"""A tenant admin, by any route of the console or the admin API, learns and changes nothing outside their tenant.

Outside are another tenant, and two accounts that are even in the admin's own: a platform admin, and one that may
register services. One of the admin's users is that other tenant's guest.
Whatever only they should know has CANARY in it, which no request ever sends.
"""

import re
import uuid
from dataclasses import replace

import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from msgspec.structs import replace as changed

from gatekeeper.core.auth import api_keys
from gatekeeper.core.auth.one_time_links import invitations, links
from gatekeeper.core.directory import grants, groups, services, shares, users
from gatekeeper.core.memory.draft import Actor
from gatekeeper.handlers import routes
from gatekeeper.stores.records import LoginFailures, SecondFactor
from tests.handlers.pages.probing import NEW_PASSWORD, Prober, kind_of, path_of
from tests.handlers.pages.visitor import signed_in, stored

CANARY = "canary"
OUTSIDERS = ("stranger", "overseer", "robot")
ROUTES = [
    route
    for route in routes.TABLE
    if route.path.startswith(("/admin/", "/account/", "/api/admin/", "/api/keys/"))
    and route.handler.access.name != "ANYONE"
]

# The fields that point at records, by the kinds that they may name. Any other field is tried with every kind,
# unless it is known to point at nothing.
FIELDS_BY_KINDS = {
    "tenant": "tenant tenant_id tenant_ids",
    "tenant_code": "tenant_code",
    "user": "user_id user_ids remove",
    "username": "user names person",
    "group": "group_id group_ids",
    "user group": "who",
    "role": "role_id role",
    "service": "service_id service_ids services",
    "farm parcel": "scope_id farm_ids where place path scope back_to from",
    "username farm": "q search find_who find_where",
}
POINTERS = {name: kinds.split() for kinds, names in FIELDS_BY_KINDS.items() for name in names.split()}
LISTS = {"tenant_ids", "user_ids", "group_ids", "service_ids", "services", "farm_ids"}
PLAIN = {
    *("name", "code", "username", "email", "first_name", "last_name", "proxy_name", "access", "actions", "days"),
    *("password", "current_password", "new_password", "again", "otp", "secret", "method", "body", "view_posts"),
    *("active", "read_only", "tenant_admin", "tenant_admins", "platform_admin", "may_register", "dry_run", "limited"),
    *("allow_encoded_slashes", "last_query_value", "basic_challenge", "scope_type", "step", "stay", "confirmed"),
    *("file", "columns", "sheet", "previewed_sheet", "encoding", "dates", "skip_rows", "skip_hidden", "plan"),
    *("preview", "role", "without", "all", "mail", "granted"),
    *("page", "limit", "offset", "category", "since", "until", "before"),
    *("expires_at", "waiting_since", "send_mail", "action", "may_share"),
}
RAISES = [{"platform_admin": True}, {"may_register": ["farmcalendar"]}, {"tenant_id": None}, {"tenant_id": ""}]


async def plant_outsiders(world):
    """Returns what a tenant admin might know or guess of them, by kind."""
    view, ids = world.view, world.ids
    ids["X"] = world.records.add("Farm", name=f"{CANARY} farm")
    ids["x1"] = world.records.add("FarmParcels", identifier=f"{CANARY} parcel", farm=ids["X"])
    await world.gateway.catalog.sync.run()
    in_olives = {"tenant": "olives", "groups": ["crew"]}
    standings = [{"tenant": "rivals"}, {"platform_admin": True, **in_olives}, {"may_register": ["pdm"], **in_olives}]
    await world.apply(
        tenants=[{"code": "rivals", "name": f"{CANARY} tenant", "farms": [ids["X"]]}],
        groups=[{"tenant": "rivals", "name": f"{CANARY} group"}],
        roles=[{"tenant": "rivals", "service": "FC", "name": f"{CANARY} role", "actions": ["view"]}],
        users=[
            {"username": name, "email": f"{CANARY}.{name}@example.org", "last_name": CANARY, **standing}
            for name, standing in zip(OUTSIDERS, standings, strict=True)
        ]
        + [{"username": "viewer", "guest_of": ["rivals"]}],
        grants=[
            {"user": "viewer", "tenant": "rivals", "service": "FC", "role": f"{CANARY} role", "scope": "tenant"},
            {
                "user": "stranger",
                "service": "FC",
                "role": f"{CANARY} role",
                "scope": f"parcel:{ids['x1']}",
                "may_share": True,
            },
            {"user": "overseer", "service": "FC", "role": "Viewer", "scope": "tenant"},
            {"user": "robot", "service": "FC", "role": "Contributor", "scope": "tenant"},
        ],
    )
    rivals, people = world.tenant_id("rivals"), [world.user(name) for name in OUTSIDERS]

    def furnish(draft):
        fields = {"code": CANARY, "name": CANARY, "proxy_name": CANARY, "tenant_ids": (rivals,)}
        services.update(draft, "RP", {"tenant_ids": (rivals, world.tenant_id("olives"))})
        for user in people:
            world.gateway.sessions.begin(draft, user, CANARY)
            api_keys.create(draft, user.id, CANARY)
            links.for_password(draft, user.id, 1)
            draft.put(SecondFactor(id=user.id, secret=CANARY, confirmed=True))
            draft.put(LoginFailures(id=user.id, account=user.id, address=CANARY, times=(), expires_at=2e10))
        return services.create(draft, fields)

    service = await world.change(furnish)
    invitation, _ = await world.change(invitations.create, {"tenant_id": rivals, "email": f"{CANARY}@example.org"})
    [guest] = view.guests.where(tenant_id=rivals)
    shared = shares.ShareFields("viewer@example.org", f"parcel:{ids['x1']}", "2999-01-01", f"{CANARY} role")
    share = await world.gateway.state.change(Actor("stranger", people[0].id), shares.create, shared)
    overseer = Actor("overseer", people[1].id, CANARY)  # who leaves a trace in the tenant's audit trail
    await world.gateway.state.change(overseer, users.update, world.user("nobody").id, {"first_name": "Renamed"})

    def of_people(table):
        return [record.id for user in people for record in table.where(user_id=user.id)]

    return {
        "tenant": [rivals],
        "tenant_code": ["rivals"],
        "user": [user.id for user in people],
        "username": list(OUTSIDERS),
        "group": [view.groups.where(tenant_id=rivals)[0].id],
        "role": [view.roles.named(rivals, "FC", f"{CANARY} role").id],
        "grant": of_people(view.grants)
        + [g.id for g in view.grants.where(user_id=guest.user_id) if g.tenant_id == rivals],
        "share": [share.id],
        "guest": [guest.id],
        "stay": [guest.id],
        "invitation": [invitation.id],
        "session": of_people(view.sessions),
        "api_key": of_people(view.api_keys),
        "service": [service.id],
        "route": [next(iter(view.routes)).id],
        "farm": [ids["X"]],
        "parcel": [ids["x1"]],
    }


class Wall:
    """Sends probes as the admin of `olives`, and judges each by rules that share no code with the gateway's."""

    def __init__(self, world, prober, foreign):
        self.world, self.prober, self.foreign = world, prober, foreign
        self.secrets = {value for values in foreign.values() for value in values}
        self.olives = world.tenant_id("olives")

    async def send(self, probe):
        answer, changes = await self.prober.send(probe)
        shown = f"{answer.body.decode()} {list(answer.headers.get_all())}"
        assert answer.status < 500, probe
        assert CANARY not in shown.lower(), probe
        told = {secret for secret in self.secrets if secret in shown and secret not in repr(probe)}
        assert not told or "audit" in probe.path, probe  # the trail repeats what earlier probes typed as names
        gone = {before.id for before, after in changes if after is None}
        for before, after in changes:
            if not self._follows_from(gone, before, after):
                assert all(self._is_ours(record) for record in (before, after) if record), (probe, before, after)
        assert self.world.writes == []
        return answer

    def _is_ours(self, record):
        def ours(kind, record_id):
            found = self.prober.before.get((kind, record_id))
            return found is not None and self._is_ours(found)

        match record.kind:
            case "user":
                raised = record.platform_admin or record.may_register
                return (
                    record.tenant_id == self.olives and not raised and all(ours("group", i) for i in record.group_ids)
                )
            case "pending_erasure":  # what is left to a platform admin
                return ours("user", record.id)
            case "group" | "erasure" | "invitation":
                return record.tenant_id == self.olives
            case "tenant":
                return record == changed(self.prober.before["tenant", self.olives], farms_apart=record.farms_apart)
            case "ownership":
                return record.tenant_id == self.olives and record.place.partition(":")[2] not in self.secrets
            case "guest":
                return record.tenant_id == self.olives or record.user_id == self.world.user("olives_admin").id
            case "role":
                return record.tenant_id == self.olives and record.service_id not in self.secrets
            case "grant":
                holder = ours("user", record.user_id) or ours("group", record.group_id)
                return holder and ours("role", record.role_id) and record.scope_id not in self.secrets
            case "share":
                return record.tenant_id == self.olives and self.secrets.isdisjoint(
                    (record.user_id, record.role_id, record.scope_id)
                )
            case "api_key":
                return ours("user", record.user_id) and self.secrets.isdisjoint(record.service_ids or ())
            case "session" | "link":
                return ours("user", record.user_id)
            case "second_factor":
                return ours("user", record.id)
            case "login_failures":
                return record.account == "" or ours("user", record.account)
        return False

    def _follows_from(self, gone, before, after):
        """A tenant's own role, group or user may be deleted, whatever else has it. A guest may come to wait."""
        if before and before.kind in ("grant", "share", "guest") and after is None:
            return before.user_id in gone or getattr(before, "role_id", None) in gone
        if before and before.kind == "guest" and after.waiting_since:
            return after == changed(before, waiting_since=after.waiting_since)
        if before and after and before.id == self.world.user("loner").id:  # our guest, whom we may confirm
            return after == changed(before, in_doubt=after.in_doubt, confirmed_at=after.confirmed_at)
        if before and before.kind == "user" and after:
            return after == changed(before, group_ids=tuple(i for i in before.group_ids if i not in gone))
        return False

    async def assert_looks_absent(self, probe_with, value):
        """What is hidden gets the very answer of what does not exist."""
        absent = str(uuid.uuid4()) if len(value) > 10 else "phantom"
        answers = [(await self.send(probe_with(one)), one) for one in (value, absent)]
        assert answers[0][0].status == answers[1][0].status, probe_with(value)
        if answers[0][0].status >= 400:
            real, fake = (re.sub(r'name="_xsrf" value="[^"]*"', "", a.body.decode()).replace(v, "") for a, v in answers)
            assert real == fake, probe_with(value)
        return answers[0][0]


def kinds_named_by(route, name, every_kind):
    if name == "ids" and kind_of(route):
        return [kind_of(route)]
    return [] if name in PLAIN else POINTERS.get(name, every_kind)


def pointing(probe, place, name, kind, value):
    if name in ("who", "where", "scope", "place"):
        value = f"{kind}:{value}"
    elif name == "path":
        value = f"farmcalendar/api/v1/{'Farm' if kind == 'farm' else 'FarmParcels'}/{value}/"
    beside = {"scope_id": {"scope_type": kind}, "group_id": {"user_id": None}}.get(name, {})
    return probe.with_(place, **beside, **{name: [value] if name in LISTS else value})


@pytest.fixture
def wall(io_loop, world, monkeypatch):
    async def build():
        foreign = await plant_outsiders(world)
        return Wall(world, await Prober.build(world, "olives_admin", monkeypatch), foreign)

    return io_loop.run_sync(build, timeout=60)


def sensible_probes(wall):
    return [probe for route in ROUTES for probe in wall.prober.sensible(route)]


async def test_no_page_or_list_names_anything_outside(wall):
    for probe in sensible_probes(wall):
        if probe.method == "GET":
            answer = await wall.send(probe)
            assert not [secret for secret in wall.secrets if secret.encode() in answer.body], probe


async def test_a_platform_admin_does_see_the_canaries(world, wall):
    admin = await signed_in(world, "admin")
    for name in ("tenants", "users", "groups", "roles", "grants", "services", "sessions", "catalog", "audit"):
        assert CANARY in (await admin.get(f"/admin/{name}/")).text, name


async def test_a_foreign_id_in_any_url_looks_absent(wall):
    for probe in sensible_probes(wall):
        if "{" in probe.route.path:
            probe = probe.with_("body", password=NEW_PASSWORD)
            for value in wall.foreign.get(kind_of(probe.route)) or wall.secrets:
                answer = await wall.assert_looks_absent(lambda i, p=probe: replace(p, path=path_of(p.route, i)), value)
                assert answer.status == (403 if probe.route.handler.access.name == "PLATFORM_ADMIN" else 404), probe


@pytest.mark.slow
@pytest.mark.gen_test(timeout=240)
async def test_a_foreign_id_in_any_field_looks_absent(wall):
    for probe in sensible_probes(wall):
        # Were the probe refused as it is, spoiling one of its fields would prove nothing.
        answer = await wall.send(probe)
        is_about_nobody = probe.path.endswith("/audit/erase/") and answer.status == 404  # no user has been deleted
        assert is_about_nobody or answer.status in (200, 201, 204, 302, 403), (probe, answer.text or answer.body)
        fields = wall.prober.fields_of(probe) + [("body", "tenant_code")] * ("import" in probe.path)
        for place, name in fields:
            for kind in kinds_named_by(probe.route, name, wall.foreign):
                for value in wall.foreign[kind]:
                    await wall.assert_looks_absent(lambda v, to=(probe, place, name, kind): pointing(*to, v), value)


async def test_nobody_is_raised_above_tenant_admin_or_out_of_the_tenant(wall):
    me = wall.world.user("olives_admin").id
    for probe in sensible_probes(wall):
        if probe.method in ("POST", "PATCH") and kind_of(probe.route) == "user":
            for fields in RAISES:
                await wall.send(probe.with_("body", **fields))
                await wall.send(replace(probe, path=path_of(probe.route, me)).with_("body", **fields))


def test_no_mixture_of_methods_ids_and_fields_gets_through(io_loop, wall):
    everything = wall.foreign | {kind: [*wall.foreign[kind], own] for kind, own in wall.prober.own.items()}
    # Drawn by position, because the ids differ from run to run and the examples should not.
    known = [(kind, value) for kind, values in everything.items() for value in values]
    records = st.integers(0, len(known) - 1).map(known.__getitem__)
    names = st.sampled_from([*POINTERS, "ids", "id", "name", "username", "email"])

    @settings(
        max_examples=300,
        derandomize=True,
        database=None,
        deadline=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    @given(
        probe=st.sampled_from(sensible_probes(wall)),
        method=st.sampled_from([None] * 20 + ["GET", "HEAD", "OPTIONS", "POST", "PUT", "PATCH", "DELETE"]),
        in_url=st.none() | records,
        in_fields=st.lists(st.tuples(st.sampled_from(["body", "body", "query"]), names, records), max_size=4),
        extra=st.sampled_from([{}, {}, {"confirmed": ""}, {"tenant_admin": True}, {"active": False}, *RAISES]),
    )
    def check(probe, method, in_url, in_fields, extra):
        probe = replace(probe, method=method or probe.method).with_("body", **extra)
        if in_url:
            probe = replace(probe, path=path_of(probe.route, in_url[1]))
        for place, name, (kind, value) in in_fields:
            probe = pointing(probe, place, name, kind, value)
        io_loop.run_sync(lambda: wall.send(probe), timeout=60)

    check()


async def test_one_foreign_id_among_ones_own_spoils_the_whole_step(world, wall):
    ids = [world.user(name).id for name in ("viewer", "stranger")]
    answer = await wall.prober.visitor.post("/admin/users/", ids=ids, step="disable", confirmed="yes")
    assert answer.status == 404
    assert stored(world) == wall.prober.before


async def test_a_confirmation_counts_no_grant_of_a_hidden_account(wall):
    answer = await wall.prober.visitor.post("/admin/roles/", ids=wall.prober.own["role"], step="delete")
    assert "Nothing else goes with it" in answer.text


async def test_what_has_left_the_tenant_is_not_shown_under_its_new_name(world):
    view, olives, bees = world.view, world.tenant_id("olives"), world.tenant_id("bees")
    crew = view.groups.named(olives, "crew")
    await world.change(groups.update, crew.id, {"name": "pickers"})
    await world.change(grants.update, view.grants.where(group_id=crew.id)[0].id, {"scope_id": world.ids["B"]})
    await world.change(lambda draft: draft.put(changed(view.parcels[world.ids["a2"]], farm_id=world.ids["B"])))
    await world.change(lambda draft: draft.put(changed(view.farms[world.ids["B"]], tenant_id=bees, name=CANARY)))
    admin = await signed_in(world, "olives_admin")
    for path in ("audit/", "grants/", f"groups/{crew.id}/", f"users/{world.user('mixed').id}/"):
        assert CANARY not in (await admin.get(f"/admin/{path}")).text, path
    assert "Nothing fits" in (await admin.get(f"/admin/grants/?q={CANARY}")).text
