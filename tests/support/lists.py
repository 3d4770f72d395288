"""Fills the sample calendar's lists, and tells how the gateway asked for them."""

import itertools
from datetime import UTC, datetime, timedelta
from urllib.parse import urlsplit

from gatekeeper.commands.demo import shapes
from tests.support import meddling
from tests.support.world import id_of

ACTIVITIES = f"{shapes.ACTIVITIES}/"
_numbers = itertools.count()


def start_of(collection):
    """A time that no other record has, in no order, and with or without a fraction of a second."""
    moment = datetime(2026, 1, 1, tzinfo=UTC) + timedelta(seconds=next(_numbers) * 7919 % 100_003 / 2)
    text = moment.isoformat().replace("+00:00", "Z")
    return {name: text for name in shapes.START_FIELDS if name in shapes.SHAPES[collection].example}


def add(world, collection, parcel_id, **fields):
    placed = {shapes.SHAPES[collection].parcel_field: parcel_id}
    return world.records.add(collection, **placed | start_of(collection) | fields)


def add_parcel(world, farm_id):
    return world.records.add("FarmParcels", identifier=f"parcel-{next(_numbers)}", farm=farm_id)


def took_whole(world, path):
    """Whether the calendar was asked for this list with none of the gateway's filters."""
    asked = meddling.asked(world, urlsplit(path).path)
    return any(not one.uri.rpartition("=")[0].endswith(("parcel", "farm")) or one.uri[-1] == "=" for one in asked)


def on(world, *parcels):
    """The ids of the activities on these parcels, in the calendar's order."""
    ids = {world.ids[name] for name in parcels}
    return [one for one in world.records.ids(shapes.ACTIVITIES) if world.records.rows[one][1].get("parcel") in ids]


async def listed(client, path=ACTIVITIES):
    answer = await client.get(path)
    return list(map(id_of, answer.records)) if answer.status == 200 else answer.status
