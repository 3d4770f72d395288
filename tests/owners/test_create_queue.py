"""Creates that give no id: nobody waits long for another tenant, and what is in doubt is hidden."""

import asyncio
import time

import pytest

from gatekeeper.core.owners.writes import create_queue
from gatekeeper.stores.records import Ticket
from tests.owners.test_irrigation import location_ids
from tests.owners.test_pdm import make, names
from tests.owners.test_restores import add_location
from tests.support.http import eventually, multipart
from tests.support.mongod import on_both_stores


@pytest.fixture
def short_wait(monkeypatch):
    monkeypatch.setattr(create_queue, "WAIT_SECONDS", 0.2)


def upload(client, names):
    return client.post("pest-model/upload-excel/", **multipart([("excel_file", names)]))


async def held(service, request, **options):
    gate, task = service.hold("POST", **options), asyncio.ensure_future(request)
    await gate.reached.wait()
    return gate, task


def test_the_longest_wait_for_another_tenant_is_under_five_seconds():
    assert create_queue.WAIT_SECONDS < 5


@on_both_stores
@pytest.mark.parametrize("after_acting", [False, True])
async def test_a_hung_create_holds_up_nobody_and_each_gets_its_own(world, start, irrigation, short_wait, after_acting):
    olives, bees = await irrigation.as_("viewer"), await irrigation.as_("bees_admin", at=await start())
    gate, hung = await held(irrigation.service, add_location(olives, 1), after_acting=after_acting)
    assert (await add_location(bees, 2)).status == 200
    gate.open()
    assert (await hung).status == 200
    seen = [(await client.get("location/")).json["locations"] for client in (olives, bees)]
    assert [[one["latitude"] for one in listed] for listed in seen] == [[1], [2]]
    await eventually(lambda: not len(world.view.tickets))


async def test_two_creates_that_land_together_are_both_hidden(irrigation, short_wait):
    olives, bees = await irrigation.as_("viewer", "bees_admin")
    first, first_made = await held(irrigation.service, add_location(olives, 1))
    second, second_made = await held(irrigation.service, add_location(bees, 2), after_acting=True)
    first.open()
    await first_made
    second.open()
    await second_made
    assert [await location_ids(client) for client in (olives, bees)] == [[], []]


async def test_tenants_are_served_in_rotation(world, irrigation):
    olives, bees = await irrigation.as_("viewer", "bees_admin")
    gate, first = await held(irrigation.service, add_location(olives, 1))
    more = asyncio.gather(*(add_location(olives, 1) for _ in range(4)))
    await asyncio.sleep(0.05)
    other = asyncio.ensure_future(add_location(bees, 2))
    await eventually(lambda: len(world.view.tickets) == 2)
    gate.open()
    await asyncio.gather(first, more, other)
    assert [await location_ids(client) for client in (bees, olives)] == [[2], [1, 3, 4, 5, 6]]


@on_both_stores
async def test_a_create_that_gives_its_id_takes_no_turn_and_is_not_taken_for_an_uploads(pdm, monkeypatch):
    monkeypatch.setattr(create_queue, "WAIT_SECONDS", 600)
    olives, bees = await pdm.as_("viewer", "bees_admin")
    gate, uploading = await held(pdm.service, upload(olives, "rust scab"))
    await make(bees, "pest-model/", name="mite")
    gate.open()
    await uploading
    assert [await names(client, "pest-model/", "pests") for client in (olives, bees)] == [["rust", "scab"], ["mite"]]


async def test_an_upload_beside_a_hung_create_claims_nothing(pdm, short_wait):
    olives, bees = await pdm.as_("viewer", "bees_admin")
    gate, uploading = await held(pdm.service, upload(olives, "rust"))
    hung, making = await held(pdm.service, make(bees, "pest-model/", name="mite"), after_acting=True)
    gate.open()
    assert (await uploading).status == 200
    hung.open()
    await making
    assert [await names(client, "pest-model/", "pests") for client in (olives, bees)] == [[], ["mite"]]


@pytest.mark.parametrize("crashed", [False, True])
async def test_while_a_write_is_in_doubt_only_its_own_tenants_uploads_get_owners(world, pdm, crashed):
    olives, bees = await pdm.as_("viewer", "bees_admin")
    if crashed:
        owner, now = f"{world.tenant_id('olives')} None ", time.time()
        fields = {"collections": ("PDM pest-model",), "owner": owner, "number": 1, "lists": True}
        await world.change(lambda draft: draft.put(Ticket(id="x", expires_at=now + 300, begun_at=now - 9, **fields)))
    else:
        late = pdm.service.lose("POST")
        assert (await upload(olives, "late")).status == 502
    assert [(await upload(client, name)).status for client, name in ((bees, "mite"), (olives, "rust"))] == [200, 200]
    assert [await names(client, "pest-model/", "pests") for client in (olives, bees)] == [["rust"], []]
    await world.change(lambda draft: draft.delete(*draft.tickets))
    await upload(bees, "wasp")
    assert await names(bees, "pest-model/", "pests") == ["wasp"]
    if not crashed:
        late.open()


async def test_a_taken_name_is_refused_without_waiting_for_its_owner(untagged):
    olives, bees = await untagged.as_("viewer", "bees_admin")
    rows = [{"dataset_id": "north", "date": "2026-11-01"}]
    gate, hung = await held(untagged.service, olives.post("dataset/", rows))
    assert ((await bees.post("dataset/", rows)).status, len(untagged.service.writes)) == (409, 1)
    gate.open()
    await hung
