"""The operations of an OpenAPI 3 or Swagger 2 document, in one form."""

import json
import re
from collections.abc import Iterator
from typing import Any

from msgspec import Struct

from gatekeeper.core.errors import Invalid
from gatekeeper.core.policies.drafting.shapes import Document, Node, Shape, Steps, mapping, sequence
from gatekeeper.core.text import bodies

_METHODS = ("get", "post", "put", "patch", "delete")
_PLACES = ("path", "query", "querystring", "header", "cookie", "body", "formData")
is_json = re.compile(r"application/([\w.+-]+\+)?json$|\*/\*$").match


class Parameter(Struct, frozen=True):
    name: str
    place: str  # path, query or header
    shape: Shape
    required: bool
    is_repeated: bool  # several values are sent as the key again, and not with commas


class Content(Struct, frozen=True):
    media: list[str]
    shape: Shape


class Operation(Struct, frozen=True):
    method: str
    path: str  # with the server's own path before it, and no slash at its start
    parameters: list[Parameter]
    body: Content | None
    answer: Content
    answer_headers: list[str]

    @property
    def segments(self) -> Steps:
        return tuple(self.path.strip("/").split("/"))

    @property
    def pattern(self) -> Steps:
        """Its segments, without the names of placeholders."""
        return tuple("{}" if "{" in segment else segment for segment in self.segments)

    def given_in(self, place: str) -> dict[str, Parameter]:
        return {one.name: one for one in self.parameters if one.place == place}


def operations_in(text: str, name: str) -> list[Operation]:
    try:
        root = mapping(_from_json(text, name) if text.lstrip().startswith("{") else _from_yaml(text, name))
    except RecursionError:
        raise Invalid(f"{name} is nested too deeply.") from None
    if "openapi" not in root and "swagger" not in root:
        raise Invalid(f"{name} is no OpenAPI document: it has neither the key openapi nor swagger.")
    if not (operations := list(_operations(Document(root)))):
        raise Invalid(f"{name} describes no routes.")
    return operations


def _from_json(text: str, name: str) -> Any:
    try:
        return json.loads(text)
    except ValueError as error:
        raise Invalid(f"{name} is not valid JSON: {error}.") from None


def _from_yaml(text: str, name: str) -> Any:
    import yaml

    class Loader(yaml.SafeLoader):
        """OpenAPI is YAML 1.2, in which `on`, `no` and dates are text."""

        yaml_implicit_resolvers = {
            first: [(tag, pattern) for tag, pattern in resolvers if not tag.endswith(("timestamp", "value"))]
            for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
            if first not in tuple("yYoO")
        } | {first: [("tag:yaml.org,2002:null", re.compile("(null|Null|NULL)$"))] for first in "nN"}

        def flatten_mapping(self, node: yaml.MappingNode) -> None:
            merges.spend(len(node.value))
            super().flatten_mapping(node)

    merges = Document({})
    try:
        return yaml.load(text, Loader)
    except (yaml.YAMLError, ValueError, LookupError, AttributeError) as error:  # the last three for a wrong tag
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", None) or error
        place = f", line {mark.line + 1}" if mark else ""
        raise Invalid(f"{name}{place}: neither JSON nor valid YAML: {str(problem)[:200]!r}.") from None


def _server_path(root: Node) -> str:
    server = mapping(next(iter(sequence(root.get("servers"))), None))
    url = next((one for one in (root.get("basePath"), server.get("url")) if isinstance(one, str)), "")[:500]
    defaults = {key: mapping(variable).get("default") for key, variable in mapping(server.get("variables")).items()}
    url = re.sub(r"\{(\w+)\}", lambda found: one if isinstance(one := defaults.get(found[1]), str) else "", url)
    return re.sub(r"^(\w*:)?//[^/]*|^\.", "", url).strip("/")


def _operations(document: Document) -> Iterator[Operation]:
    base = _server_path(document.root)
    for path, given in mapping(document.root.get("paths")).items():
        item = document.followed(given)
        for method in (one for one in _METHODS if one in item and path.startswith("/")):
            node = document.followed(item[method])
            listed = [document.followed(one) for holder in (item, node) for one in sequence(holder.get("parameters"))]
            named = [one for one in listed if isinstance(one.get("name"), str) and isinstance(one.get("in"), str)]
            if odd := next((one for one in named if one["in"] not in _PLACES), None):
                place = f"{method.upper()} {path[:200]!r}, parameter {odd['name'][:80]!r}"
                raise Invalid(f"{place}: `in` must be one of {', '.join(_PLACES)}, and is {odd['in'][:80]!r}.")
            responses = mapping(node.get("responses"))
            answers = [document.followed(one) for code, one in responses.items() if code[:1] == "2" or code == "303"]
            yield Operation(
                method.upper(),
                f"{base}{path}".lstrip("/"),
                [_parameter(document, one) for one in named],
                _body(document, node, named) if method != "get" else None,
                _content(document, answers, node.get("produces", document.root.get("produces"))),
                [header for answer in answers for header in mapping(answer.get("headers"))],
            )


def _parameter(document: Document, node: Node) -> Parameter:
    shape = Shape(document, node.get("schema", node))
    explodes = node.get("explode") is not False if "schema" in node else node.get("collectionFormat") == "multi"
    return Parameter(node["name"], node["in"], shape, node.get("required") is True, bool(shape.items) and explodes)


def _body(document: Document, node: Node, parameters: list[Node]) -> Content | None:
    if "requestBody" in node:
        return _content(document, [document.followed(node["requestBody"])], None)
    if fields := {one["name"]: one for one in parameters if one["in"] == "formData"}:
        required = [name for name, field in fields.items() if field.get("required") is True]
        return Content([bodies.FORM], Shape(document, {"properties": fields, "required": required}))
    holders = [one for one in parameters if one["in"] == "body"]
    return _content(document, holders, node.get("consumes", document.root.get("consumes"))) if holders else None


def _content(document: Document, holders: list[Node], media_types: object) -> Content:
    """`media_types` are Swagger 2's, which names them apart from the schema."""
    found: list[tuple[str, object]] = []
    for holder in holders:
        found += [(media, mapping(one).get("schema")) for media, one in mapping(holder.get("content")).items()]
        if "schema" in holder:
            found += [(one, holder["schema"]) for one in sequence(media_types) or [bodies.JSON] if isinstance(one, str)]
    found = [(media.partition(";")[0].strip().lower(), schema) for media, schema in found]
    schemas = [schema for media, schema in found if is_json(media)] or [schema for _, schema in found]
    return Content(list(dict.fromkeys(media for media, _ in found)), Shape(document, *schemas))
