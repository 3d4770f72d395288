"""A policy drafted from an OpenAPI document: what it finds, what it asks, and what it refuses to read."""

import json
import tomllib

import pytest
import yaml
from tornado.web import Application, RequestHandler

from gatekeeper.commands import cli
from gatekeeper.commands.policy import draft as command
from gatekeeper.core.errors import Invalid
from gatekeeper.core.policies import reading
from gatekeeper.core.policies.drafting import kinds, shapes
from gatekeeper.core.policies.drafting.draft import Draft
from tests.support import http

NUMBER, TEXT = {"type": "integer"}, {"type": "string"}


def ref(name):
    return {"$ref": f"#/components/schemas/{name}"}


def having(*required, **properties):
    return {"type": "object", "properties": properties, "required": list(required)}


def array(items):
    return {"type": "array", "items": items}


def operation(answer=None, body=None, media="application/json", **query):
    found = {"responses": {200: {"content": {media: {"schema": answer}}} if answer is not None else {}}}
    found["parameters"] = [{"name": name, "in": "query", "schema": schema} for name, schema in query.items()]
    return found | ({"requestBody": {"content": {media: {"schema": body}}}} if body is not None else {})


def farm(paths=(), **task):
    """Fields and tasks, of which a task has these properties too."""
    described = {}
    for home, record in (("fields", ref("Field")), ("tasks", ref("Task"))):
        page = having(count=NUMBER, next=TEXT, results=array(record))
        size = NUMBER | {"default": 20, "maximum": 200}
        listing = operation(page, page=NUMBER, page_size=size, search=TEXT, id__in=TEXT, fields=TEXT)
        described[f"/{home}/"] = {"get": listing, "post": operation(record, record)}
        described[f"/{home}/{{id}}/"] = {"get": operation(record), "put": operation(record, record), "delete": {}}
    schemas = {
        "Record": having(id=NUMBER | {"readOnly": True}, createdAt=TEXT | {"readOnly": True}),
        "Field": {"allOf": [ref("Record"), having("name", name=TEXT)]},
        "Task": {"allOf": [ref("Record"), having("title", "field", title=TEXT, field=NUMBER, **task)]},
    }
    servers = [{"url": "https://farm.example/api"}]
    return {
        "openapi": "3.0.3",
        "servers": servers,
        "paths": described | dict(paths),
        "components": {"schemas": schemas},
    }


def text_of(document):
    return str(Draft(document if isinstance(document, str) else json.dumps(document), "farm"))


def drafted(document):
    return tomllib.loads(text_of(document))


def test_a_plain_document_gives_a_policy_with_no_question_in_json_and_in_yaml():
    policy = drafted(farm())
    assert reading.read(text_of(farm())).strict
    assert drafted(yaml.safe_dump(farm(), sort_keys=False)) == policy
    assert (policy["base"], policy["id_filter"]) == ("api/", {"query": "id__in"})
    assert policy["collections"]["task"] == {"ids": "integer", "fingerprint": ["createdAt"], "list_limit": 20}
    assert policy["paging"] == {
        "page": "query.page",
        "size": "query.page_size",
        "max_size": 200,
        "total": "answer.count",
        "next": "answer.next",
    }
    uses = {"uses": {"field": "body.field"}, "body": ["title"]}
    assert {name: table for name, table in policy["routes"].items() if "tasks" in name} == {
        "GET tasks/": {"shows": {"task": "answer.results[*].id"}, "query": ["search", "id__in"]},
        "POST tasks/": {"creates": {"task": "answer.id"}, **uses, "example": {"title": "{mark}"}},
        "GET tasks/{id}/": {"uses": {"task": "path.id"}, "shows": {"task": "answer.id"}},
        "PUT tasks/{id}/": {"changes": {"task": "path.id"}, **uses},
        "DELETE tasks/{id}/": {"deletes": {"task": "path.id"}},
    }


def test_swagger_2():
    note = {"$ref": "#/definitions/Note"}
    parameters = [{"name": name, "in": "query", "type": "integer", "default": "25"} for name in ("offset", "limit")]
    parameters.append({"name": "id", "in": "query", "type": "array", "items": TEXT, "collectionFormat": "multi"})
    listed = {"schema": array(note), "headers": {"X-Total-Count": NUMBER}}
    post = {"parameters": [{"$ref": "#/parameters/body"}], "responses": {"201": {"headers": {"Location": TEXT}}}}
    put = {"parameters": [{"name": "text", "in": "formData", "type": "string"}]}
    policy = drafted(
        {
            "swagger": "2.0",
            "basePath": "/v2",
            "parameters": {"body": {"name": "body", "in": "body", "schema": note}},
            "definitions": {"Note": having(id=TEXT | {"format": "uuid"}, text=TEXT)},
            "paths": {
                "/notes": {"get": {"parameters": parameters, "responses": {"200": listed}}, "post": post},
                "/notes/{noteId}": {"put": put},
            },
        }
    )
    assert (policy["base"], policy["collections"]) == ("v2/", {"note": {"ids": "uuid", "list_limit": 25}})
    assert policy["paging"] == {"offset": "query.offset", "size": "query.limit", "total": "header.X-Total-Count"}
    assert policy["id_filter"] == {"query": "id", "join": "&"}
    assert policy["routes"]["POST notes"]["creates"] == {"note": "header.Location"}
    assert policy["routes"]["POST notes"]["body"] == ["text"]  # and not the id
    assert policy["routes"]["PUT notes/{noteId}"] == {"changes": {"note": "path.noteId"}, "body": ["text"]}


@pytest.mark.parametrize(
    ("key", "schema", "line"),
    [
        ("assignee", NUMBER, 'uses.COLLECTION = "body.assignee"'),
        ("ownerId", TEXT, 'uses.COLLECTION = "body.ownerId"'),
        ("next_field", TEXT, 'uses.field = "body.next_field"'),
        ("parent", {"oneOf": [NUMBER, {"type": "null"}]}, 'uses.task = "body.parent"'),
        ("source", TEXT | {"format": "uri"}, "give the collection its url"),
        ("extra", {"type": "object"}, 'add "extra" to body'),
        ("extra", {"$ref": "http://127.0.0.1:1/extra.json"}, 'add "extra" to body'),
    ],
)
def test_a_key_that_may_be_a_reference_is_refused_and_asked_about_once(key, schema, line):
    routes = drafted(document := farm(**{key: schema}))["routes"]
    assert line in routes["POST tasks/"]["question"] and "PUT tasks/{id}/" in routes["POST tasks/"]["question"]
    assert routes["POST tasks/"]["body"] == routes["PUT tasks/{id}/"]["body"] == ["title"]
    with pytest.raises(Invalid, match="an open question") as raised:
        reading.read(text_of(document))
    assert len(raised.value.lines) == 1


def test_what_cannot_be_a_reference_is_not_asked_about():
    keys = {"rank": NUMBER | {"maximum": 5}, "wait_days": NUMBER, "state": NUMBER | {"enum": [1]}, "note": TEXT}
    assert reading.read(text_of(farm(**keys))).described("POST", ["api", "tasks"]).body.listed == ("title", *keys)


@pytest.mark.parametrize(
    ("path", "method", "described", "words"),
    [
        ("/stats/", "get", operation(having(total=NUMBER)), "May every tenant see"),
        ("/fields/{id}/yield/", "get", operation({}), "The answer is not described"),
        ("/fields/{id}/on/{season}/", "get", operation(having(tons=NUMBER)), 'uses.COLLECTION = "path.season"'),
        ("/fields/{id}/near/", "get", operation(array(having(id=NUMBER))), "stand at answer[*].id?"),
        ("/fields/", "get", operation({}), 'shows.field = "answer.KEY[*].id"'),
        ("/fields/", "get", operation(having(next=TEXT, results=array(ref("Field")))), "leads to the next page"),
        ("/fields/", "post", operation(having(ok=TEXT), ref("Field")), "Where is the new id?"),
        ("/fields/", "post", operation(None, having("id", id=TEXT)), '"body.id" if the client chooses'),
        ("/fields/", "post", operation(ref("Field"), {}), "The keys of the body"),
        ("/fields/import/", "post", operation(), 'creates.field = "several"'),
        ("/tasks/{id}/", "get", operation(ref("Task"), expand=TEXT | {"enum": ["field"]}), '"expand=field"'),
    ],
)
def test_what_the_document_leaves_open_is_a_question_on_its_route(path, method, described, words):
    document = farm()
    document["paths"].setdefault(path, {})[method] = described
    route = drafted(document)["routes"][f"{method.upper()} {path[1:]}"]
    assert words in route["question"] and "query" not in route


def test_a_collection_asks_for_its_fingerprint_its_page_size_and_whether_two_paths_hold_the_same_records():
    listing = operation(array(ref("Field")), page=NUMBER)
    document = farm({"/old/fields/": {"get": listing, "post": operation(ref("Field"))}})
    document["paths"]["/fields/"]["get"] = listing
    del document["components"]["schemas"]["Record"]["properties"]["createdAt"]
    fingerprint, same, size = drafted(document)["collections"]["field"]["question"]
    assert 'fingerprint = ["name"]' in fingerprint
    assert "api/fields and api/old/fields" in same and "list_limit" in size


def test_only_a_usual_route_may_leave_a_reference_out_and_an_unknown_write_is_not_described():
    paths = {"/report/": {"get": operation(media="application/pdf", answer={}, field_ids=array(NUMBER))}}
    routes = drafted(farm(paths | {"/login/": {"post": operation()}}, field_id=NUMBER))["routes"]
    assert routes["GET report/"] == {"uses": {"field": "query.field_ids"}, "file": True}
    assert routes["POST tasks/"]["uses"] == {"field": ["body.field", "body.field_id?"]}
    assert "POST login/" not in routes


def test_embedded_records_are_pointed_at_as_far_as_a_cycle():
    plot = {"anyOf": [ref("Field"), {"type": "null"}], "readOnly": True}
    route = drafted(farm(plot=plot, steps=array(ref("Task")) | {"readOnly": True}))["routes"]["GET tasks/{id}/"]
    assert route["shows"] == {"task": ["answer.id", "answer.steps[*].id"], "field": "answer.plot.id"}
    assert "answer.steps[*]" in route["question"]


@pytest.mark.parametrize(
    "odd", ['a"\n[routes."GET x"]\n#', "a'\\", "a\x7f\u2028", "a\ud800", "a=b", "a.b", "[a", "ελιά"]
)
def test_the_documents_text_stays_text(odd):
    paths = {f"/{odd}/": {"post": operation()}, "/stats/": {"get": operation(having(), **{odd: TEXT})}}
    policy = drafted(farm(paths, **{odd: TEXT | {"enum": [odd]}}))
    assert set(policy["routes"]) == {*drafted(farm())["routes"], "GET stats/"}
    assert "a=b" not in policy["routes"]["GET stats/"].get("query", ())


def _endless():
    document = farm(deep=ref("0"))
    for level in range(8):
        document["components"]["schemas"][str(level)] = having(**{f"k{n}": ref(level + 1) for n in range(30)})
    return document


@pytest.mark.parametrize(
    ("document", "words"),
    [
        ("<html>", "no OpenAPI document"),
        ('{"openapi": ', "not valid JSON"),
        ("openapi: 3\n\tpaths: {}", "line 2: neither JSON nor valid YAML"),
        ("openapi: !!python/object/apply:os.getcwd []", "neither JSON nor valid YAML"),
        ("openapi: 3\npaths: {/a: 1, /b: {$ref: '#/paths/~1b'}}", "describes no routes"),
        ('{"a":' * 200_000, "nested too deeply"),
        ("openapi: 3\npaths: {/a: {get: {parameters: [{name: q, in: Query}]}}}", "'q': `in` must be one of"),
        (_endless(), "too large or too deeply nested"),
    ],
    ids=range(8),
)
def test_a_document_that_cannot_be_read_is_refused_in_plain_words(document, words, monkeypatch):
    monkeypatch.setattr(shapes, "_MOST_VISITS", 20_000)
    with pytest.raises(Invalid, match=words):
        text_of(document)


def test_yaml_has_no_truth_values_but_true_and_false():
    document = yaml.safe_dump(farm(on=TEXT, no=TEXT)).replace("'on'", "on").replace("'no'", "no")
    assert drafted(document)["routes"]["POST tasks/"]["body"] == ["no", "on", "title"]


def test_the_command_prints_the_draft_of_a_file(tmp_path, capsys, monkeypatch):
    (path := tmp_path / "farm.json").write_text(json.dumps(farm(owner=NUMBER)), "utf-16")
    monkeypatch.setattr("gc.freeze", lambda: None)
    assert cli.run(["policy", "draft", "--openapi", str(path)], "") == 0
    assert capsys.readouterr() == (text_of(farm(owner=NUMBER)) + "\n", "Open questions: 1.\n")
    monkeypatch.setattr(command, "LARGEST", 100)
    assert cli.run(["policy", "draft", "--openapi", str(path)], "") == 1
    assert "more than 100 bytes" in capsys.readouterr().err


async def test_only_the_address_that_is_given_is_fetched(cleanup, capsys):
    asked = []

    class Schema(RequestHandler):
        def get(self):
            asked.append(self.request.path)
            if self.request.path == "/moved":
                self.redirect("/schema")
            else:
                self.write(farm(extra={"$ref": f"{url}/extra.json"}))

    def run(path):
        return command.run(cli.parser_for(["policy"]).parse_args(["policy", "draft", "--openapi", url + path]), None)

    url = http.serve(Application([(".*", Schema)]), cleanup)
    await run("/schema")
    assert "Anything may stand at body.extra" in capsys.readouterr().out
    with pytest.raises(Invalid, match=r"answered 302\. It points to '/schema'"):
        await run("/moved")
    assert asked == ["/schema", "/moved"]


@pytest.mark.parametrize(("plural", "key"), [("tomatoes", "tomato_id"), ("heroes", "heroId"), ("shoes", "shoe")])
def test_a_collection_has_the_stem_of_the_keys_that_refer_to_it(plural, key):
    assert kinds.stem(plural) == kinds.stem(key)
