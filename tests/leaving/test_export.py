"""A person gets all that is held on them, and nothing else."""

import json
from contextlib import aclosing

import msgspec

from gatekeeper.core.access.callers import caller_for
from gatekeeper.core.auth import api_keys
from gatekeeper.core.directory import admin_access, users
from gatekeeper.core.leaving.export import export
from gatekeeper.core.leaving.holdings import IMPERSONAL, PERSONAL
from gatekeeper.core.memory.draft import SYSTEM, Actor
from gatekeeper.stores.records import KINDS
from tests.handlers.pages.visitor import signed_in
from tests.leaving.conftest import trail
from tests.leaving.person import HOME, OFFICE, SECRET, live
from tests.support.http import Client
from tests.support.mongod import on_both_stores


def test_each_kind_and_each_field_has_its_place_in_the_holdings():
    """Say in core/leaving/holdings.py whether a new one is about a person, and whether they may see it."""
    assert sorted(kind.kind for kind in (*PERSONAL, *IMPERSONAL)) == sorted(KINDS)
    for kind, personal in PERSONAL.items():
        placed = {"id", *f"{personal.links} {personal.shown} {personal.withheld}".split()}
        assert placed == {field.name for field in msgspec.structs.fields(kind)}, kind
        assert not [name for name in personal.shown.split() if "hash" in name or "secret" in name]
    assert not [kind for kind in IMPERSONAL if {"user_id", "email"} & {*kind.__struct_fields__}]


@on_both_stores
async def test_it_has_her_records_and_entries_but_no_secret_and_nobody_else(world):
    await world.apply(users=[{"username": "mpapad", "first_name": "Earlier", "tenant": "olives"}])
    await world.change(users.delete, world.user("mpapad").id)
    user_id = await live(world)
    await world.change(users.update, user_id, {"tenant_admin": True})
    her = Actor("mpapad", user_id, HOME)
    await world.gateway.state.change(her, users.update, world.user("nobody").id, {"first_name": "Neighbour"})

    answer = await (await world.client("mpapad")).get("/api/me/export/")
    data, view = answer.json, world.view
    assert answer.headers["Content-Disposition"] == 'attachment; filename="my-data.json"'
    assert (data["account"][0]["email"], data["account"][0]["groups"]) == ("Papadaki@example.org", ["crew"])
    grants = {grant["description"] for grant in data["grants"]}
    assert grants == {"Manager for mpapad on farm A", "Viewer for crew on farm A"}
    for title in ("guest_of", "sessions", "password_links", "unsent_mails", "second_factor", "passkeys", "api_keys"):
        assert data[title], title
    assert [one["id"] for one in data["service_records"] + data["calendar_records"]] == ["IRM location 7", "o"]
    assert sorted(share["by_you"] for share in data["shares"]) == [False, True]
    assert [(one["farm_id"], len(one["days"])) for one in data["farms_read"]] == [(world.ids["A"], 1)]
    events = [entry["event"] for entry in data["audit_trail"]]
    assert {"sign_in.failed", "proxy.write", "grant.created", "guest.created", "user.exported"} < set(events)
    assert (events.count("user.created"), events.count("sign_in.succeeded"), events.count("mail.sent")) == (1, 3, 2)
    assert HOME in answer.text and "Kowalczyk" in answer.text

    secrets = [SECRET, world.user("mpapad").password_hash, *(key.secret_hash for key in view.api_keys)]
    secrets += [record.id for table in (view.sessions, view.links) for record in table]
    others = [
        world.user("nobody").id,
        "olives_admin",
        OFFICE,
        "nobody",
        "Neighbour",
        "Earlier",
        "Figs",
        world.tenant_id("figs"),
    ]
    assert [text for text in secrets + others if text in answer.text] == []
    assert len(await trail(world, text="user.exported", tenant_id=world.tenant_id("olives"))) == 1

    page = await (await signed_in(world, "mpapad")).post("/account/export/")
    assert json.loads(page.body)["account"] == data["account"]


async def test_a_key_gets_nothing_and_an_admin_who_holds_the_account_nothing_of_a_host(world):
    user_id = await live(world)
    _, key = await world.change(api_keys.create, user_id, "script")
    assert (await Client(world.url, key).get("/api/me/export/")).json["code"] == "key_limit"
    async with aclosing(export(world.gateway, SYSTEM, caller_for(world.view, world.user("mpapad")))) as first:
        await anext(first)
        assert (await (await world.client("mpapad")).get("/api/me/export/")).status == 429
    await world.change(admin_access.note_admin_access, user_id)
    text = (await (await world.client("mpapad")).get("/api/me/export/")).text
    assert "Papadaki" in text and world.tenant_id("bees") not in text and "work@" not in text
