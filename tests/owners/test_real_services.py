"""Django REST Framework and PocketBase themselves, behind their example policies."""

import asyncio
import re
from argparse import Namespace

import pytest
from pocketbase import PocketBase

from gatekeeper.commands.policy import draft
from tests.support.http import multipart
from tests.support.notes_service import Tenants
from tests.support.pocketbase import pocketbase
from tests.support.processes import ROOT
from tests.support.rest_framework_service import rest_framework_service

PLOTS, NOTES = "api/collections/plots/records", "api/collections/notes/records"


@pytest.fixture
def behind(start, cleanup, tmp_path):
    async def put(service, example):
        tenants = await Tenants().start(await start(), cleanup.enter_context(service(tmp_path / "service")))
        await tenants.set_policy((ROOT / "examples/policies" / f"{example}.toml").read_text())
        return tenants

    return put


async def fill(tenants, path):
    """Theirs stand before, between and after ours. Returns the ids of both."""
    made = {"ours": [], "theirs": []}
    for name, count in [("theirs", 11), ("ours", 7), ("theirs", 11), ("ours", 6), ("theirs", 2)]:
        for _ in range(count):
            made[name].append((await getattr(tenants, name).post(path, {"name": name})).json["id"])
    return made.values()


async def pages_from(client, url):
    pages = []
    while url:
        page = (await client.get(url.removeprefix(client.base_url))).json
        pages.append([record["id"] for record in page["results"]])
        url = page["next"]
    return pages


async def test_django_rest_framework(behind, capsys):
    tenants = await behind(rest_framework_service, "django-rest-framework")
    client, (ours, theirs) = tenants.ours, await fill(tenants, "api/fields/")
    for path in ("fields/", "offset/fields/", "cursor/fields/"):
        assert await pages_from(client, f"api/{path}") == [ours[:10], ours[10:]]
    assert await pages_from(client, "api/fields/?ordering=-id") == [ours[::-1][:10], ours[::-1][10:]]
    hidden, absent = [await client.get(f"api/fields/?search={text}") for text in ("theirs", "nobody")]
    assert (hidden.body, hidden.json["count"]) == (absent.body, 0)

    task = (await client.post("api/tasks/", form={"title": "prune", "field": ours[0]})).json
    assert (await client.patch(f"api/tasks/{task['id']}/", {"title": "mow"})).status == 200
    answer = await client.get(f"api/tasks/{task['id']}/", headers={"Accept": "text/html"})
    assert answer.json == task | {"title": "mow"}
    assert (await client.get(f"api/tasks/{task['id']}/?format=api")).status == 400

    async def refusals(asking):
        link, read = (
            asking.post("api/tasks/", {"title": "x", "field": theirs[0]}),
            asking.get(f"api/fields/{theirs[0]}/"),
        )
        return [(answer.status, answer.json) for answer in (await link, await read)]

    while_hidden = await refusals(client)
    assert (await tenants.admin.get("api/tasks/")).json["count"] == 1
    await tenants.theirs.delete(f"api/fields/{theirs[0]}/")
    assert while_hidden == await refusals(tenants.admin)  # who hears the service itself

    await draft.run(Namespace(openapi=f"{tenants.url}/api/schema/"), None)
    answered = re.sub(r"(?ms)^question = (\[$.*?^\]|[^\n]*)$", "", capsys.readouterr().out)
    await tenants.set_policy(answered.replace('ids = "integer"', 'ids = "integer"\nlist_limit = 10'))
    assert await pages_from(client, "api/fields/") == [ours[:10], ours[10:]]
    assert (await client.post("api/tasks/", {"title": "x", "field": theirs[1]})).status == 404


async def test_pocketbase(behind):
    tenants = await behind(pocketbase, "pocketbase")
    client, (ours, theirs) = tenants.ours, await fill(tenants, PLOTS)

    def full_list(**query):
        own = PocketBase(client.base_url, trust_env=False)
        with own.http_client:
            own.auth_store.save(f"Bearer {client.token}", None)  # it adds no scheme itself
            return [record.id for record in own.collection("plots").get_full_list(3, query)]

    assert await asyncio.to_thread(full_list, sort="@rowid") == ours
    assert await asyncio.to_thread(full_list, sort="-@rowid", filter="name='theirs'||name='ours'") == ours[::-1]
    hidden, absent = [await client.get(f"{PLOTS}?filter=name='{text}'") for text in ("theirs", "nobody")]
    assert (hidden.body, hidden.json["totalItems"]) == (absent.body, 0)

    assert (await client.post(NOTES, {"title": "a", "plot": ""})).status == 200
    note = (await client.post(f"{NOTES}?expand=plot", **multipart([("plot", ours[0]), ("plots", ours[1])]))).json
    assert note["expand"]["plot"]["id"] == ours[0]
    path = f"{NOTES}/{note['id']}"
    for content in ({"plots+": theirs[0]}, {"plots": [theirs[0]]}, {"plot": theirs[0]}):
        assert (await client.patch(path, content)).status == 400
    assert (await client.get(path)).json["plots"] == [ours[1]]
    await tenants.admin.patch(path, {"plots+": theirs[0]})
    assert [plot["id"] for plot in (await client.get(f"{path}?expand=plots")).json["expand"]["plots"]] == [ours[1]]
    hidden, absent = await tenants.theirs.get(path), await tenants.admin.get(f"{NOTES}/absent")
    assert (hidden.status, hidden.json) == (absent.status, absent.json)
