"""What people know a record by, as far as its service says so at once. A page never waits long for it."""

import asyncio
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from msgspec import Raw

from gatekeeper.core.auth.short_session import short_session
from gatekeeper.core.concurrency.pacing import RECORDS_AT_ONCE, yield_to_loop
from gatekeeper.core.directory import listing
from gatekeeper.core.errors import Refusal
from gatekeeper.core.farms import envelopes, farmcalendar
from gatekeeper.core.farms.client import CalendarClient
from gatekeeper.core.farms.farmcalendar import Kind, UnreadableError
from gatekeeper.core.gateway import Gateway
from gatekeeper.core.owners.admin.inventory import is_the_record, title_in
from gatekeeper.core.owners.client import AT_ONCE, ServiceClient
from gatekeeper.core.owners.ids import tags
from gatekeeper.core.places import placeable
from gatekeeper.core.places.placeable import Batch, Item
from gatekeeper.core.policies import reading
from gatekeeper.stores.records import User, tag_of

WAIT_SECONDS = 2
MOST_TITLES = 2000  # a search of more records than this goes by their ids alone
_READ_BY_ID = 50  # of one of FarmCalendar's collections. For more, its list is quicker

Titles = dict[str, str]  # by an item's key


async def titles_of(gateway: Gateway, user: User, items: Sequence[Item]) -> Titles:
    """The services are asked in this user's name. What they have not said in time is left out."""
    groups: dict[tuple[str, str], list[Item]] = defaultdict(list)
    for item in filter(_needs_one, items):
        groups[item.service.id, item.collection].append(item)
    titles = Titles()

    async def ask(group: list[Item], authorization: str) -> None:
        with suppress(Refusal, TimeoutError, UnreadableError):
            async with asyncio.timeout(WAIT_SECONDS):
                if not placeable.is_calendar(group[0].service):
                    await _under_policy(gateway, authorization, group, titles)
                elif source := gateway.catalog.source():
                    await _in_calendar(source, group, titles)

    with suppress(Refusal):  # the store may be away
        async with short_session(gateway, user, any(one[0].service.policy for one in groups.values())) as authorization:
            await asyncio.gather(*(ask(group, authorization) for group in groups.values()))
    return titles


async def searched(gateway: Gateway, user: User, batches: list[Batch], text: str) -> tuple[list[Batch], Titles]:
    """What has every word in its collection, name or title, and the titles that were fetched to tell."""
    words, titles, found = listing.words_in(text), Titles(), []
    if not words:
        return batches, titles
    if placeable.count_of(batches) <= MOST_TITLES:
        titles = await titles_of(gateway, user, placeable.items_on(gateway, batches, 0, MOST_TITLES))
    compared = 0
    for batch in batches:
        collection, fitting = batch.sample.collection, []
        prefix = f"{batch.sample.service.id} {collection} "
        for one in list(batch.ids):
            if listing.fits(f"{collection} {tags.bare(one)} {titles.get(prefix + one, '')}", words):
                fitting.append(one)
            if (compared := compared + 1) % RECORDS_AT_ONCE == 0:
                await yield_to_loop()
        found.append(Batch(batch.sample, fitting))
    return found, titles


def _needs_one(item: Item) -> bool:
    if placeable.is_calendar(item.service):
        return True
    policy = reading.offered_for(item.service)
    collection = policy.collections[item.collection]
    is_named = tag_of(item.id) or collection in policy.chosen
    return not is_named and bool(policy.list_of(collection) or policy.read_of(collection))


async def _under_policy(gateway: Gateway, authorization: str, group: list[Item], titles: Titles) -> None:
    service = group[0].service
    policy = reading.offered_for(service)
    collection = policy.collections[group[0].collection]
    records = await ServiceClient(gateway, service, policy, authorization).by_ids(
        collection, [item.id for item in group]
    )
    for item in group:
        record, noted = records.get(item.id), getattr(item.owner, "fingerprint", None)
        if record and is_the_record(gateway.state.view, service, collection, noted, record):
            titles[item.key] = tags.bare(title_in(record))


async def _in_calendar(source: CalendarClient, group: list[Item], titles: Titles) -> None:
    collection = group[0].collection
    if len(group) > _READ_BY_ID:
        keys = {item.id: item.key for item in group}
        async for record, place in source.placed(collection, Kind.LINKED):
            if place.id in keys:
                titles[keys[place.id]] = _calendar_title(record)
        return
    for start in range(0, len(group), AT_ONCE):
        some = group[start : start + AT_ONCE]
        found = await asyncio.gather(*(source.record(collection, item.id) for item in some), return_exceptions=True)
        for item, raw in zip(some, found, strict=True):
            if isinstance(raw, Raw):
                titles[item.key] = _calendar_title(envelopes.parse(raw))


def _calendar_title(record: dict[str, Any]) -> str:
    """One that was given a parcel in FarmCalendar's own pages may be out of this user's sight."""
    has_parcel = any(farmcalendar.ids_held(record, name) for name in farmcalendar.PARCEL_FIELDS)
    return "" if has_parcel else farmcalendar.name_of(record)[:200].encode(errors="replace").decode()
