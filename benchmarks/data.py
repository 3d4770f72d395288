"""What is measured against: FarmCalendar's answers as static files, and a store that knows their farms."""

import json
import uuid
from dataclasses import dataclass
from pathlib import Path

from gatekeeper.commands.demo import shapes
from gatekeeper.core.directory import grants, services, tenants, users
from gatekeeper.core.gateway import open_gateway
from gatekeeper.core.memory.draft import COMMAND_LINE
from gatekeeper.core.registry import routes
from tests.support.gateways import password_hash, settings_for

FARMS, PARCELS_EACH, USERS = 100, 10, 1000  # at scale 1, where each user has one grant and one session
CROWD = 200  # users, who each have a grant of their own on the first farm
CALENDAR = "/api/proxy/farmcalendar/api/v1/"
GIGABYTE = 2**30


def id_of(kind, number):
    return str(uuid.uuid5(uuid.NAMESPACE_OID, f"{kind} {number}"))


def padded(record, size):
    """As JSON of this many bytes, the size of FarmCalendar's own records."""
    bare = json.dumps(record | {"description": ""}, separators=(",", ":"))
    return json.dumps(record | {"description": "x" * max(0, size - len(bare))}, separators=(",", ":"))


def farm(number):
    own = range(number * PARCELS_EACH, (number + 1) * PARCELS_EACH)
    parcels = [shapes.reference("FarmParcels", id_of("parcel", n)) for n in own]
    record = shapes.reference("Farm", id_of("farm", number)) | shapes.SHAPES["Farm"].example
    return padded(record | {"name": f"Farm {number}", "hasAgriParcel": parcels}, 1600)


def parcel(number):
    record = {"@type": "Parcel", "@id": f"urn:farmcalendar:FarmParcel:{id_of('parcel', number)}"}
    record |= shapes.SHAPES["FarmParcels"].example | {"identifier": f"parcel-{number}"}
    return padded(record | {"farm": shapes.reference("Farm", id_of("farm", number // PARCELS_EACH))}, 1000)


def activity(number):
    """One in ten is on the first farm. The others are each on a parcel of their own, as far as there are any."""
    on = (
        number // 10 % PARCELS_EACH
        if number % 10 == 0
        else PARCELS_EACH + number % (FARMS * PARCELS_EACH - PARCELS_EACH)
    )
    record = shapes.reference(shapes.ACTIVITIES, id_of("activity", number)) | shapes.SHAPES[shapes.ACTIVITIES].example
    record |= {"activityType": shapes.reference(shapes.TYPES, id_of("type", 0)), "usesAgriculturalMachinery": []}
    return padded(record | {"hasAgriParcel": shapes.reference("FarmParcels", id_of("parcel", on))}, 589)


def new_activity():
    """What a client posts. The answer is `activity(0)`."""
    return json.dumps({name: value for name, value in json.loads(activity(0)).items() if name != "@id"})


def graph(records):
    return f'{{"@context":["https://w3id.org/ocsm/main-context.jsonld"],"@graph":[{",".join(records)}]}}'


def write_files(root, scale):
    """Below `root`, as nginx serves them."""

    def write(path, text):
        file = Path(root, path, "index.json")
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(text)

    write("small", padded({}, 1024))
    write("api/v1/Farm", graph(map(farm, range(FARMS * scale))))
    write("api/v1/FarmParcels", graph(map(parcel, range(FARMS * PARCELS_EACH * scale))))
    write(f"api/v1/FarmParcels/{id_of('parcel', 0)}", graph([parcel(0)]))
    write(f"api/v1/{shapes.ACTIVITIES}", graph(map(activity, range(1000))))
    write("api/v1/Observations", graph(map(activity, range(85_000))))  # 50 MB
    with Path(root, "large").open("wb") as file:
        file.truncate(GIGABYTE)


@dataclass
class Site:
    store_url: str
    tokens: dict  # of "viewer" (of the first farm), "owner" (the admin of the tenant that has them all) and "admin"
    crowd: dict  # tokens by user id


async def furnish(store_url, upstream_url, scale, sync=True, signing_key="", separate=False):
    def fill(draft):
        crowd = []
        tenant = tenants.create(draft, {"code": "growers", "name": "Growers"})
        tenants.assign_farms(draft, [id_of("farm", n) for n in range(FARMS * scale)], tenant.id)
        viewer, manager = (draft.roles.named(tenant.id, "FC", name) for name in ("Viewer", "Manager"))
        admin = users.create(draft, {"username": "admin", "platform_admin": True}, password_hash())
        owner = users.create(draft, {"username": "owner", "tenant_id": tenant.id, "tenant_admin": True})
        sessions = {user.username: gateway.sessions.begin(draft, user) for user in (owner, admin)}
        for number in range(USERS * scale):
            name = f"user{number}" if number else "viewer"
            user = users.create(
                draft, {"username": name, "email": f"{name}@example.org", "tenant_id": tenant.id}, password_hash()
            )
            in_crowd = 0 < number <= CROWD
            scope = {"scope_type": "farm", "scope_id": id_of("farm", 0 if in_crowd else number % (FARMS * scale))}
            grants.create(draft, {"role_id": (manager if in_crowd else viewer).id, "user_id": user.id, **scope})
            session = gateway.sessions.begin(draft, user)
            sessions.setdefault("viewer", session)
            if in_crowd:
                crowd.append(session)
        for copy in range(scale):
            for endpoint, methods in shapes.routes():
                endpoint = endpoint.replace("v1", f"v{copy + 1}")
                routes.save(draft, routes.Registration(upstream_url, "farmcalendar", endpoint, tuple(methods)))
        services.create(draft, {"code": "FILES", "name": "Files", "proxy_name": "files", "access": "open"})
        routes.save(draft, routes.Registration(upstream_url, "files", "{name}", ("GET",)))
        return sessions, crowd

    settings = settings_for(store_url, tokens={"signing_key": signing_key, "access_minutes": 600, "separate": separate})
    async with open_gateway(settings) as gateway:
        await gateway.ensure_signing_key()
        sessions, crowd = await gateway.state.change(COMMAND_LINE, fill)
        if sync:
            await gateway.catalog.sync.run()
        return Site(
            store_url,
            {name: gateway.sessions.tokens_for(session).access for name, session in sessions.items()},
            {session.user_id: gateway.sessions.tokens_for(session).access for session in crowd},
        )
