"""/api/openapi.json, made from the route table and the types that its handlers declare."""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, Protocol, cast

import msgspec
from msgspec import Struct

import gatekeeper
from gatekeeper.core.text import bodies
from gatekeeper.handlers.api.base import ApiHandler, Operation, operation
from gatekeeper.handlers.base import Access, Handler


class Route(Protocol):
    @property
    def path(self) -> str: ...
    @property
    def handler(self) -> type[Handler]: ...


class Routed(Protocol):
    """The application. Its table lists this module's handler too, so it cannot be imported here."""

    table: Sequence[Route]


class Error(Struct):
    """`detail` and `error` hold the same text. A bad field's problems are listed under its name."""

    code: str
    detail: str
    error: str


class OpenApiHandler(ApiHandler):
    access = Access.ANYONE

    @operation(answer=dict[str, Any])
    def get(self) -> None:
        """This document."""
        self.reply(document(cast(Routed, self.application).table, self.application.prefix))


@lru_cache(1)
def document(table: Sequence[Route], prefix: str = "") -> dict[str, Any]:
    methods = [
        (route, name, method)
        for route in table
        for name in ("get", "post", "put", "patch", "delete")
        if hasattr(method := getattr(route.handler, name), "operation")
    ]
    described = [method.operation for *_, method in methods]
    types = list(dict.fromkeys([Error, *(t for o in described for t in (o.body, o.answer, o.query) if t)]))
    references, components = msgspec.json.schema_components(types, ref_template="#/components/schemas/{name}")
    schemas = dict(zip(types, references, strict=True))

    paths: dict[str, Any] = {}
    for route, name, method in methods:
        query = components[method.operation.query.__name__] if method.operation.query else {}
        paths.setdefault(route.path, {})[name] = {
            "operationId": "_".join([name, *re.findall("[a-z]+", route.path)]),
            "summary": method.__doc__,
            "description": f"For {route.handler.access.value}.",
            "security": [] if route.handler.access is Access.ANYONE else [{"bearer": []}],
            "parameters": _parameters(route.path, query),
            **_bodies(method.operation, schemas),
        }
    return {
        "openapi": "3.1.0",
        "info": {
            "title": "GateKeeper",
            "version": gatekeeper.__version__,
            "description": "Services are at /api/proxy/{service}/{path}; /api/service_directory/ lists them.",
        },
        "servers": [{"url": prefix or "/"}],
        "paths": paths,
        "components": {"schemas": components, "securitySchemes": {"bearer": {"type": "http", "scheme": "bearer"}}},
    }


def _parameters(path: str, query: dict[str, Any]) -> list[dict[str, Any]]:
    in_path = [
        {"name": name, "in": "path", "required": True, "schema": {"type": "string"}}
        for name in re.findall(r"{(\w+)}", path)
    ]
    return in_path + [
        {"name": name, "in": "query", "required": name in query["required"], "schema": schema}
        for name, schema in query.get("properties", {}).items()
    ]


def _bodies(described: Operation, schemas: dict[Any, dict[str, Any]]) -> dict[str, Any]:
    content = {"content": {described.media_type: {"schema": schemas[described.answer]}}} if described.answer else {}
    responses = {str(status): {"description": "Success.", **content} for status in described.statuses}
    responses["default"] = {"description": "A refusal.", "content": {bodies.JSON: {"schema": schemas[Error]}}}
    if described.body is None:
        return {"responses": responses}
    # Forms work too, but openapi-python-client makes a broken client of a body with two media types.
    accepted = {bodies.JSON: {"schema": schemas[described.body]}}
    return {"requestBody": {"required": True, "content": accepted}, "responses": responses}
