import json
import uuid

import pytest

from gatekeeper.core.directory import users
from gatekeeper.core.errors import BadGateway, Forbidden, Invalid, NotFound
from gatekeeper.core.memory.draft import COMMAND_LINE, Actor
from gatekeeper.core.proxy.explain import explain
from tests.support import meddling
from tests.support.world import CALENDAR, USERS


def why(world, user, method, path, body=None, asker=None, root=CALENDAR):
    actor = Actor(asker, world.user(asker).id) if asker else COMMAND_LINE
    encoded = b"" if body is None else json.dumps(body).encode()
    return explain(world.gateway, actor, world.user(user).id, method, root + path, encoded)


@pytest.mark.parametrize("user", USERS)
async def test_it_agrees_with_the_proxy_and_sends_no_write(world, user):
    client, ids, outcomes = await world.as_(user), world.ids, set()
    requests = [
        ("GET", "Farm/?format=api", None),
        ("OPTIONS", "Alerts/", None),
        ("GET", "schema/", None),
        ("GET", "Nothing/", None),
        ("PUT", "Farm/", {}),
        ("POST", "Farm/", {"name": "D"}),
        ("POST", "Observations/", {"title": "x"}),
        ("DELETE", f"Pesticides/{world.records.add('Pesticides')}/", None),
    ]
    for farm, parcel in [("A", "a1"), ("B", "b1"), ("C", "c1")]:
        observation = world.plant("Observations", parcel)
        requests += [
            ("GET", f"Farm/{ids[farm]}/", None),
            ("HEAD", f"Observations/{observation}/", None),
            ("PATCH", f"FarmParcels/{ids['a1']}/", {"farm": ids["A"], "description": farm}),
            ("POST", "FarmCrops/", {"name": "x", "hasAgriParcel": ids[parcel]}),
            ("POST", "Alerts/", {"title": "x", "hasAgriParcel": ids["a1"], "relatedObservation": observation}),
            ("DELETE", f"Observations/{observation}/", None),
        ]
    for method, path, body in requests:
        world.calendar.received.clear()
        explanation = await why(world, user, method, path, body)
        assert world.writes == []
        answer = await client.request(method, path, body)
        assert explanation.allowed == (answer.status < 300), (method, path, explanation)
        if not explanation.allowed:
            assert dict(explanation.facts)["answer"].startswith(str(answer.status))
        outcomes.add(explanation.allowed)
    assert outcomes == ({False} if user in ("nobody", "loner") else {False, True})


async def test_it_names_the_route_the_place_and_the_grant(world):
    ids = world.ids
    explanation = await why(world, "crewman", " get", f"FarmCrops/{world.plant('FarmCrops', 'a1')}")
    assert explanation.facts == [
        ("route", "api/v1/FarmCrops/{id}/ of Farm Calendar (FC, scoped)"),
        ("action", "view"),
        ("record", f"view on parcel a1 ({ids['a1']}), farm A ({ids['A']}), of tenant olives"),
        ("grant", "Viewer for crew on farm A"),
    ]


@pytest.mark.parametrize(
    ("user", "method", "path", "label", "words"),
    [
        ("viewer", "PATCH", "Farm/{A}/", "missing", "'edit' action on Farm Calendar"),
        ("mixed", "PATCH", "Farm/{A}/", "missing", "scope where you have the 'edit' action"),
        ("mixed", "PATCH", "Farm/{B}/", "note", "No body was given"),
        ("editor", "POST", "FarmParcels/", "note", "No body was given"),
        ("editor", "POST", "Farm/", "missing", "whole tenant"),
        ("viewer", "GET", "Farm/{C}/", "record", "of tenant bees"),
        ("plot", "GET", "Farm/{A}/", "record", "its name only"),
        ("plot", "GET", "Farm/{A}/", "grant", "Manager for plot on parcel a1"),
        ("viewer", "GET", "FarmParcels/", "grant", "Viewer for viewer on farm A"),
        ("viewer", "GET", "schema/", "grant", "Viewer for viewer on farm A"),
        ("reader", "GET", "Farm/{B}/", "reason", "read-only"),
        ("admin", "DELETE", "Farm/{B}/", "reason", "platform admin"),
    ],
)
async def test_it_says_what_decided_or_what_is_missing(world, user, method, path, label, words):
    explanation = await why(world, user, method, path.format(**world.ids))
    assert words in dict(explanation.facts)[label]


async def test_a_whole_url_or_a_path_from_the_services_name_will_do(world):
    for root in (f"https://example.org/auth{CALENDAR}", CALENDAR[1:], "farmcalendar/api/v1/", "/farmcalendar/api/v1/"):
        assert (await why(world, "viewer", "GET", "Farm/?name=é x", root=root)).allowed


async def test_a_disabled_user_is_denied(world):
    await world.change(users.update, world.user("viewer").id, {"active": False})
    explanation = await why(world, "viewer", "GET", "Farm/")
    assert (explanation.allowed, dict(explanation.facts)["answer"][:3]) == (False, "401")


async def test_to_a_tenant_admin_another_tenants_record_is_like_one_that_does_not_exist(world):
    theirs = world.plant("FarmCrops", "c1")
    for method, path, body, hidden in [
        ("GET", "Farm/{}/", None, world.ids["C"]),
        ("OPTIONS", "FarmCrops/{}/", None, theirs),
        ("DELETE", "FarmCrops/{}/", None, theirs),
        ("POST", "FarmCrops/", "hasAgriParcel", world.ids["c1"]),
        ("POST", "CropGrowthStageObservations/", "hasAgriCrop", theirs),
    ]:
        existing, absent = [
            await why(world, "editor", method, path.format(one), body and {body: one}, "olives_admin")
            for one in (hidden, str(uuid.uuid4()))
        ]
        assert not existing.allowed
        assert existing == absent


@pytest.mark.parametrize(
    ("asker", "user", "method", "root", "error"),
    [
        ("editor", "editor", "GET", CALENDAR, Forbidden),
        ("bees_admin", "editor", "GET", CALENDAR, NotFound),
        ("olives_admin", "admin", "GET", CALENDAR, NotFound),
        ("admin", "editor", "TRACE", CALENDAR, Invalid),
        ("admin", "editor", "GET", "http://[/", Invalid),
        ("admin", "editor", "GET", "\ud800", Invalid),
    ],
)
async def test_a_question_that_may_not_or_cannot_be_asked_is_refused(world, asker, user, method, root, error):
    with pytest.raises(error):
        await why(world, user, method, "Farm/", asker=asker, root=root)
    assert list(world.calendar.received) == []


async def test_it_does_not_guess_when_the_calendar_fails(world):
    meddling.answer(world, "GET", "Farm/.+", b"", 500)
    for method in ("GET", "DELETE"):
        with pytest.raises(BadGateway):
            await why(world, "editor", method, f"Farm/{world.ids['A']}/")
