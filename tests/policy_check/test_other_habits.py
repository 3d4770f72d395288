"""A service that pages by a cursor in a header, matches unknown keys as filters, and refers to records by URL."""

import itertools
import json

import pytest
from tornado.web import Application, Finish, HTTPError, RequestHandler

from gatekeeper.core.policy_check import long_lists
from tests.policy_check.test_broken_lines import checked

POLICY = """
strict = true
[collections]
bed = { ids = "integer", url = "/beds/{id}" }
[paging]
cursor = "query.token"
size = "query.limit"
next = "header.next-page"
[id_filter]
query = "ids"
[routes]
"GET beds".shows.bed = "answer.data[*].id"
"GET beds/{id}".uses.bed = "path.id"
"POST beds" = { creates.bed = "answer.id", body = ["name"], example = { name = "north" } }
"PATCH beds/{id}" = { changes.bed = ["path.id", "body.id?"], body = ["name"] }
"DELETE beds/{id}".deletes.bed = "path.id"
"""
NESTED = '"POST beds/inner" = { creates.bed = "answer.id", uses.bed = "body.bed", body = ["name"], example.name = "a" }'


class Beds(RequestHandler):
    def prepare(self):
        self.beds, self.key = self.settings["beds"], self.path_args[0]
        if self.key and self.key.isdecimal() and self.key not in self.beds:
            raise HTTPError(404)

    def get(self, key):
        if key:
            raise Finish(self.beds.get(key, {}))
        query = {name: self.get_argument(name) for name in self.request.arguments}
        start, size, ids = int(query.pop("token", "t0")[1:] or 0), int(query.pop("limit", 999)), query.pop("ids", "")
        rows = [bed for key, bed in self.beds.items() if not query and (not ids or key in ids.split(","))]
        if start + size < len(rows):
            self.set_header("Next-Page", f"http://{self.request.host}/beds?limit={size}&token=t{start + size}")
        self.write({"data": rows[start:][:size]})

    def given(self):
        try:
            return json.loads(self.request.body)
        except ValueError:
            raise HTTPError(400) from None

    def post(self, key):
        given = self.given()
        if key and given.get("bed") not in [bed["uri"] for bed in self.beds.values()]:
            raise HTTPError(400)
        number = next(self.settings["numbers"])
        self.write(self.beds.setdefault(str(number), given | {"id": number, "uri": f"/beds/{number}"}))

    def patch(self, key):
        if str(self.given().get("id", key)) != key:
            raise HTTPError(500)
        self.beds[key] |= self.given()
        self.write(self.beds[key])

    def delete(self, key):
        self.write(self.beds.pop(key))

    def log_exception(self, *_):
        pass


@pytest.fixture
def garden(monkeypatch):
    monkeypatch.setattr(long_lists, "MANY", 7)
    return Application([(r"/beds(?:/(\w+))?", Beds)], beds={}, numbers=itertools.count(1), log_function=lambda _: None)


async def test_the_right_policy_passes_with_every_route_tried(garden):
    report = await checked(POLICY, garden)
    assert (report.faults, report.untried) == ({}, {})


@pytest.mark.parametrize(
    ("old", "new", "mend"),
    [
        ('next = "header.next-page"', "", 'next = "header.Next-Page"'),
        ("query.token", "query.after", 'cursor = "query.token"'),
        ("query.limit", "query.size", "make size the key"),
        ('"ids"', '"id__in"', "Write id_filter"),
        (', url = "/beds/{id}"', "", 'url = "/beds/{id}"'),
    ],
)
async def test_a_broken_line_is_named(garden, old, new, mend):
    report = await checked(POLICY.replace(old, new) + NESTED * ("url" in old), garden)
    assert any(mend in fault.mend for fault in report.faults.values()), "\n".join(report.lines())
