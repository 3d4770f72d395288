"""Records that only an answer names, and owners that do not last."""

import time

from gatekeeper.core.operations import background
from tests.support.http import multipart

LOCATIONS = "locations/locations/"


async def test_a_location_is_hidden_by_list_id_and_coordinates(weather):
    owner, other = await weather.as_("viewer", "bees_admin")
    point = {"name": "Vineyard", "lat": 38.4, "lon": 21.0}
    made, _ = (await owner.post(LOCATIONS, {"locations": [point]})).json
    assert (await other.post(LOCATIONS, {"locations": [point]})).json == []
    assert [(await client.get(LOCATIONS)).json for client in (owner, other)] == [[made], []]

    at = f"{LOCATIONS}by-coordinates/?lat="
    hidden, missing = await other.get(f"{at}38.4"), await other.get(f"{at}1.5")
    assert (hidden.status, hidden.body) == (404, missing.body) and missing.status == 404
    assert (await owner.get(f"{at}38.4")).json == made
    asked = {"lat": 38.9, "lon": 21.2}
    assert (await other.post("history/daily/", asked)).json == {"location": asked, "data": [1.5]}

    assert (await other.delete(f"{LOCATIONS}{made['id'].upper()}/")).status == 404
    assert list(weather.service.locations) == [made["id"]]
    assert (await owner.delete(f"{LOCATIONS}{made['id'].upper()}/")).status == 200


async def test_a_standalone_report_is_its_makers_tenants_for_a_month(world, reporting, monkeypatch):
    reader, colleague, other = await reporting.as_("reader", "nobody", "bees_admin")
    made = await reader.post("standalone-observation-report/", **multipart([("data", "[]")]))
    path = f"standalone-observation-report/{made.json['uuid']}/"
    assert (await other.get(path)).status == 404
    assert len(reporting.service.received) == 1
    assert (await colleague.get(path)).status == 200

    now = time.time()
    for days, owners in ((29, 1), (31, 0)):
        with monkeypatch.context() as patch:
            patch.setattr(time, "time", lambda days=days: now + days * 86400)
            await background.purge(world.gateway)
        assert len(world.view.owners) == owners


async def test_a_report_on_a_parcel_needs_view_on_it(world, reporting):
    reader = await reporting.as_("reader")
    assert (await reader.post(f"irrigation-report/?parcel_id={world.ids['c1']}")).status == 404
    assert reporting.service.received == []
    for query in (f"?parcel_id={world.ids['a1']}", "?parcel_id=", ""):
        assert (await reader.post(f"irrigation-report/{query}")).status == 200
