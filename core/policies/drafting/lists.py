"""How a list is paged and filtered by ids, going by the usual names of the keys for that."""

import re
from typing import Any

from gatekeeper.core.policies.drafting.kinds import words
from gatekeeper.core.policies.drafting.openapi import Operation, Parameter
from gatekeeper.core.policies.drafting.shapes import Steps
from gatekeeper.core.policies.drafting.tables import pointer
from gatekeeper.core.policies.paging import POSITIONS
from gatekeeper.core.policies.pointers import EACH

_IN_QUERY = {
    "page": "page|pagenumber|pageno|pagenum|pageindex",
    "offset": "(page)?offset|skip|startindex|startat",
    "cursor": "(page)?cursor|(next)?pagetoken|nexttoken|continuationtoken|startingafter|pageafter",
    "size": "(page)?(size|limit)|(items)?perpage|maxresults|top",
}
_IN_ANSWER = {
    "page": "(current)?page|pagenumber",
    "offset": "offset|skip",
    "size": "(page)?size|limit|perpage",
    "cursor": "next(page)?(cursor|token)",
    "total": "x?total(count|items|elements|results|records)?|numbermatched",
    "pages": "(total|num)?pages|pagecount",
    "returned": "numberreturned",
    "more": "(has)?more|hasnext(page)?",
    "next": "next(page)?(url|link)?",
    "previous": "prev(ious)?(page)?(url|link)?",
    "first": "first",
    "last": "last",
    "self": "self",
}
_LINKS = ("next", "previous", "first", "last", "self")


def _role(name: str, roles: dict[str, str]) -> str:
    plain = "".join(words(name))
    return next((role for role, pattern in roles.items() if re.fullmatch(pattern, plain)), "")


def paging_keys(operation: Operation) -> dict[str, Parameter]:
    """By what each says. A size alone leads to no other page."""
    found: dict[str, Parameter] = {}
    for name, parameter in operation.given_in("query").items():
        if (role := _role(name, _IN_QUERY)) and pointer("query", (name,)):
            found.setdefault(role, parameter)
    return found if any(role in found for role in POSITIONS) else {}


def told(operation: Operation) -> dict[str, str]:
    """What stands around the list."""
    found: dict[str, str] = {}
    counts: list[Steps] = []
    for steps, shape, _ in operation.answer.shape.walk():
        if steps and EACH not in steps and not shape.below and pointer("answer", steps):
            role = _role(steps[-1], _IN_ANSWER)
            if role and (role not in _LINKS or "string" in shape.types):
                found.setdefault(role, pointer("answer", steps))
            counts += [steps] if steps[-1] == "count" else []
    for header in operation.answer_headers:
        if header.lower() == "link":
            found = dict.fromkeys(("next", "previous"), "header.Link") | found
        elif _role(header, _IN_ANSWER) == "total" and pointer("header", (header,)):
            found.setdefault("total", f"header.{header}")
    if counts:
        found.setdefault("returned" if "total" in found else "total", pointer("answer", counts[0]))
    return found


def paging_of(operation: Operation) -> dict[str, Any]:
    """As a [paging] table has it."""
    if not (keys := paging_keys(operation)):
        return {}
    table: dict[str, Any] = {role: f"query.{parameter.name}" for role, parameter in keys.items()}
    for role, where in told(operation).items():
        is_echo = role in keys and role != "cursor" and where == f"answer.{keys[role].name}"
        table[role] = table[role] if is_echo else [table[role], where] if role in table else where
    if "page" in keys and 0 in (keys["page"].shape.number("default"), keys["page"].shape.number("minimum")):
        table["first_page"] = int(keys["page"].shape.number("default") == 1)
    if "size" in keys and 0 < (most := keys["size"].shape.number("maximum") or 0) <= 10**6:
        table["max_size"] = most
    return table


def id_filter_of(operation: Operation) -> dict[str, str]:
    for name, parameter in operation.given_in("query").items():
        plain = "".join(words(name)).removeprefix("filter")
        if plain == "idin" or (plain in ("id", "ids") and parameter.shape.items):
            return {"query": name} | ({"join": "&"} if parameter.is_repeated else {})
    return {}
