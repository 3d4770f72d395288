"""The policy format: what it accepts, and how it names mistakes."""

import re
from pathlib import Path

import pytest

from gatekeeper.core.directory.services import BUILT_IN
from gatekeeper.core.errors import Invalid
from gatekeeper.core.policies import ids, paging, reading, schema, warnings
from gatekeeper.core.registry import paths
from tests.support.processes import ROOT

NOTES = '[collections]\nnote = { ids = "integer" }\n[routes]\n'
STRICT = f"strict = true\n{NOTES}"
LISTED = '"GET notes/".shows.note = "answer[*].id"\n'
USED = '"GET notes/{id}/".uses.note = "path.id"\n'


def test_every_route_that_the_four_services_register_is_described():
    policies = {BUILT_IN[service_id].proxy_name: reading.read(name) for name, service_id in reading.SHIPPED.items()}
    described = []
    for line in Path(__file__).with_name("registered_routes.txt").read_text().splitlines()[1:]:
        name, methods, endpoint = line.split()
        shape = paths.normal_endpoint(endpoint)[1]
        for method in methods.split(","):
            rule = policies[name].described(method, shape.split("/"), shape)
            assert rule and paths.normal_endpoint(rule.path)[1] == shape, line
            described.append(rule)
    assert len(described) == 89 == sum(len(policy.rules) for policy in policies.values())


@pytest.mark.parametrize(
    ("policy", "mistake"),
    [
        ("pdn", "No policy 'pdn' is shipped"),
        ("[routes", "not valid TOML"),
        (NOTES, "routes: describe at least one"),
        (f"rutes = 1\n{NOTES}{LISTED}", "policy.rutes: no such key. Did you mean routes?"),
        (NOTES.replace("integer", "number") + LISTED, "collections.note.ids: must be one of"),
        (NOTES + '"notes/" = {}', 'routes."notes/": Name a route by its method'),
        (NOTES + '"GET notes/../x" = {}', 'routes."GET notes/../x": endpoint must have no'),
        (NOTES + '"GET a/{x}.pdf" = {}', "whole placeholder"),
        (NOTES + '"GET a/{x}" = {}\n"GET a/{y}/" = {}', 'routes."GET a/{y}/": This route is described twice'),
        (NOTES + '"GET a/".show.note = "answer.id"', 'routes."GET a/".show: no such key. Did you mean shows?'),
        (NOTES + '"GET a/".uses.nots = "query.id"', ".uses.nots: There is no collection 'nots'. Did you mean note?"),
        (NOTES + '"GET a/".uses.note = "id"', ".uses.note: 'id' is no pointer"),
        (NOTES + '"GET a/".uses.note = "answer.id"', "must point into the path or the query or the body"),
        (NOTES + '"GET a/".uses.note = "query.a.b"', "Write query.NAME"),
        (
            STRICT.replace("integer", "text") + LISTED + '"PUT notes/{id}/".creates.note = "path.id"\n'
            '"GET notes/{id}/".shows.note = "answer.id"',
            "{id} is a note on other routes",
        ),
        (NOTES + '"GET a/{id}".uses.note = "path.note"', "The path must have {note}"),
        (NOTES + '"GET a/".uses.note = "body.id"', "A GET has no body"),
        (NOTES + '"GET a/{id}".changes.note = "path.id"', "This route writes, so give it an action"),
        (NOTES + '"GET a/".shows.note = "answer[*].b[*].id"', "one record or one list"),
        (NOTES + '"GET a/".keeps = ["next"]', "keeps needs a list"),
        (NOTES + '"GET a/" = { shows.note = "answer.id", find_by = "name" }', "find_by needs"),
        (NOTES + '"POST a/".all_if_empty = "note"', ".all_if_empty: Name a collection"),
        (NOTES + '"POST a/".creates.note = "one"', "collections.note: Since a route creates its records and gives no"),
        (NOTES + '"PUT a/{id}".creates.note = "path.id"', "collections.note: Since clients choose its ids"),
        (NOTES + USED + '"PATCH notes/{n}/".shows.note = "answer.id"', '"PATCH notes/{n}/": {n} is a note on other'),
        (NOTES + USED + '"GET notes/{n}/pdf" = {}', "{n} is a note on other routes"),
        (NOTES + '"DELETE notes/{id}/".uses.note = "path.id"', "uses and shows do not stop a write"),
        (
            NOTES + '"GET a/" = { shows.note = "answer.a[*]", keeps = ["next"] }\n"POST a/".creates.note = "body.id"',
            "give a page's size as list_limit",
        ),
        (NOTES.replace(" }", ', parent = "note" }') + LISTED, "the route that lists it needs uses.note"),
        (NOTES + '"GET a/".query = ["q"]', "count only with strict = true"),
        (NOTES + '"GET a/".question = "Whose?"', 'routes."GET a/": an open question. Answer it, and remove it: Whose?'),
        (f'question = ["A?", "B?"]\n{NOTES}{LISTED}', "policy: an open question. Answer it, and remove it: B?"),
        (STRICT + '"GET /".shows.note = "answer[*].id"', "root can only be described as a route with nothing"),
        (STRICT + '"GET a/".body = ["q"]', "A GET has no body"),
        (STRICT + '"DELETE a/".deletes.note = "query.id?"', "cannot be left out. Remove the ?"),
        (STRICT + '"GET a/" = { shows.note = "answer.id", file = true }', "does not look into a file"),
        (STRICT + '"POST a/".uses.note = "body.a[type=x].id"', "Only a pointer into the answer can pick items"),
        (STRICT + '"POST a/".creates.note = "header.Location[*]"', "Write header.NAME."),
        (STRICT + '"GET a/".missing = { body = "gone" }', "must be JSON, in 'single quotes'"),
        (STRICT + '"GET a/".missing = 500', 'routes."GET a/".missing: must be'),
        (STRICT.replace(" }", ', url = "notes/" }') + LISTED, "url must be a whole path with {id}"),
        (STRICT + '"GET a/".paging.page = "query.page"', "paging and id_filter need a read that shows a list"),
        (STRICT + LISTED + '[paging]\nsize = "query.size"', "paging: Name the key that leads to other pages"),
        (STRICT + LISTED + '[paging]\nnext = "answer.next"', "paging: With next, name the key of the query"),
        (STRICT + LISTED + '[paging]\ntotal = "query.total"', "paging: total must name one value of the answer"),
        (STRICT + LISTED + '[paging]\npage = "body.page"', "paging: page must name one key of the query, or"),
        (STRICT + LISTED + '[paging]\ntotl = "answer.n"', "paging.totl: no such key. Did you mean total?"),
        (STRICT + LISTED + '[id_filter]\nquery = ""', "id_filter: query must name the key"),
        (STRICT + LISTED + '[id_filter]\njoin = "|"', "id_filter.query"),
        (STRICT + LISTED + '[id_filter]\nquery = "f"\neach = "id=1"', "id_filter: 'id=1' must have {id} in it"),
        (STRICT + LISTED + '[id_filter]\nquery = "f"\nboth = "{ids}"', "must have {given} in it"),
        (STRICT + LISTED + '[id_filter]\nquery = "f"\njoin = "&"\nall = "({ids})"', "no place for all or both"),
    ],
)
def test_a_mistake_is_named_by_its_place(policy, mistake):
    with pytest.raises(Invalid) as raised:
        reading.read(policy)
    assert mistake in raised.value.message


def test_the_five_examples_are_strict_and_give_an_example_of_each_create():
    policies = [reading.read(path.read_text()) for path in (ROOT / "examples/policies").glob("*.toml")]
    assert [policy.strict for policy in policies] == [True] * 5
    assert all(rule.example for policy in policies for rule in policy.rules if rule.returns)


def test_all_mistakes_are_named_at_once():
    with pytest.raises(Invalid) as raised:
        reading.read(NOTES + '"GET a/".uses.x = "query.id"\n"GET b/".action = "read"\n"GO c/" = {}')
    assert [line.partition(":")[0] for line in raised.value.lines] == [
        'routes."GET a/".uses.x',
        'routes."GET b/".action',
        'routes."GO c/"',
    ]


def test_the_manual_names_every_key():
    manual = (ROOT / "docs/policy-format.md").read_text()
    tables = (schema.FileTable, schema.CollectionTable, schema.RouteTable, paging.PagingTable, paging.IdFilter)
    keys = [key for table in tables for key in table.__struct_fields__]
    assert [key for key in keys if not re.search(rf"(`\[?|^\[?){key}\b", manual, re.M)] == []


@pytest.mark.parametrize("value", ["1_0", "1e1", "0x1", "1.5", "١", "", True, 1.5, float("nan"), 2.0**60, [1], None])
def test_what_parsers_disagree_on_is_no_integer_id(value):
    assert ids.spelled("integer", value) is None


def test_the_engine_names_no_service():
    sources = [path for files in ("owners/**/*.py", "policies/*.py") for path in (ROOT / "core").glob(files)]
    text = "".join(line for path in sources for line in path.read_text().splitlines() if not line.startswith("SHIPPED"))
    assert [word for word in ("irrigation", "pdm", "weather", "threat", "crop") if word in text.lower()] == []


@pytest.mark.parametrize("name", reading.SHIPPED)
def test_a_shipped_policy_needs_no_warning(name):
    policy = reading.read(name)
    assert (policy.strict, list(warnings.kept_counts(policy))) == (True, [])
