"""Asks the service itself which record a write has made, and how a record is now."""

from contextlib import suppress
from typing import Any
from urllib.parse import parse_qsl, unquote

from gatekeeper.core.errors import Refusal
from gatekeeper.core.owners import strict_mode
from gatekeeper.core.owners.reads.page_walk import NoList, Walk
from gatekeeper.core.policies.paging import Paging
from gatekeeper.core.policies.pointers import Pointer
from gatekeeper.core.policies.rules import Rule
from gatekeeper.core.policy_check import calls, marks, records, slots, trees
from gatekeeper.core.policy_check.calls import Call
from gatekeeper.core.policy_check.harness import Harness, Tenant
from gatekeeper.core.policy_check.recording import Served
from gatekeeper.core.policy_check.records import Kind, Record
from gatekeeper.core.wall.replies import Reply

MOST_PAGES = 500

_ID = Pointer("path", ("the id",))


class Finder:
    def __init__(self, harness: Harness) -> None:
        self.before: dict[str, set[str]] = {}  # the ids in each list at the start, by the shape of its path
        self._harness = harness
        self._policy = policy = harness.policy
        self._lists = [
            rule for rule in policy.rules if rule.shows_list and rule.method == "GET" and "{" not in rule.path
        ]

    async def note_existing(self) -> None:
        for rule in filter(None, map(self._policy.list_of, self._policy.collections.values())):
            self.before[rule.shape] = set(await self.rows("owner", Call(rule)))

    async def rows(self, who: Tenant, call: Call) -> dict[str, Any]:
        """A list's records by their ids, as far as the policy's paging leads."""
        rule, found = call.rule, dict[str, Any]()

        async def ask(query: str) -> Reply:
            return (await self._harness.direct(who, call.asking(dict(parse_qsl(query))))).reply

        assert rule.shows
        with suppress(NoList, Refusal):
            async for page in Walk(rule.shows, rule.paging or Paging(), ask, MOST_PAGES).pages([]):
                found |= {record_id: trees.parsed(bytes(record)) for record_id, record in page}
        return found

    async def state_of(self, record: Record) -> Any:
        """None if it is gone, and {} if the service has no way to show it."""
        if record.address:
            outcome = await self._harness.direct(record.who, record.address)
            return outcome.json if outcome.ok else None if outcome.reply.status < 500 else {}
        if record.listing and record.listing.shows:
            rows = await self.rows(record.who, Call(record.listing))
            return rows.get(record.listing.shows.collection.id_in(record.stored) or "")
        return {}

    async def shows(self, address: Call, record: Record) -> Any:
        """The answer at that address, if it is this record: a number may lead to another that embeds it."""
        outcome = await self._harness.direct(record.who, address)
        for steps, value in trees.leaves(outcome.json if outcome.ok else None):
            is_within_list = record.is_numbered and any(isinstance(step, int) for step in steps)
            if marks.found_in(value) & record.marks and not is_within_list:
                return outcome.json
        return None

    async def made_by(self, kind: Kind, who: Tenant, call: Call, served: Served, known: set[str]) -> Record | None:
        """`known` are the ids of our other records, which an edit or a refused twin may answer with."""
        claimed = claimed_id(call.rule, served)
        for value in dict.fromkeys(filter(None, [claimed, *_likely_ids(call, served.reply)])):
            record = Record(kind, who, call, value)
            for address in self._addresses(record) if record.marks and str(value) not in known else ():
                if (seen := await self.shows(address, record)) is not None:
                    record.address, record.seen = address, seen
                    return self._dated(record)
        record = Record(kind, who, call, claimed)
        record.seen = trees.parsed(served.reply.body)
        is_told = claimed is not None and bool(marks.found_in(record.seen) & record.marks)
        for rule in self._lists_for(kind) if record.marks or kind.rule.adds else ():
            if is_told and not record.is_numbered:  # it needs no proof, so spare the service the list
                record.listing = rule
                break
            for record_id, row in (await self.rows(who, Call(rule))).items():
                if record_id not in known and (marks.found_in(row) & record.marks or self._is_added(rule, record_id)):
                    record.listing, record.seen = rule, row
                    record.id = record.stored = claimed if str(claimed) == record_id else _typed(record_id)
                    return self._dated(record)
        if claimed is None or str(claimed) in known:
            return None
        record.is_new = is_told or served.answer.status == 201
        return self._dated(record)

    def _is_added(self, listing: Rule, record_id: str) -> bool:
        """For a record that shows no mark: the gateway has compared the lists just before and after its create."""
        assert listing.shows
        collection = listing.shows.collection
        is_new = collection in self._policy.counted and record_id not in self.before.get(listing.shape, {record_id})
        return is_new and self._harness.has_owner(collection.name, record_id)

    def _dated(self, record: Record) -> Record:
        """A create may be an upsert, and have put our mark on what was there."""
        if any(str(record.stored) in self.before.get(rule.shape, ()) for rule in self._lists_for(record.kind)[:1]):
            record.is_new = False
        return record

    def _lists_for(self, kind: Kind) -> list[Rule]:
        same_path = [rule for rule in self._lists if rule.shape == kind.rule.shape]
        return same_path or [
            rule for rule in self._lists if rule.shows and rule.shows.collection.name == kind.collection
        ]

    def _addresses(self, record: Record) -> list[Call]:
        """Below the path that made it, as most services have it, and where the policy reads or writes it."""
        rule = record.kind.rule
        below = f"{rule.path.rstrip('/')}/{{{_ID.steps[0]}}}{'/' * rule.path.endswith('/')}"
        found = [Call(Rule(method="GET", path=below), {"path": record.call.values.get("path", {})})]
        for other in self._policy.rules:
            held = calls.placeholders(other)
            collections = [slot.collection for slot in slots.slots_of(self._policy, other) if slot.pointer in held]
            if len(held) == 1 and other.segments[-1].startswith("{") and collections == [record.kind.collection]:
                found.append(Call(Rule(method="GET", path=other.path.replace(held[0].steps[0] + "}", "the id}"))))
        return list({call.path: call for call in (one.having(_ID, record.stored) for one in found)}.values())


def _typed(text: str) -> Any:
    return int(text) if text.isdecimal() else text


def _last_segment(address: str) -> Any:
    return _typed(unquote(address.partition("?")[0].rstrip("/").rpartition("/")[2])) or None


def claimed_id(rule: Rule, served: Served) -> Any:
    """Where the policy says that the new id is, as the service has it."""
    for pointer in [mention.pointer for mention in (*rule.returns, *rule.chooses)][:1]:
        if pointer.source == "header" or (rule.returns and served.answer.status == 303):
            name = pointer.steps[0].lower() if pointer.source == "header" else "location"
            return _last_segment(strict_mode.header(served.answer.headers, name))
        path, _, query = served.target.partition("?")
        if pointer.source == "path":
            return unquote(path.strip("/").split("/")[rule.position(pointer) - len(rule.segments)])
        document = {"answer": trees.parsed(served.reply.body), "query": dict(parse_qsl(query))}
        document["body"] = trees.parsed(served.sent) or dict(parse_qsl(served.sent.decode(errors="replace")))
        value = trees.at(document, (pointer.source, *pointer.steps))
        return value if type(value) in (int, str) else None
    return None


def _likely_ids(call: Call, reply: Reply) -> list[Any]:
    answer = trees.parsed(reply.body)
    around = [trees.at(answer, steps) for steps in records.holders(answer, call.marks)] or [answer]
    found = [value for fields in around if isinstance(fields, dict) for value in records.ids_in(fields).values()]
    return [*found, _last_segment(strict_mode.header(reply.headers, "location"))]


def id_pointer(record: Record, reply: Reply) -> str:
    """What `creates` should say of this answer."""
    answer = trees.parsed(reply.body)
    for steps, value in trees.leaves(answer):
        if str(value) == str(record.stored) and steps and steps[-1] in slots.ID_KEYS:
            return trees.pointer_to(answer, steps)
    for steps, value in trees.leaves(record.call.values):
        if value == record.stored and not record.is_numbered:
            return str(calls.pointer_at(steps))
    return "header.Location" if strict_mode.header(reply.headers, "location") else "one"
