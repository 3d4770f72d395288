"""Two tenants behind one gateway, in front of the sample calendar.

`olives` has farms A (parcels a1, a2) and B (b1). `bees` has farm C (c1). An editor has all four actions.
Neither keeps its farms apart until `keep_farms_apart` is called.
"""

from gatekeeper.commands.demo import shapes
from gatekeeper.commands.demo.calendar import SampleCalendar
from tests.support import http
from tests.support.gateways import Running

CALENDAR = "/api/proxy/farmcalendar/api/v1/"
FARMS = {"A": ("a1", "a2"), "B": ("b1",), "C": ("c1",)}

USERS = {
    "admin": {"platform_admin": True},
    "olives_admin": {"tenant": "olives", "tenant_admin": True},
    "bees_admin": {"tenant": "bees", "tenant_admin": True},
    "viewer": {"tenant": "olives"},  # of A
    "crewman": {"tenant": "olives", "groups": ["crew"]},  # whose group views A
    "editor": {"tenant": "olives"},  # of A
    "mixed": {"tenant": "olives"},  # views A, edits B
    "plot": {"tenant": "olives"},  # edits a1
    "reader": {"tenant": "olives", "read_only": True},
    "nobody": {"tenant": "olives"},  # with no grant
    "loner": {},  # with no tenant
}


class World(Running):
    """`ids` holds the farms and parcels by name, and `records` is the calendar's data, to change behind its back."""

    @classmethod
    async def build(cls, running, cleanup):
        world = cls.__new__(cls)
        vars(world).update(vars(running))
        keys = world.gateway.keys
        world.calendar = SampleCalendar(keys.for_services, keys.algorithm)
        world.calendar_url = http.serve(world.calendar, cleanup)
        records = world.records = world.calendar.records
        ids = world.ids = {}
        for farm, parcels in FARMS.items():
            ids[farm] = records.add("Farm", name=farm)
            ids.update({parcel: records.add("FarmParcels", identifier=parcel, farm=ids[farm]) for parcel in parcels})
        on_a = {"service": "FC", "scope": f"farm:{ids['A']}"}
        await world.apply(
            tenants=[
                {"code": "olives", "name": "Olive growers", "farms": [ids["A"], ids["B"]], "farms_apart": False},
                {"code": "bees", "name": "Beekeepers", "farms": [ids["C"]], "farms_apart": False},
            ],
            groups=[{"tenant": "olives", "name": "crew"}],
            users=[{"username": name, "email": f"{name}@example.org", **fields} for name, fields in USERS.items()],
            grants=[
                {"user": "viewer", "role": "Viewer", **on_a},
                {"group": "crew", "role": "Viewer", **on_a},
                {"user": "editor", "role": "Manager", **on_a},
                {"user": "mixed", "role": "Viewer", **on_a},
                {"user": "mixed", "role": "Manager", "service": "FC", "scope": f"farm:{ids['B']}"},
                {"user": "plot", "role": "Manager", "service": "FC", "scope": f"parcel:{ids['a1']}"},
            ],
        )
        await world.register(world.calendar_url, "farmcalendar", shapes.routes())
        await world.gateway.catalog.sync.run()
        world.calendar.received.clear()
        return world

    def as_(self, name):
        """A client of this user whose paths begin at the calendar's collections."""
        return self.client(name, CALENDAR)

    def keep_farms_apart(self, *codes):
        return self.apply(tenants=[{"code": code, "farms_apart": True} for code in codes or ("olives", "bees")])

    def tenant_id(self, code):
        return self.view.tenants.named(code).id

    def ref(self, name):
        """A reference to a farm or parcel, as FarmCalendar writes it."""
        return shapes.reference("Farm" if name in FARMS else "FarmParcels", self.ids[name])

    def plant(self, collection, parcel, **fields):
        """Add a record on a parcel inside the calendar, and return its id."""
        return self.records.add(collection, **{shapes.ALL_SHAPES[collection].parcel_field: self.ids[parcel]}, **fields)

    @property
    def writes(self):
        """The requests that reached the calendar and could have changed it."""
        return [request for request in self.calendar.received if request.method not in ("GET", "HEAD", "OPTIONS")]


def id_of(record):
    return record["@id"].rpartition(":")[2]
