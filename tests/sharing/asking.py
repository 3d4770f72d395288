"""What these tests ask of a gateway."""

LAST_DAY = "2999-01-01"


def scope(world, name):
    return f"{'farm' if name.isupper() else 'parcel'}:{world.ids[name]}"


def grant(world, user, place, **fields):
    """An apply file's entry for a Manager who may share."""
    where = {"tenant": "olives", "scope": scope(world, place)}
    return {"user": user, "service": "FC", "role": "Manager", "may_share": True, **where, **fields}


async def share(world, by, to, place, **fields):
    body = {"email": f"{to}@example.org", "scope": scope(world, place), "expires_at": LAST_DAY} | fields
    return await (await world.client(by)).post("/api/me/shares/", body)


async def about(world, asker, what, place, at=None):
    """The answer of /api/me/readers/ or /api/me/viewers/."""
    return await (await (at or world).client(asker)).get(f"/api/me/{what}/?scope={scope(world, place)}")


async def readers(world, asker, place, at=None):
    """Each as the reader and the service, with "?" if it is not certain and " key" for an API key."""
    rows = (await about(world, asker, "readers", place, at)).json["results"]
    return {
        f"{row['username'] or row['reader']} {row['service']}{' key' * row['api_key']}{'?' * (not row['certain'])}"
        for row in rows
    }
