"""Which record a caller means by a name, and by which name they know each record.

A name is bare where that is clear. Someone who sees two of one name gets a label with each: "example (olives)".
"""

import json
import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import chain

from msgspec import Raw
from msgspec.structs import replace

from gatekeeper.core.concurrency.pacing import in_slices
from gatekeeper.core.errors import Invalid
from gatekeeper.core.memory.tenancy import known_user
from gatekeeper.core.owners import ledger
from gatekeeper.core.owners.guard import Guard
from gatekeeper.core.owners.ids import tags
from gatekeeper.core.owners.reads import answers, documents
from gatekeeper.core.policies.pointers import EACH
from gatekeeper.core.policies.rules import Collection, Mention
from gatekeeper.core.wall.placing import place_in
from gatekeeper.stores.records import TAG, Owner, tag_of

NO_OWNER = ledger.UNOWNED.strip(" ()")
_FEW_TAGS = 8  # to try one by one for each name of a list
_LABELLED = re.compile(r"(.*) \(([^()]*)\)", re.DOTALL)
_NOT_IN_A_LABEL = re.compile(r"[()/\\,#?%]")


class Names:
    """For one step of a request: it keeps what it has looked up."""

    def __init__(self, guard: Guard, collection: Collection) -> None:
        self._guard = guard
        self._collection = collection
        by_party = guard.holdings(collection).tags
        self._tags = [*dict.fromkeys(tag for party in guard.parties(collection) for tag in by_party.get(party, ()))]
        self._by_name: dict[str, list[str]] | None = None
        self._found: dict[str, dict[str, Owner]] = {}
        self._resolved: dict[str, str] = {}
        self._by_labels: dict[str, dict[str, list[str]]] = {}

    def _named(self, name: str) -> dict[str, Owner]:
        """The records of this name that the caller may mean, by the service's names for them."""
        if (found := self._found.get(name)) is None:
            guard, collection = self._guard, self._collection
            tagged = [tag + name for tag in self._tags] if self._by_name is None else self._by_name.get(name, [])
            known = filter(guard.holdings(collection).by_record.__contains__, (*tagged, name))
            owners = {one: guard.owner_of(collection, one) for one in known}
            found = self._found[name] = {one: owner for one, owner in owners.items() if owner and guard.reaches(owner)}
        return found

    def _is_own(self, record_id: str, owner: Owner) -> bool:
        user = self._guard.user
        is_tenants = owner.maker_id is None and user.tenant_id is not None and owner.tenant_id == user.tenant_id
        return bool(tag_of(record_id)) and (user.id in (owner.maker_id, owner.user_id) or is_tenants)

    def _labels(self, record_id: str, owner: Owner) -> Iterator[str]:
        """The shorter first. The name of a maker or a place that has left the tenant is no longer its to know."""
        view, tenant_id = self._guard.state.view, owner.tenant_id or ""
        person = known_user(view, tenant_id, owner.maker_id) if owner.maker_id else view.users.get(owner.user_id)
        tenant, place = view.tenants.get(tenant_id), place_in(view, tenant_id, owner.place)
        who = person.username if person else tenant.code if tenant else "common" if owner.common else "deleted"
        for label in (who, f"{who} - {place.name if place else tenant.code if tenant else 'own'}"):
            yield self._collection.id_in(_NOT_IN_A_LABEL.sub(" ", label)) or ""
        if not tag_of(record_id):
            yield "older"

    def resolve_each(self, names: dict[str, str]) -> dict[str, str]:
        return {text: self.resolve(name) for text, name in names.items()}

    def resolve(self, name: str) -> str:
        """The service's name for it. One that means none of the records in sight stays as it is."""
        if tag_of(name):
            return name
        if name not in self._resolved:
            found = self._named(name)
            meant = [one for one, owner in found.items() if self._is_own(one, owner)] or list(found)
            if len(meant) > 1:
                meant = [one for one in meant if self._guard.user.id in (found[one].maker_id, found[one].user_id)]
            self._resolved[name] = meant[0] if len(meant) == 1 else self._by_label(name) or name
        return self._resolved[name]

    def _by_label(self, name: str) -> str | None:
        if (parts := _LABELLED.fullmatch(name)) is None:
            return None
        found = self._named(parts[1])
        if parts[2] == NO_OWNER:
            return parts[1] if found and parts[1] not in found else None
        if (by_label := self._by_labels.get(parts[1])) is None:
            by_label = self._by_labels[parts[1]] = {}
            for one, owner in found.items():
                for label in set(self._labels(one, owner)):
                    by_label.setdefault(label, []).append(one)
        meant = by_label.get(parts[2], [])
        return meant[0] if len(meant) == 1 else None

    def existing(self, name: str, new: Owner, only_there: bool = False) -> str | None:
        """The record that an upload of this name adds to. `new` is the owner that a new one would get.

        `only_there`: the client has asked for that owner's place, so a record with none will not do.
        """
        if TAG.search(name):
            owner = self._guard.owner_of(self._collection, name)
            if owner and self._guard.reaches(owner):
                return name
            raise Invalid("A name may not hold gk with ten hex digits after it. Choose another. Nothing was stored.")
        found = self._named(name)
        if self._guard.exempt and not new.place and len(found) == 1:  # to them it is the record of that name
            return next(iter(found))
        fitting = [one for one, owner in found.items() if owner.party == new.party and _is_alike(owner, new)]
        fitting = [one for one in fitting if found[one].place == new.place or not only_there]
        fitting.sort(key=lambda one: (found[one].place != new.place, not self._is_own(one, found[one])))
        return fitting[0] if fitting else None if found else self._by_label(name)

    def fresh(self, name: str, new: Owner) -> str:
        tagged = (tags.tag_for(new, number) + name for number in range(tags.PER_MAKER if new.maker_id else 1))
        own = replace(new, maker_id=new.user_id)  # a record that its maker has moved to a tenant keeps their plain tag
        spare = (tags.tag_for(own, number) + name for number in range(tags.PER_MAKER if new.user_id else 0))
        free = (one for one in chain(tagged, spare) if self._guard.owner_of(self._collection, one) is None)
        return next(free, None) or tags.tag_for(new) + name

    def _shown(self, record_id: str) -> str:
        name, owner = tags.bare(record_id), self._guard.owner_of(self._collection, record_id)
        if self.resolve(name) == record_id and (owner or not self._named(name)):
            return name
        labelled = (f"{name} ({label})" for label in (self._labels(record_id, owner) if owner else [NO_OWNER]))
        return next((one for one in labelled if self.resolve(one) == record_id), record_id)

    async def in_list(self, body: bytes, shows: Mention) -> bytes:
        """With labels where they are needed. The tags are still to be removed."""
        await self._index()
        records, (to_list, to_id) = answers.listed_in(body, shows.pointer), answers.split(shows.pointer)
        labelled: dict[int, Raw] = {}
        async for some in in_slices(await answers.rows_of(records, shows)):
            self._forget_single_ones()
            for record_id, record in some:
                if (name := self._shown(record_id)) != tags.bare(record_id):
                    text = json.dumps(name).replace('"gk', '"\\u0067k', 1)  # where only its tag tells it apart
                    labelled[id(record)] = Raw(documents.put(record, to_id, text.encode()))
        if not labelled or shows.pointer.steps[len(to_list)] != EACH:
            return body
        return documents.put(body, to_list, documents.array([labelled.get(id(one), one) for one in records]))

    def _forget_single_ones(self) -> None:
        """In a list, only a name that several have comes again."""
        self._found = {name: found for name, found in self._found.items() if len(found) > 1}
        self._resolved = {name: one for name, one in self._resolved.items() if name in self._found}

    async def _index(self) -> None:
        if len(self._tags) > _FEW_TAGS:
            by_name = defaultdict(list)
            holdings = self._guard.holdings(self._collection).by_party
            for party in self._guard.parties(self._collection):
                async for some in in_slices(
                    [one for holding in holdings.get(party, {}).values() for one in holding.records]
                ):
                    for record_id in filter(tag_of, some):
                        by_name[tags.bare(record_id)].append(record_id)
            self._by_name = by_name


def _is_alike(owner: Owner, new: Owner) -> bool:
    """Two members, or two farms, each have their own record of a name. An upload with no place may be for any farm."""
    return owner.place == new.place if owner.place else owner.maker_id in (None, new.maker_id)
