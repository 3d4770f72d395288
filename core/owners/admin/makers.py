"""Who may have made a record that has no owner. The audit trail knows who wrote to which route, but no new ids."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress

from gatekeeper.core.errors import Invalid
from gatekeeper.core.gateway import Gateway
from gatekeeper.core.memory.draft import SYSTEM
from gatekeeper.core.policies import reading
from gatekeeper.core.policies.rules import Collection
from gatekeeper.core.urls import paths
from gatekeeper.stores.interface import AuditQuery
from gatekeeper.stores.records import AuditEntry, Service

MOST_ENTRIES = 5000  # the newest
MOST_MAKERS = 8  # a longer list of names is no suggestion


class Trail:
    def __init__(self, service: Service) -> None:
        self._policy = reading.offered_for(service)
        self._start = f"/api/proxy/{service.proxy_name}/"
        self._creators: dict[Collection, list[str]] = defaultdict(list)  # oldest first
        self._unordered: set[Collection] = set()  # whose list may not be in the order of its creates
        self._in_bulk: set[Collection] = set()  # of which one request may make several
        self._editors: dict[tuple[Collection, str | None], str] = {}

    @classmethod
    async def read(cls, gateway: Gateway, service: Service) -> "Trail":
        trail = cls(service)
        query = AuditQuery(category="write", text=trail._start, limit=MOST_ENTRIES)
        for entry in reversed(await gateway.trail.read(SYSTEM, query)):
            with suppress(Invalid):
                trail._note(entry)
        return trail

    def _note(self, entry: AuditEntry) -> None:
        method, _, path = entry.target.partition(" ")
        segments = paths.segments_of(path.partition(self._start)[2])
        rule = self._policy.described(method, segments)
        # A create that failed at the service, or got no answer, is the likeliest maker of all.
        if rule is None or entry.actor_id is None or entry.detail.startswith(("Answered 3", "Answered 4")):
            return
        for collection in rule.made:
            self._creators[collection].append(entry.actor_id)
            if rule.chooses or "several" in dict(rule.adds).values():
                self._in_bulk.add(collection)
        for mention in rule.needs:
            if mention.action != "view":
                self._unordered.add(mention.collection)
            if mention.action == "edit" and mention.pointer.source == "path":
                record_id = mention.collection.id_in(segments[rule.position(mention.pointer)])
                self._editors.setdefault((mention.collection, record_id), entry.actor_id)

    def makers(self, collection: Collection, record_ids: Sequence[str], unowned: int) -> dict[str, tuple[str, ...]]:
        """`record_ids` are all but the seeded ones, as the service lists them. So many of them are `unowned`."""
        creators = self._creators[collection]
        if len(creators) == len(record_ids) and collection not in self._unordered | self._in_bulk:
            in_order = sorted(record_ids, key=int) if collection.ids == "integer" else record_ids
            return {one: (creator,) for one, creator in zip(in_order, creators, strict=True)}
        anyone = tuple(dict.fromkeys(reversed(creators)))
        is_short = len(creators) < unowned and collection not in self._in_bulk  # some are older than the trail
        anyone = () if is_short or len(anyone) > MOST_MAKERS else anyone
        editors = (self._editors.get((collection, one)) for one in record_ids)
        return {one: (editor,) if editor else anyone for one, editor in zip(record_ids, editors, strict=True)}
