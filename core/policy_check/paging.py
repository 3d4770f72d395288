"""Goes through a long list as its clients do, and compares what stands around the records with the service's own."""

import re
from collections.abc import Iterator
from typing import Any
from urllib.parse import parse_qs, parse_qsl, urlsplit

from msgspec import Raw

from gatekeeper.core.errors import Refusal
from gatekeeper.core.owners.reads import answers
from gatekeeper.core.owners.reads.page_walk import told
from gatekeeper.core.policies import pointers
from gatekeeper.core.policies.paging import LINKS, POSITIONS, Paging
from gatekeeper.core.policies.rules import Rule
from gatekeeper.core.policy_check import marks, trees
from gatekeeper.core.policy_check.calls import Call
from gatekeeper.core.policy_check.harness import TENANTS, Outcome, Tenant
from gatekeeper.core.policy_check.report import line
from gatekeeper.core.policy_check.trial import Trial, advice_on_lost

SIZE = 7  # of a page, where a client may choose
MOST_PAGES = 200

# What a value beside a list is, by its name. Clients page by the first five, so to lose one of those is a fault.
_ROLES = {
    "pages": r"pages$|page_?count$|last_page$",
    "more": r"more$|has_?next",
    "total": r"total|count$|matched$",
    "next": r"next",
    "previous": r"(?<!has)(?<!has_)prev",
    "size": r"per_?page$|page_?size$|limit$",
}
_NEEDED = ("pages", "more", "total", "next", "previous")


async def page_through(trial: Trial, rule: Rule) -> None:
    paging = rule.paging or Paging()
    call = await trial.own_call(rule, "owner")
    await _compare_neighbours(trial, call, paging)
    await _require_matching(trial, call, paging)
    await (_require_cursor_heeded if paging.position == "cursor" else _require_heeded)(trial, call, paging)
    for who in TENANTS:
        call = await trial.own_call(rule, who)
        expected = await _expected(trial, who, call)
        ways = [position for position in POSITIONS[:2] if position in paging.keys]
        for way in ways + ["link"] * bool(paging.where("next") or paging.position == "cursor" or not ways):
            pages = await _walk(trial, who, call, paging, way)
            _judge(trial, rule, paging, pages, expected)


def _records(outcome: Outcome) -> list[bytes]:
    assert outcome.call.rule.shows
    try:
        return (
            list(map(bytes, answers.listed_in(outcome.reply.body, outcome.call.rule.shows.pointer)))
            if outcome.ok
            else []
        )
    except Refusal:
        return []


def _at_page(call: Call, paging: Paging, way: str, number: int, count: int) -> Call:
    """`number` counts from 0, and `count` records came before."""
    values = {way: paging.first_page + number if way == "page" else count, "size": SIZE}
    if way == "offset" and "end" in paging.keys:
        values = {way: count, "end": count + SIZE}
    return call.asking({paging.keys[role]: value for role, value in values.items() if role in paging.keys})


async def _walk(trial: Trial, who: Tenant, call: Call, paging: Paging, way: str) -> list[Outcome]:
    pages: list[Outcome] = []
    following: Call | None = _at_page(
        call, paging, paging.position if way == "link" and paging.position != "cursor" else way, 0, 0
    )
    while following and len(pages) < MOST_PAGES:
        page = await (trial.send(following) if who == "stranger" else trial.harness.send(who, following))
        pages.append(page)
        if not _records(page):
            break
        if way == "link":
            following = _linked(call, paging, page)
        else:
            following = _at_page(call, paging, way, len(pages), sum(len(_records(one)) for one in pages))
    return pages


def _linked(call: Call, paging: Paging, page: Outcome) -> Call | None:
    """Only a link's query is followed."""
    if link := next((told(page.reply, one, "next") for one in paging.where("next")), None):
        return call.asking(dict(parse_qsl(urlsplit(str(link)).query)))
    if "cursor" not in paging.keys or paging.where("next") or not call.rule.shows:
        return None
    last = trees.at(trees.parsed(_records(page)[-1]), answers.split(call.rule.shows.pointer)[1])
    cursor = next((told(page.reply, one) for one in paging.where("cursor")), last)
    return call.asking({paging.keys["cursor"]: cursor}) if cursor else None


async def _expected(trial: Trial, who: Tenant, call: Call) -> list[set[str]]:
    """The marks of each of the tenant's records that this list should give. Some lists give only a part."""
    rule = call.rule
    assert rule.shows
    rows = await trial.finder.rows(who, call)
    listed = marks.found_in(list(rows.values()))
    own = [
        one
        for one in trial.fixtures.records
        if one.who == who and not one.gone and one.marks & marks.found_in(one.seen)
    ]
    made_here = [one for one in own if one.kind.rule.shape == rule.shape and one.call.path == call.path]
    if made_here and (rows or len(made_here) > 1):
        return [one.marks for one in made_here]
    shown = [one for one in own if one.marks & listed]
    return [one.marks for one in [one for one in shown if one.kind.collection == rule.shows.collection.name] or shown]


def _judge(trial: Trial, rule: Rule, paging: Paging, pages: list[Outcome], expected: list[set[str]]) -> None:
    assert rule.shows
    collection, found = rule.shows.collection, {mark for page in pages for mark in page.marks}
    count = sum(len(_records(page)) for page in pages)
    if missed := [one for one in expected if not one & found]:
        what = f"A tenant who pages to the end lacks {len(missed)} of their {len(expected)} records. Last, {pages[-1]}"
        mend = (
            "Add [paging], with the key that leads to the service's other pages."
            if count and not paging.position
            else ""
        )
        if not trial.report.has_fault(rule, "lost"):
            trial.report.fault(rule, "lost", what, mend or advice_on_lost(trial, pages[0]))
    elif collection.list_limit and not paging.position and not collection.parent:
        trial.report.note(rule, f"It stops at {collection.list_limit} records of all tenants, and has no paging.")
    for counter in paging.where("total") if not missed else ():
        if (total := told(pages[0].reply, counter)) is not None and str(total) != str(count):
            what = f"{pages[0]}, and counts {total} where the tenant has {count}."
            trial.report.fault(
                rule, "showed", what, f"Under [paging], make total point at the count, and not at {counter}."
            )
    upstream = trial.harness.upstream.origin.authority
    for pointer, _, value in _neighbours(pages[0]):
        if isinstance(value, str) and f"//{upstream}/" in value and _role(pointer) in LINKS:
            what = f"{pages[0]}, with a link that leads past the gateway."
            trial.report.fault(rule, "lost", what, f"Under [paging], {line(_role(pointer), pointer)}, and not in keeps")


def _neighbours(outcome: Outcome) -> Iterator[tuple[str, str, Any]]:
    """What stands outside the list: its pointer, its name, and its value."""
    assert outcome.call.rule.shows
    keys = answers.split(outcome.call.rule.shows.pointer)[0]
    for steps, value in trees.leaves(outcome.json):
        if steps[: len(keys)] != keys and steps:
            pointer = trees.pointer_to(outcome.json, steps)
            if "[rel=" not in pointer or steps[-1] == "href":
                yield pointer, pointer, value
    for name, value in outcome.reply.headers:
        if name.lower() == "link":
            yield from (("header.Link", rel, value) for rel in re.findall(r'rel="?(\w+)', value))
        elif re.match(r"(x-.*|.*-)(total|count|pages)", name, re.I) and value.isdecimal():
            yield f"header.{name}", name, int(value)
        elif re.search(r"\b(next|prev|previous)\b" if "?" in value else r"\bnext-cursor$", name, re.I):
            yield f"header.{name}", name, value


def _role(name: str) -> str:
    last = re.sub(r".*rel=(\w+).*", r"\1", name) if "rel=" in name else name.rpartition(".")[2]
    return next((role for role, pattern in _ROLES.items() if re.search(pattern, last, re.I)), "")


async def _compare_neighbours(trial: Trial, call: Call, paging: Paging) -> None:
    rule = call.rule
    # The second page has a link each way. With a cursor, a short first one at least leads on.
    second = _at_page(call, paging, paging.position if paging.position in POSITIONS[:2] else "link", 1, SIZE)
    theirs = await trial.harness.direct("owner", second)
    if not theirs.ok:
        theirs = await trial.harness.direct("owner", second := call)
    kept = {name for _, name, _ in _neighbours(await trial.harness.send("owner", call))}
    beside = [one for one in _neighbours(theirs) if "[*]" not in one[0]]
    said = {name for pointer, name, _ in beside if _is_among(pointer, paging.where(_role(name))) or name in kept}
    covered = {_role(name) for name in said}
    named = {pointer for pointer, _, _ in beside if _is_among(pointer, [one for _, one in paging.told])}
    is_paged = bool(paging.position) or any(_role(name) in ("next", "more", "pages") for _, name, _ in beside)
    dropped = []
    for pointer, name, value in beside:
        role = _role(name)
        if role == "next" and "cursor" in name.lower() and pointer not in named:
            role = "cursor"
        if name in said or (pointer in named and pointer != "header.Link"):
            continue
        if role == "size" and "size" not in paging.keys and is_paged and await _sets_size(trial, call, pointer):
            mend = line("size", f"query.{pointer.rpartition('.')[2]}")
        elif role in (*_NEEDED, "cursor") and role not in covered and is_paged and _fits(role, value):
            mend = line(role, pointer)
        else:
            dropped += [] if pointer in named else [pointer]
            continue
        what = f"The service's list has {pointer}, by which clients page. A tenant's does not."
        trial.report.fault(rule, "lost", what, f"Under [paging], {mend}{_position_in(value, paging)}")
    if dropped:
        trial.report.note(
            rule, f"Its list loses {', '.join(dict.fromkeys(dropped))}. If clients need one, see keeps and [paging]."
        )


def _is_among(text: str, named: list[pointers.Pointer]) -> bool:
    if text.startswith("header."):
        return text.lower() in (str(one).lower() for one in named)
    return pointers.parse(text) in named


def _fits(role: str, value: Any) -> bool:
    return type(value) is int if role in ("total", "pages") else True


def _position_in(link: Any, paging: Paging) -> str:
    """The line that a link suggests, for a policy that has no paging at all."""
    for key, _ in parse_qsl(urlsplit(link).query) if isinstance(link, str) and not paging.position else ():
        for position in POSITIONS:
            if position in key.lower():
                return f" and {line(position, f'query.{key}')}"
    return ""


async def _sets_size(trial: Trial, call: Call, pointer: str) -> bool:
    return len(_records(await trial.harness.direct("owner", call.asking({pointer.rpartition(".")[2]: 2})))) == 2


async def _require_heeded(trial: Trial, call: Call, paging: Paging) -> None:
    """The gateway asks for large pages, which would hide a wrong key until the service has more."""
    way = paging.position
    if way not in POSITIONS[:2]:
        return
    plain, first = [
        _records(await trial.harness.direct("owner", one)) for one in (call, _at_page(call, paging, way, 0, 0))
    ]
    second = _records(await trial.harness.direct("owner", _at_page(call, paging, way, 1, len(first))))
    key = f"query.{paging.keys[way]}"
    if len(plain) > 1 and first and (first == second or (way == "page" and first[1:2] == second[:1] != [])):
        mend = f"Under [paging], make {way} the key that leads to the service's next page."
        trial.report.fault(call.rule, "lost", f"The service does not page by {key}.", mend)
    elif plain and plain[0] not in first and way == "page":
        mend = f"Under [paging], first_page = {1 - paging.first_page}, or name {key} as offset if it is one."
        trial.report.fault(
            call.rule, "lost", f"The service's list does not begin at {key} = {paging.first_page}.", mend
        )


async def _require_cursor_heeded(trial: Trial, call: Call, paging: Paging) -> None:
    """As the gateway would go on, were the list longer than the page that it asks for."""
    start, key = _at_page(call, paging, "link", 0, 0), paging.keys["cursor"]
    first = await trial.harness.direct("owner", start)
    following = _linked(start, paging, first) if _records(first) else None
    if following is None or trial.report.has_fault(call.rule, "lost"):
        return
    query = following.values["query"]
    if key in query:
        second = await trial.harness.direct("owner", start.asking({key: query[key]}))
        if second.served_status == 404 or (second.ok and _records(second) != _records(first)):
            return
    added = [one for one in query if one != key and one not in start.values.get("query", {})]
    mend = "make cursor the key that leads to the next page, and name where the answer gives it."
    mend = line("cursor", f"query.{added[0]}") if len(added) == 1 else mend
    trial.report.fault(call.rule, "lost", f"The service does not page by query.{key}.", f"Under [paging], {mend}")


async def _require_matching(trial: Trial, call: Call, paging: Paging) -> None:
    """A service may take a key that the gateway adds for a filter which nothing matches."""
    rule, id_filter = call.rule, call.rule.id_filter
    assert rule.shows
    rows = await answers.rows_of(list(map(Raw, _records(await trial.harness.direct("owner", call))[:2])), rule.shows)
    record_ids, added = [record_id for record_id, _ in rows], dict[str, dict[str, Any]]()
    if "size" in paging.keys:
        added["Under [paging], make size the key for the size of a page."] = {paging.keys["size"]: SIZE}
    if id_filter and id_filter.fits([], record_ids):
        mend = "Write id_filter as the service filters by ids, or remove it."
        added[mend] = parse_qs("&".join(id_filter.added_to([], record_ids)))
    for mend, query in added.items() if record_ids else ():
        outcome = await trial.harness.direct("owner", call.asking(query))
        if outcome.ok and not _records(outcome):
            trial.report.fault(rule, "lost", f"{outcome.call} finds none of the service's records.", mend)
