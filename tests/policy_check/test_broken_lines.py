"""A right policy passes, each wrong line is named, and the service is left as it was found."""

import asyncio
import copy
from contextlib import AsyncExitStack

import pytest

from gatekeeper.commands.policy.check import try_policy
from gatekeeper.core.errors import Invalid
from gatekeeper.core.policy_check import long_lists
from gatekeeper.core.policy_check.report import Report
from gatekeeper.core.settings import loading
from tests.policy_check.orchard import POLICY, Orchard
from tests.support.http import serve

LIST = '"GET fields/" = { shows.field = "answer.results[*].id", query = ["search"] }'
PATCH = '"PATCH tasks/{id}/" = { changes.task = "path.id", uses.field = "body.field?", body = ["title"] }'
FIELD = 'field = { ids = "integer",'
KEYS = 'body = ["title", "priority"]'
PAGING = POLICY[POLICY.index("[paging]") : POLICY.index("[routes]")]

# What is replaced and by what; then the route, the harm and the line that the report must have.
BREAKS = {
    "a list with no shows": (
        LIST, '"GET fields/" = {}', "GET fields/", "showed", 'shows.field = "answer.results[*].id"',
    ),
    "a slip in a route": ('"GET fields/"', '"GET field/"', "GET field/", "lost", "Spell the route"),
    "a slip in shows": (
        'field = "answer.results[*].id"', 'field = "answer.items[*].id"', "GET fields/", "lost", "results[*].id",
    ),
    "a kept count": (
        '["search"] }', '["search"], keeps = ["count"], paging = { page = "query.page", next = "answer.next" } }',
        "GET fields/", "showed", 'Remove "count" from keeps',
    ),
    "a page as a file": (
        '"GET fields/{id}/" = {', '"GET fields/{id}/" = { file = true,', "GET fields/{id}/", "showed", "Remove file",
    ),
    "an embedded record": (
        'shows.field = "answer.results[*].embedded.id"', "", "GET tasks/", "showed", '"answer.results[*].embedded.id"',
    ),
    "an edit of anyone's": (
        PATCH, '"PATCH tasks/{id}/" = { body = ["title"], example = { id = 1, title = "new" } }',
        "PATCH tasks/{id}/", "changed", 'changes.task = "path.id"',
    ),
    "an edit judged as another collection": (
        "changes.task", "changes.field", "PATCH tasks/{id}/", "unguarded", "changes.task",
    ),
    "a delete judged as an edit": (
        "deletes.field", "changes.field", "DELETE fields/{id}/", "unguarded", "deletes.field",
    ),
    "a delete of everything": (
        "[routes]\n", '[routes]\n"DELETE tasks/" = {}\n', "DELETE tasks/", "unguarded", "admins_only",
    ),
    "a reference as a plain key": (
        'uses.field = "body.field?", body = [', 'body = ["field", ', "PATCH tasks/{id}/", "linked", '"body.field?"',
    ),
    "a needed reference as a plain key": (
        PATCH, '"PUT tasks/{id}/" = { changes.task = "path.id", body = ["title", "field"] }',
        "PUT tasks/{id}/", "linked", "uses.field",
    ),
    "a reference of another name": (
        KEYS, 'body = ["title", "priority", "after"]', "POST tasks/", "linked", 'uses.task = "body.after?"',
    ),
    "a slip in a needed reference": (
        '"body.field"', '"body.field_id"', "POST tasks/", "failed", 'uses.field = "body.field"',
    ),
    "a slip in an optional reference": (
        '"body.field?"', '"body.field_id?"', "PATCH tasks/{id}/", "lost", '"body.field?"',
    ),
    "an upsert": ('body = ["name"]', 'body = "any"', "POST fields/", "changed", "without id"),
    "no creates": ('creates.task = "answer.id"', "", "POST tasks/", "lost", 'creates.task = "answer.id"'),
    "another record's id": (
        'creates.task = "answer.id"', 'creates.task = "answer.field"', "POST tasks/", "failed", '"answer.id"',
    ),
    "the wrong type of id": (
        'field = { ids = "integer"', 'field = { ids = "uuid"', "POST fields/", "failed", 'ids = "integer"',
    ),
    "a key that the example needs": (KEYS, 'body = ["title"]', "POST tasks/", "failed", KEYS),
    "a fingerprint of no field": (FIELD, f'{FIELD} fingerprint = ["name", "born"],', "", "lost", 'print = ["name"]'),
    "no paging": (PAGING, "", "GET fields/", "lost", 'next = "answer.next" and page = "query.page"'),
    "no previous": ('previous = "answer.previous"', "", "GET fields/", "lost", 'previous = "answer.previous"'),
    "a slip in page": ('"query.page"', '"query.p"', "GET fields/", "lost", "make page the key"),
}  # fmt: skip


async def checked(policy, orchard, stop=None, token=""):
    report = Report()
    async with AsyncExitStack() as cleanup:
        settings = loading.from_flags({"server.port": "0"})
        await try_policy(policy, serve(orchard, cleanup), settings, report, stop or asyncio.Event(), token)
    return report


def broken(old, new):
    assert POLICY.count(old) == 1
    return POLICY.replace(old, new)


@pytest.mark.parametrize("earlier", [0, 12])
async def test_the_right_policy_passes_and_leaves_nothing(earlier):
    orchard = Orchard(earlier)
    before = copy.deepcopy(orchard.tables)
    report = await checked(POLICY, orchard)
    assert (report.faults, report.untried, report.left, orchard.tables) == ({}, {}, [], before)
    assert next(orchard.numbers["fields"]) > earlier + 31
    assert 'missing = { status = 404, body = \'{"detail": "No such record."}\' }' in "".join(report.lines())
    assert "[collections.task] has no fingerprint" in "".join(report.notes)


@pytest.mark.slow
@pytest.mark.parametrize("name", BREAKS)
async def test_a_broken_line_is_named_and_no_earlier_record_is_touched(name, monkeypatch):
    monkeypatch.setattr(long_lists, "MANY", 9)  # with the others, still more than a page
    old, new, route, harm, mend = BREAKS[name]
    orchard = Orchard(earlier=12)  # so no first page has a mark, and each new field's number is an old task's
    before = copy.deepcopy(orchard.tables)
    report = await checked(broken(old, new), orchard)
    found = [fault for fault in report.faults.values() if (fault.route, fault.harm) == (route, harm)]
    assert any(mend in fault.mend for fault in found), "\n".join(report.lines())
    assert (orchard.tables, report.left) == (before, [])


async def test_an_answer_with_no_mark_in_it_still_gives_itself_away():
    policy = "\n".join(line for line in POLICY.splitlines() if "fields/{id}/" not in line or "workload" in line)
    report = await checked(policy.replace('workload/" = { uses.field = "path.id" }', 'workload/" = {}'), Orchard())
    assert list(report.faults) == [("GET fields/{id}/workload/", 'uses.field = "path.id"')]


async def test_a_value_that_others_move_is_a_leak_and_no_fingerprint(monkeypatch):
    monkeypatch.setattr(long_lists, "MANY", 2)
    orchard = Orchard()
    orchard.counts = True
    said = "\n".join((await checked(POLICY, orchard)).lines())
    assert "answer.total changed when another tenant added records" in said
    said = "\n".join((await checked(broken(FIELD, f'{FIELD} fingerprint = ["total"],'), orchard)).lines())
    assert "names total, which changed with no edit" in said


async def test_a_policy_that_is_not_strict_or_makes_nothing_proves_nothing():
    loose = '[collections]\nfield = { ids = "integer" }\n[routes]\n"POST fields/".creates.field = "answer.id"'
    assert list((await checked(loose, Orchard())).faults) == [("", "strict = true")]
    report = await checked(f"strict = true\n{loose}", Orchard())
    assert report.untried == {"it has no example.": ["POST fields/"]}
    assert [fault.what for fault in report.faults.values()] == ["No record could be made, so nothing is proven."]


async def test_what_cannot_be_removed_is_little_and_is_listed():
    orchard = Orchard()
    orchard.deletes = False
    report = await checked(POLICY, orchard)
    left = [f"{name[:-1]} {number}, made by POST {name}/" for name, table in orchard.tables.items() for number in table]
    assert sorted(report.left) == sorted(left) and 0 < len(left) < 20


async def test_a_stopped_check_removes_what_it_made():
    orchard, stop = Orchard(), asyncio.Event()
    orchard.on_create = lambda: len(orchard.tables["tasks"]) > 5 and stop.set()
    report = await checked(POLICY, orchard, stop)
    assert [fault.what for fault in report.faults.values()] == ["The check was stopped before its end."]
    assert orchard.tables == {"fields": {}, "tasks": {}}


async def test_a_service_that_checks_tokens_gets_the_given_one_and_none_is_printed():
    with pytest.raises(Invalid, match="GATEKEEPER_SERVICE_TOKEN") as refusal:
        await checked(POLICY, Orchard(token="sesame"))
    assert "Bearer" not in refusal.value.message
    orchard = Orchard(token="sesame")
    orchard.on_create = lambda: setattr(orchard, "token", "another")  # its refusal quotes the one that it got
    said = "\n".join((await checked(POLICY, orchard, token="sesame")).lines())
    assert orchard.tables["fields"] and "Bearer (token) is not known" in said and "sesame" not in said
