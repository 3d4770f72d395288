"""A policy once it has been read, and the rule that it has for a request."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cache, cached_property, lru_cache
from typing import Any, Literal

from msgspec import Struct

from gatekeeper.core.policies import ids
from gatekeeper.core.policies.ids import IdType
from gatekeeper.core.policies.keys import BodyKeys, QueryKeys
from gatekeeper.core.policies.paging import IdFilter, Paging
from gatekeeper.core.policies.pointers import Pointer
from gatekeeper.core.policies.schema import Missing
from gatekeeper.core.urls.paths import PLACEHOLDER, WILDCARD, is_listed, normal_endpoint
from gatekeeper.stores.records import Action

Count = Literal["one", "several"]


class Collection(Struct, frozen=True, cache_hash=True):
    name: str
    ids: IdType
    seeded: int = 0  # how many records the service starts with, at most
    list_limit: int = 0  # where its list stops; 0 if it never does
    parent: str = ""  # the collection that its list can be narrowed by, and whose deletes take it along
    keep_days: float = 0  # how long an owner is remembered; 0 for ever
    url: str = ""  # the path that stands for a record where references are URLs, with {id} in it
    missing: Missing | None = None
    missing_reference: Missing | None = None
    fingerprint: tuple[str, ...] = ()  # fields of a record that tell it from another with the same id
    tag: bool = False  # a name that a client chooses carries its owner
    kind: Literal["", "farm", "reference"] = ""
    seeded_names: tuple[str, ...] = ()  # by which an admin's page marks the seeded records

    @property
    def reuses_ids(self) -> bool:
        """Whether the service may give a new record an id that another once had."""
        return self.ids not in ("uuid", "hex")

    def id_in(self, value: object) -> str | None:
        """The one spelling of the id that this value gives, or None."""
        return ids.spelled(self.ids, ids.out_of_url(self.url, value) if self.url else value)


class Mention(Struct, frozen=True):
    """Records of one collection, at one place in a request or an answer."""

    collection: Collection
    pointer: Pointer
    action: Action = "view"  # what the caller needs on them


class Rule(Struct, frozen=True, kw_only=True, dict=True):
    method: str
    path: str  # below the service's address, with the final slash that the policy gives it
    action: Action | None = None  # None: the method says it
    needs: tuple[Mention, ...] = ()  # records that exist already
    parcels: tuple[Pointer, ...] = ()
    chooses: tuple[Mention, ...] = ()  # new records whose ids the client gives
    returns: tuple[Mention, ...] = ()  # new records whose ids are in the answer
    adds: tuple[tuple[Collection, Count], ...] = ()  # new records whose ids nobody tells
    shows: Mention | None = None  # the record or the list that the answer is about
    keeps: tuple[str, ...] = ()  # keys beside a filtered list that stay in the answer
    missing: int = 404  # the service's status where `shows` finds no record
    find_by: str = ""  # a placeholder and a field: where names repeat, the caller's own record of that name
    all_if_empty: Mention | None = None
    masks: tuple[tuple[Pointer, Pointer], ...] = ()  # in the answer, and the value in the body that replaces it
    admins_only: str = ""  # why
    described: bool = True
    name: str = ""  # as the file has it
    shared: bool = False  # it is for admins only while there are several tenants
    embeds: tuple[Mention, ...] = ()  # other records in the answer
    query: QueryKeys | None = None  # None: any
    body: BodyKeys | None = None
    takes: str = ""  # the one media type of its body
    file: bool = False  # its answer may be of any type
    paging: Paging | None = None  # of the list that it shows
    id_filter: IdFilter | None = None
    if_missing: Missing | None = None
    if_reference_missing: Missing | None = None
    example: Any = None

    @cached_property
    def shows_list(self) -> bool:
        return self.shows is not None and self.shows.pointer.is_list

    @cached_property
    def segments(self) -> list[str]:
        return self.path.strip("/").split("/")

    @cached_property
    def shape(self) -> str:
        """As a registered route has it. Empty for the service's root, which only a wildcard covers."""
        return normal_endpoint(self.path)[1] if self.path else ""

    @cached_property
    def deletes(self) -> list[Mention]:
        return [mention for mention in self.needs if mention.action == "delete" and self.described]

    @cached_property
    def refingerprints(self) -> list[Mention]:
        """The records whose fingerprints it may change."""
        edited = [mention for mention in self.needs if mention.action == "edit"]
        return [mention for mention in (*edited, *self.chooses) if mention.collection.fingerprint]

    @cached_property
    def body_pointers(self) -> list[Pointer]:
        mentioned = [mention.pointer for mention in (*self.needs, *self.chooses)]
        pointers = [*mentioned, *self.parcels, *(source for _, source in self.masks)]
        return [pointer for pointer in dict.fromkeys(pointers) if pointer.source == "body"]

    @cached_property
    def collections(self) -> list[Collection]:
        mentions = [*self.needs, *self.chooses, *self.returns, *filter(None, [self.shows]), *self.embeds]
        return list(dict.fromkeys([*(one.collection for one in mentions), *(one for one, _ in self.adds)]))

    @cached_property
    def made(self) -> list[Collection]:
        return [*dict.fromkeys([*(one.collection for one in (*self.chooses, *self.returns)), *dict(self.adds)])]

    @cached_property
    def changes_owners(self) -> bool:
        return bool(self.chooses or self.returns or self.adds or self.deletes)

    @cached_property
    def keeps_apart(self) -> bool:
        """Whether it does anything where there are several tenants."""
        return bool(self.collections or self.parcels or self.masks or self.admins_only)

    def position(self, pointer: Pointer) -> int:
        return self.segments.index(f"{{{pointer.steps[0]}}}")


def _is_placeholder(segment: str) -> bool:
    return segment.startswith("{")


def _fitting(wanted: Sequence[str], segments: Sequence[str], shape: Sequence[str]) -> int:
    """How many segments fit, from the left. Where the service registered a literal, that is no id."""
    for index, (want, got) in enumerate(zip(wanted, segments, strict=False)):
        is_literal = index < len(shape) and shape[index] == got and got not in (PLACEHOLDER, WILDCARD)
        if not (got and not is_literal if _is_placeholder(want) else want == got):
            return index
    return min(len(wanted), len(segments))


def _plain(segment: str) -> str:
    """Without what a lenient server might overlook: case, parameters, a format's suffix."""
    return segment.partition(";")[0].partition(".")[0].strip().casefold()


class Policy:
    def __init__(
        self,
        collections: dict[str, Collection],
        rules: list[Rule],
        base: str = "",
        strict: bool = False,
        accept: str = "",
        headers: Iterable[str] = (),
    ) -> None:
        self.collections = collections
        self.base = base
        self.strict = strict
        self.accept = accept  # the media type that the service speaks, if that is not plain JSON
        self.headers = frozenset(map(str.lower, headers))  # of a request, beyond those that any strict policy passes
        # Literals before placeholders, from the left, as in the registry.
        self.rules = sorted(rules, key=lambda rule: list(map(_is_placeholder, rule.segments)))
        self.chosen = {mention.collection for rule in rules for mention in rule.chooses}
        self.tagged = {collection for collection in self.chosen if collection.tag}
        self.counted = {collection for rule in rules for collection, _ in rule.adds}
        self.seeded = [collection for collection in collections.values() if collection.seeded]
        self._base_length = len(base.strip("/").split("/")) if base.strip("/") else 0
        self.list_of, self.read_of = cache(self.list_of), cache(self.read_of)  # type: ignore[method-assign]
        self._described = lru_cache(64)(self._search)  # each request asks several times
        self._by_size: dict[tuple[str, int], list[Rule]] = {}
        for rule in self.rules:
            self._by_size.setdefault((rule.method, len(rule.segments)), []).append(rule)

    def described(self, method: str, segments: Sequence[str], shape: str = "") -> Rule | None:
        """`shape` is that of the registered route, if there is one."""
        return self._described(_described_as(method), tuple(segments), shape)

    def _search(self, method: str, segments: tuple[str, ...], shape: str) -> Rule | None:
        registered = shape.split("/")
        for rule in self._by_size.get((method, len(segments)), ()):
            if _fitting(rule.segments, segments, registered) == len(segments):
                return rule
        return None

    def by_path(self, method: str, segments: Sequence[str], shape: str, action: Action) -> Rule:
        """For a route that is not described: the records that its path names, as the nearest rules read it."""
        needed: Action = "edit" if action == "add" else action
        names = [f"{{{index}}}" for index in range(len(segments))]
        found: dict[int, list[tuple[int, Collection | None, Pointer]]] = {}
        for rule in self.rules:
            fitting = _fitting(rule.segments, segments, shape.split("/"))
            for collection, pointer in _in_path(rule):
                if (index := rule.position(pointer)) < fitting:
                    moved = Pointer("path", (str(index), *pointer.steps[1:]))
                    found.setdefault(index, []).append((fitting, collection, moved))
        nearest = dict.fromkeys(
            (collection, pointer)
            for readings in found.values()
            for fitting, collection, pointer in readings
            if fitting == max(reading[0] for reading in readings)
        )
        return Rule(
            method=method,
            path="/".join(names),
            needs=tuple(Mention(collection, pointer, needed) for collection, pointer in nearest if collection),
            parcels=tuple(pointer for collection, pointer in nearest if collection is None),
            described=False,
        )

    def resembles(self, method: str, segments: Sequence[str], shape: str) -> bool:
        """Whether a lenient server might take this request for one in which tenants are kept apart."""
        plain, registered = list(filter(None, map(_plain, segments))), list(map(_plain, shape.split("/")))
        for rule in self.rules:
            start, names_record = _start_of(rule)
            is_same = len(start) == len(plain) and rule.method == _described_as(method)
            if rule.keeps_apart and (names_record or is_same) and _fitting(start, plain, registered) == len(start):
                return True
        return False

    def is_within(self, segments: Sequence[str]) -> bool:
        """The same for a path on another proxy, which may put anything in place of the policy's base."""
        return any(self.resembled(segments))

    def resembled(self, segments: Sequence[str]) -> Iterator[Rule]:
        """The rules that make `is_within` true."""
        plain = list(filter(None, map(_plain, segments)))
        for rule in self.rules:
            start = _start_of(rule)[0][self._base_length :]
            if rule.keeps_apart and any(_fitting(start, plain[skip:], ()) == len(start) for skip in range(len(plain))):
                yield rule

    def guards_any(self, shapes: Iterable[str]) -> bool:
        """Whether one of these registered routes is among those on which it keeps tenants apart."""
        guarded = [rule.shape for rule in self.rules if rule.keeps_apart]
        return any(is_listed(path.split("/"), (shape,)) for shape in shapes for path in guarded)

    def list_of(self, collection: Collection) -> Rule | None:
        """The route that gives the whole collection."""
        for rule in self.rules:
            is_plain = rule.method == "GET" and not any(map(_is_placeholder, rule.segments))
            needs_more = self.strict and any(not one.pointer.optional for one in rule.needs)
            if is_plain and not needs_more and rule.shows and rule.shows.collection == collection and rule.shows_list:
                return rule
        return None

    def read_of(self, collection: Collection) -> Rule | None:
        """The route that gives one record by its id. One that says where the record is in its answer comes first."""
        reads = [
            rule
            for rule in self.rules
            if rule.method == "GET"
            and _is_placeholder(rule.segments[-1])
            and sum(map(_is_placeholder, rule.segments)) == 1
            and any(one == collection for one, _ in _in_path(rule))
            and not (rule.file or rule.shows_list or rule.action not in (None, "view"))
        ]
        return min(reads, key=lambda rule: (rule.shows is None, len(rule.segments)), default=None)

    def parent_key(self, collection: Collection) -> str:
        """The query key that narrows the collection's list to one parent. Empty if there is none."""
        rule = self.list_of(collection)
        for mention in rule.needs if rule else ():
            if mention.collection.name == collection.parent and mention.pointer.source == "query":
                return mention.pointer.steps[0]
        return ""

    def children_of(self, collection: Collection) -> list[Collection]:
        return [child for child in self.collections.values() if child.parent == collection.name]


def _in_path(rule: Rule) -> Iterator[tuple[Collection | None, Pointer]]:
    """With None for a parcel."""
    named = [(mention.collection, mention.pointer) for mention in (*rule.needs, *rule.chooses)]
    for collection, pointer in (*named, *((None, pointer) for pointer in rule.parcels)):
        if pointer.source == "path":
            yield collection, pointer


def _start_of(rule: Rule) -> tuple[list[str], bool]:
    """Its plain segments up to the first that names a record, and whether one does."""
    first = min((rule.position(pointer) for collection, pointer in _in_path(rule) if collection), default=None)
    segments = rule.segments if first is None else rule.segments[: first + 1]
    return [segment if _is_placeholder(segment) else _plain(segment) for segment in segments], first is not None


def _described_as(method: str) -> str:
    return "GET" if method == "HEAD" else method
