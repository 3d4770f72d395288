"""Reads a policy's TOML, and names each mistake by its place. docs/policy-format.md describes the format."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any, get_args

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from gatekeeper.core.errors import Invalid
from gatekeeper.core.files import tables, text
from gatekeeper.core.files.mistakes import MistakeList
from gatekeeper.core.policies import paging, pointers, soundness
from gatekeeper.core.policies.keys import BodyKeys, QueryKeys
from gatekeeper.core.policies.paging import IdFilter, Paging, PagingTable, each
from gatekeeper.core.policies.pointers import EACH, Pointer, is_items
from gatekeeper.core.policies.rules import Collection, Count, Mention, Policy, Rule
from gatekeeper.core.policies.schema import CollectionTable, FileTable, Missing, RouteTable
from gatekeeper.stores.records import Action, Service

SHIPPED = {"irrigation": "IRM", "pdm": "PDM", "reporting": "RP", "weather": "WD"}  # and the service that each is for
LONGEST = 100_000
ANY = "any"  # in place of a list of keys

_METHODS = ("GET", "POST", "PUT", "PATCH", "DELETE")
_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,59}")
_REQUEST = ("path", "query", "body")
_NEEDS: dict[str, Action] = {"uses": "view", "changes": "edit", "deletes": "delete"}

Several = paging.Several


def text_of(policy: str) -> str:
    """A service's `policy` is the name of a shipped one, or the text of its own."""
    return (Path(__file__).parent / "shipped" / f"{policy}.toml").read_text("utf-8") if policy in SHIPPED else policy


@lru_cache(256)
def read(policy: str) -> Policy:
    """Raises Invalid, or Mistakes with all of them."""
    if policy not in SHIPPED and _NAME.fullmatch(policy):
        raise Invalid(f"No policy {policy!r} is shipped. Those that are: {', '.join(SHIPPED)}.")
    if len(policy) > LONGEST:
        raise Invalid(f"A policy may have at most {LONGEST:,} characters.")
    return _Reader().read(text.parse_toml(text_of(policy).lstrip("\ufeff"), "The policy"))


def shipped_for(service: Service) -> str:
    """The name of the shipped policy for a built-in service. Empty for any other."""
    return next((name for name, service_id in SHIPPED.items() if service_id == service.id), "")


def offered_for(service: Service) -> Policy:
    """The service's policy or, while it has none, its last or the shipped one, whose records can be assigned."""
    policy = service.policy or service.former_policy or shipped_for(service)
    return read(policy) if policy else Policy({}, [])


class _Reader:
    def __init__(self) -> None:
        self._mistakes = MistakeList()
        self._collections: dict[str, Collection] = {}
        self._file = FileTable()
        self._paging: Paging | None = None
        self._id_filter: IdFilter | None = None

    @contextmanager
    def _at(self, where: str) -> Iterator[None]:
        try:
            yield
        except Invalid as error:
            self._mistakes.add(f"{where}: {error.message}")

    def _table(self, table: object, struct: type[Struct], where: str) -> dict[str, Any]:
        values = tables.check(table, struct, where, self._mistakes)
        for question in each(values.pop("question", ())):
            self._mistakes.add(f"{where}: an open question. Answer it, and remove it: {question}")
        return values

    def read(self, document: dict[str, Any]) -> Policy:
        file = self._file = FileTable(**self._table(document, FileTable, "policy"))
        self._paging = self._paging_in(file.paging, "paging")
        self._id_filter = self._id_filter_in(file.id_filter, "id_filter")
        for name, table in file.collections.items():
            with self._at(where := f"collections.{name}"):
                self._add_collection(name, self._table(table, CollectionTable, where))
        if not file.routes:
            self._mistakes.add('routes: describe at least one, under a heading like [routes."GET notes/"].')
        rules: dict[tuple[str, str], Rule] = {}
        for name, table in file.routes.items():
            values = self._table(table, RouteTable, where := f'routes."{name}"')
            with self._at(where):
                rule = _bare_rule(name, file.base)
                key = rule.method, rule.shape
                if key in rules:
                    raise Invalid("This route is described twice.")
                rules[key] = self._rule(replace(rule, action=values.get("action")), RouteTable(**values), where)
        self._mistakes.raise_any()
        policy = self._policy(list(rules.values()))
        for rule in rules.values():
            with self._at(f'routes."{rule.name}"'):
                soundness.check_route(policy, rule)
        for collection in self._collections.values():
            with self._at(f"collections.{collection.name}"):
                if collection.parent:
                    self._collection(collection.parent)
                soundness.check_collection(policy, collection)
        self._mistakes.raise_any()
        return self._policy([_judged_like_a_read(policy, rule) for rule in rules.values()]) if file.strict else policy

    def _policy(self, rules: list[Rule]) -> Policy:
        file = self._file
        return Policy(self._collections, rules, file.base, file.strict, file.accept, file.headers)

    def _add_collection(self, name: str, values: dict[str, Any]) -> None:
        values.setdefault("ids", "text")  # it has been reported, and the routes can still be checked
        self._collections[name] = Collection(name, values["ids"])
        if not _NAME.fullmatch(name):
            raise Invalid("use letters, digits, '-' and '_' in a collection's name.")
        for key in ("missing", "missing_reference"):
            values[key] = _missing(values.get(key) or getattr(self._file, key))
        if (url := values.get("url")) and not (url.startswith("/") and url.count("{id}") == 1):
            raise Invalid('url must be a whole path with {id} in it, as in "/api/notes/{id}/".')
        is_text = values["ids"] in ("text", "caseless")
        if values.setdefault("tag", self._file.strict and is_text) and not is_text:
            raise Invalid("Only a text can carry a tag.")
        self._collections[name] = Collection(name, **values)

    def _paging_in(self, table: dict[str, Any], where: str) -> Paging | None:
        with self._at(where):
            return paging.paging_of(self._table(table, PagingTable, where)) if table else None
        return None

    def _id_filter_in(self, table: dict[str, Any], where: str) -> IdFilter | None:
        if not table or "query" not in (values := self._table(table, IdFilter, where)):
            return None
        id_filter = IdFilter(**values | {"query": values["query"].removeprefix("query.")})
        with self._at(where):
            id_filter.check()
        return id_filter

    def _rule(self, rule: Rule, route: RouteTable, where: str) -> Rule:
        needs: list[Mention] = []
        for key, action in _NEEDS.items():
            for name, given in getattr(route, key).items():
                with self._at(f"{where}.{key}.{name}"):
                    needs += [self._mention(rule, name, one, _REQUEST, action) for one in each(given)]
        rule = replace(rule, needs=tuple(needs), keeps=route.keeps)
        for name, given in route.creates.items():
            with self._at(f"{where}.creates.{name}"):
                rule = self._creating(rule, name, given)
        with self._at(f"{where}.parcels"):
            rule = replace(rule, parcels=tuple(_pointer(rule, one, _REQUEST) for one in each(route.parcels)))
        with self._at(f"{where}.shows"):
            rule = self._showing(rule, route)
        with self._at(f"{where}.masks"):
            rule = replace(rule, masks=tuple(_mask(rule, *pair) for pair in route.masks.items()))
        with self._at(f"{where}.all_if_empty"):
            rule = replace(rule, all_if_empty=_filled(rule, route.all_if_empty) if route.all_if_empty else None)
        with self._at(f"{where}.missing"):
            missing, reference = _missing(route.missing), _missing(route.missing_reference)
            status = missing.status if missing else 404
            rule = replace(rule, missing=status, if_missing=missing, if_reference_missing=reference)
        if soundness.only_reads(rule) and (route.changes or route.deletes or (route.creates and not rule.action)):
            raise Invalid('This route writes, so give it an action: "add", "edit" or "delete".')
        if rule.method == "GET" and (rule.body_pointers or route.body):
            raise Invalid("A GET has no body.")
        rule = self._with_keys(self._paged(rule, route, where), route)
        return replace(
            rule,
            admins_only=route.admins_only or route.shared,
            shared=not (route.admins_only and self._file.strict),
            takes=route.takes,
            file=route.file,
            example=route.example,
        )

    def _paged(self, rule: Rule, route: RouteTable, where: str) -> Rule:
        if not rule.shows_list or not soundness.only_reads(rule):
            if route.paging or route.id_filter:
                raise Invalid("paging and id_filter need a read that shows a list, as in answer.items[*].id.")
            return rule
        pages = self._paging if route.paging is None else self._paging_in(route.paging, f"{where}.paging")
        by_ids = self._id_filter
        if route.id_filter is not None:
            by_ids = self._id_filter_in(route.id_filter, f"{where}.id_filter")
        # A list in one piece is read like a paged one where an empty search must not stand out.
        is_searched = self._file.strict and bool(route.query or route.body or "{" in rule.path)
        is_walked = by_ids or (is_searched and rule.shows and not rule.shows.collection.parent)
        return replace(rule, paging=pages or (Paging() if is_walked else None), id_filter=by_ids)

    def _with_keys(self, rule: Rule, route: RouteTable) -> Rule:
        if not self._file.strict:
            if route.query or route.body or route.file or route.takes:
                raise Invalid("query, body, takes and file count only with strict = true, on the file's first line.")
            return rule
        named = [*(mention.pointer for mention in (*rule.needs, *rule.chooses)), *rule.parcels]
        in_query = [pointer.steps[0] for pointer in named if pointer.source == "query"]
        in_query += rule.paging.keys.values() if rule.paging else ()
        return replace(
            rule,
            query=None if route.query == ANY else QueryKeys(rule.name, each(route.query), in_query),
            body=None if route.body == ANY else BodyKeys(rule.name, each(route.body), rule.body_pointers),
        )

    def _collection(self, name: str) -> Collection:
        if name not in self._collections:
            raise Invalid(f"There is no collection {name!r}.{tables.did_you_mean(name, self._collections)}")
        return self._collections[name]

    def _mention(self, rule: Rule, name: str, given: str, sources: tuple[str, ...], action: Action = "view") -> Mention:
        return Mention(self._collection(name), _pointer(rule, given, sources), action)

    def _creating(self, rule: Rule, name: str, given: str) -> Rule:
        for count in get_args(Count):
            if given == count:
                return replace(rule, adds=(*rule.adds, (self._collection(name), count)))
        mention = self._mention(rule, name, given, (*_REQUEST, "answer", "header"))
        if mention.pointer.source in ("answer", "header"):
            return replace(rule, returns=(*rule.returns, mention))
        return replace(rule, chooses=(*rule.chooses, mention))

    def _showing(self, rule: Rule, route: RouteTable) -> Rule:
        mentions = [
            self._mention(rule, name, one, ("answer",)) for name, given in route.shows.items() for one in each(given)
        ]
        shows = _subject(rule, mentions, self._file.strict)
        if shows and sum(map(is_items, shows.pointer.steps)) > 1:
            raise Invalid("Begin with one record or one list, and then name what is embedded in that.")
        if route.keeps and not (shows and shows.pointer.is_list):
            raise Invalid("keeps needs a list here, as in answer.items[*].id.")
        if route.find_by and not (shows and not shows.pointer.is_list and f"{{{route.find_by}}}" in rule.segments):
            raise Invalid(f"find_by needs one record here, as in answer.id, and {{{route.find_by}}} in the path.")
        if route.file and (mentions or route.masks or any(one.pointer.source == "answer" for one in rule.returns)):
            raise Invalid("The gateway does not look into a file, so nothing may point into this answer.")
        embeds = tuple(mention for mention in mentions if mention is not shows)
        return replace(rule, shows=shows, embeds=embeds, find_by=route.find_by)


def _subject(rule: Rule, shown: list[Mention], strict: bool) -> Mention | None:
    """What an answer is about: the outermost thing that it shows, unless that only comes along with another record."""
    own = {one.collection for one in (*rule.needs, *rule.chooses) if one.pointer.source == "path"}
    if strict and rule.returns:
        return None

    def may_be(mention: Mention) -> bool:
        steps = mention.pointer.steps
        if mention.pointer.optional or (strict and own and any(map(pointers.selector, steps))):
            return False
        return not (strict and own) or mention.collection in own or mention.pointer.is_list

    return min(filter(may_be, shown), key=lambda mention: len(mention.pointer.steps), default=None)


def _judged_like_a_read(policy: Policy, rule: Rule) -> Rule:
    """A write may answer with its record, which embeds what a read of that record does."""
    changed = [one for one in rule.needs if one.action != "view" and one.pointer.source == "path"]
    written = [one.collection for one in (*rule.returns, *rule.chooses, *changed)] + [one for one, _ in rule.adds]
    read = policy.read_of(written[0]) if written else None
    return replace(rule, embeds=read.embeds) if read and not (rule.shows or rule.embeds or rule.file) else rule


def _missing(given: int | Missing | None) -> Missing | None:
    missing = Missing(given) if isinstance(given, int) else given
    try:
        msgspec.json.decode(missing.body if missing and missing.body else "0")
    except (ValueError, RecursionError):
        raise Invalid("The body of a missing record's answer must be JSON, in 'single quotes'.") from None
    return missing


def _bare_rule(name: str, base: str) -> Rule:
    method, _, path = name.strip().partition(" ")
    if method not in _METHODS or not path.strip():
        raise Invalid(f'Name a route by its method and path, as in "GET notes/". Methods: {", ".join(_METHODS)}.')
    path = f"{base.strip('/')}/{path.strip().lstrip('/')}".lstrip("/")
    if any(("{" in part and not re.fullmatch(r"\{[^{}]+\}", part)) or "*" in part for part in path.split("/")):
        raise Invalid("Each segment must be plain text or a whole placeholder, as in notes/{id}/.")
    return Rule(method=method, path=path, name=name)


def _pointer(rule: Rule, given: str, sources: tuple[str, ...]) -> Pointer:
    pointer = pointers.parse(given)
    if pointer.source not in sources:
        raise Invalid(f"This must point into the {' or the '.join(sources)}.")
    if pointer.source == "path" and rule.segments.count(f"{{{pointer.steps[0]}}}") != 1:
        raise Invalid(f"The path must have {{{pointer.steps[0]}}}, once.")
    return pointer


def _mask(rule: Rule, masked: str, source: str) -> tuple[Pointer, Pointer]:
    pair = _pointer(rule, masked, ("answer",)), _pointer(rule, source, ("body",))
    if any(pointer.is_list for pointer in pair):
        raise Invalid("A mask replaces one value with one value, so it has no [*].")
    return pair


def _filled(rule: Rule, name: str) -> Mention:
    for mention in rule.needs:
        steps = mention.pointer.steps
        is_fillable = mention.pointer.source == "query" or (mention.pointer.source == "body" and steps[1:] == (EACH,))
        if mention.collection.name == name and is_fillable and steps[0] != EACH:
            return mention
    raise Invalid(f"Name a collection that this route finds at query.NAME or body.NAME[*]. {name!r} is not one.")
