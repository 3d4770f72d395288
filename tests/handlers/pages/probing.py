"""Sends any route of the table a request that makes sense to it, so that a test can then spoil one part.

The fields that a page takes are found by watching what its handler reads, and those of the API from its types.
So a new route or field is probed without being listed. If it needs a value to succeed, add one to `sensible`.
"""

import base64
import re
from collections import defaultdict
from dataclasses import dataclass, field, replace
from urllib.parse import quote, urlencode

import msgspec

from gatekeeper.core.auth import api_keys
from gatekeeper.core.auth.one_time_links import invitations
from gatekeeper.core.directory import admin_access, grants, guests, shares
from gatekeeper.core.memory.draft import Actor
from gatekeeper.handlers import routes
from gatekeeper.handlers.base import methods_of
from gatekeeper.handlers.pages.base import PageHandler
from gatekeeper.stores.records import Ownership
from tests.handlers.pages.visitor import Page, signed_in, stored
from tests.support.gateways import PASSWORD

PAGES = [route for route in routes.TABLE if issubclass(route.handler, PageHandler)]
NEW_PASSWORD = "another password for tests"
RECORD = "5b0e7c1a-93d2-4f68-a1c4-7e2f0d9b6a35"  # of FarmCalendar, with no parcel

KIND_BY_SEGMENT = {
    "tenants": "tenant",
    "users": "user",
    "guests": "guest",
    "hosts": "stay",
    "invitations": "invitation",
    "groups": "group",
    "roles": "role",
    "grants": "grant",
    "services": "service",
    "routes": "route",
    "sessions": "session",
    "keys": "api_key",
    "catalog": "farm",
    "sharing": "farm",
    "shares": "share",
}


def kind_of(route):
    """The kind of record that a route is about, if its path says."""
    return next((KIND_BY_SEGMENT[part] for part in route.path.split("/") if part in KIND_BY_SEGMENT), None)


async def own_ids(world):
    """One record of each kind that the admin of `olives` may manage, or at least knows of."""
    view, viewer, olives = world.view, world.user("viewer"), world.tenant_id("olives")
    key, _ = await world.change(api_keys.create, viewer.id, "probe")
    guest = await world.change(guests.create, {"tenant_id": olives, "user_id": world.user("loner").id})
    await world.change(admin_access.note_admin_access, guest.user_id)  # only a guest who waits gets a link
    abroad = {"tenant_id": world.tenant_id("bees"), "user_id": world.user("olives_admin").id}
    invitation, _ = await world.change(invitations.create, {"tenant_id": olives, "email": "invited@example.org"})
    record = Ownership(id=RECORD, tenant_id=olives, collection="FarmAnimals", maker_id=world.user("olives_admin").id)
    await world.change(lambda draft: draft.put(record))
    return {
        "guest": guest.id,
        "stay": (await world.change(guests.create, abroad)).id,
        "invitation": invitation.id,
        "tenant": olives,
        "user": viewer.id,
        "group": view.groups.where(tenant_id=olives)[0].id,
        "role": next(role.id for role in view.roles.where(tenant_id=olives) if role.name.endswith("Contributor")),
        "grant": view.grants.where(user_id=viewer.id)[0].id,
        "service": "FC",
        "route": next(iter(view.routes)).id,
        "session": (await world.change(world.gateway.sessions.begin, viewer)).id,
        "api_key": key.id,
        "farm": world.ids["B"],
    }


async def own_share(world, name):
    """Lets this user share the farm of `own_ids`, as a guest if need be, and has them do so."""
    user, olives, farm = world.user(name), world.tenant_id("olives"), world.ids["B"]
    if user.tenant_id != olives:
        await world.change(guests.create, {"tenant_id": olives, "user_id": user.id})
    role = next(role.id for role in world.view.roles.where(tenant_id=olives) if role.name.endswith("Manager"))
    on_farm = {"scope_type": "farm", "scope_id": farm, "may_share": True}
    await world.change(grants.create, {"role_id": role, "user_id": user.id, **on_farm})
    shared = shares.ShareFields(world.user("mixed").email, f"farm:{farm}", "2999-01-01")
    return {"share": (await world.gateway.state.change(Actor(name, user.id), shares.create, shared)).id}


def path_of(route, record_id):
    return re.sub(r"\{\w+\}", quote(record_id, safe=""), route.path.replace("{name}", "style.css"))


@dataclass(frozen=True)
class Probe:
    route: routes.Route = field(repr=False)
    method: str
    path: str
    body: dict
    query: dict = field(default_factory=dict)

    def with_(self, place, /, **values):
        return replace(self, **{place: getattr(self, place) | values})


class Prober:
    @classmethod
    async def build(cls, world, name, monkeypatch):
        self = cls()
        self.world, self.own = world, await own_ids(world) | await own_share(world, name)
        self.visitor, self.client = await signed_in(world, name), await world.client(name)
        self.before, self._cookies = stored(world), dict(self.visitor.cookies)
        self._read = defaultdict(set)
        for reader in ("sent_all", "asked"):
            monkeypatch.setattr(PageHandler, reader, self._watching(reader))
        return self

    def _watching(self, reader):
        original = getattr(PageHandler, reader)

        def watched(handler, name):
            method = handler.request.method
            self._read[handler.route, method].add(
                ("body" if (reader, method) == ("sent_all", "POST") else "query", name)
            )
            return original(handler, name)

        return watched

    def sensible(self, route):
        """A probe for each of the route's methods, and on a list for each of its steps."""
        own, kind = self.own, kind_of(route)
        body = {
            **dict.fromkeys(("name", "code", "username", "proxy_name", "endpoint"), "fresh"),
            **dict.fromkeys(("user", "names"), "viewer"),
            **dict.fromkeys(("new_password", "again"), NEW_PASSWORD),
            "current_password": PASSWORD,
            "tenant_id": own["tenant"],
            "tenant_code": "olives",
            "service_id": "FC",
            "role_id": own["role"],
            "user_id": own["user"],
            "user_ids": [own["user"]],
            "scope_type": "farm",
            "scope_id": own["farm"],
            "farm_ids": [own["farm"]],
            "who": f"user:{own['user']}",
            "where": f"farm:{own['farm']}",
            "ids": own.get(kind, ""),
            "actions": ["view"],
            "access": "roles",
            "base_url": self.world.calendar_url,
            "methods": ["GET"],
            "method": "GET",
            "path": f"farmcalendar/api/v1/Farm/{own['farm']}/",
            "confirmed": "yes",
            "step": "begin",
        }
        steps = [step.name for step in getattr(getattr(route.handler, "section_type", None), "steps", ())]
        is_list = route.path.count("/") == 3
        path = path_of(route, own.get(kind, ""))
        query = {"tenant": own["tenant"]} if route in PAGES else {}
        if kind == "invitation":
            body["email"] = "fresh@example.org"
        if route.path.startswith(("/api/me/", "/account/sharing/")):
            query["scope"] = body["where"]
            body |= {"email": self.world.user("nobody").email, "scope": body["where"], "expires_at": "2999-01-01"}
        if "/records/" in route.path:
            key = query["record"] = f"FC FarmAnimals {RECORD}"
            body |= {"ids": [key if route in PAGES else RECORD], "collection": "FarmAnimals", "place": body["where"]}
        if route.path.endswith(("/access/", "/explain/")):
            query |= dict.fromkeys(("scope", "where"), f"farm:{own['farm']}") | {"person": "viewer"}
        for method in methods_of(route.handler):
            if method == "POST" and steps and is_list:
                yield from (Probe(route, method, path, body | {"step": step}, query) for step in steps)
            elif method != "HEAD":
                yield Probe(route, method, path, body, query)

    def fields_of(self, probe):
        """Pairs of "body" or "query" and a name. For a page, ask only after it has been sent a sensible probe."""
        if probe.route in PAGES:
            return sorted(self._read[probe.route.path, probe.method])
        operation = getattr(probe.route.handler, probe.method.lower()).operation
        shapes = {place: shape for place in ("body", "query") if (shape := getattr(operation, place))}
        return [(place, f.name) for place, shape in shapes.items() for f in msgspec.inspect.type_info(shape).fields]

    async def send(self, probe):
        """The answer, and each record that it changed, as before and after. Those changes are then undone."""
        url = f"{probe.path}?{urlencode(probe.query, doseq=True)}"
        table = f"tenant_code,username,email,password\n{probe.body['tenant_code']},new,new@example.org,{PASSWORD}"
        if probe.route not in PAGES:
            body = probe.body if probe.method in ("POST", "PUT", "PATCH") else None
            if body and "/import/" in probe.path:
                body = {"file": base64.b64encode(table.encode()).decode()} | body
            answer = Page(await self.client.request(probe.method, url, body))
        elif probe.method == "POST":
            form = {name: "" if value is None else value for name, value in probe.body.items()}
            answer = await self.visitor.upload(url, table, **form)
        else:
            answer = await self.visitor.request(probe.method, url)
        now = stored(self.world)
        pairs = ((self.before.get(key), now.get(key)) for key in self.before | now) if now != self.before else ()
        changes = [(before, after) for before, after in pairs if before != after]
        if changes:
            await self.world.change(_undo, changes)
        self.visitor.cookies = dict(self._cookies)
        return answer, changes


def _undo(draft, changes):
    draft.delete(*(after for before, after in changes if before is None))
    for before, _ in changes:
        if before is not None:
            draft.put(before)
