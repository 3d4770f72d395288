"""Random requests, each compared with what the model expects."""

import copy
import gzip
import json
import re
from functools import partial
from operator import itemgetter

from gatekeeper.commands.demo.shapes import ALL_SHAPES as SHAPES
from gatekeeper.commands.demo.shapes import LIST_FIELDS, NESTED, reference
from tests.support.http import Client, multipart
from tests.support.world import id_of
from tests.wall.model import ASSETS, FARMS, PARCELS, SHARED, Write
from tests.wall.stage import LINKED, place_field, secret_field

ACTIONS = {"POST": "add", "PUT": "edit", "PATCH": "edit", "DELETE": "delete"}
SUCCESS = {"POST": 201, "PUT": 200, "PATCH": 200, "DELETE": 204}
JSON_FORMATS = [("", {}), ("?format=json", {}), ("", {"Accept": "application/json"})]
OTHER_FORMATS = [
    ("?format=api", {}),
    ("?format=json&f%6Frmat=api", {}),
    ("", {"Accept": "text/html"}),
    ("", {"Accept-Encoding": "gzip"}),
    ("", {"If-None-Match": "*"}),
]
COLLECTIONS = [*[FARMS] * 5, *[PARCELS] * 6, *SHARED * 2, *LINKED, *NESTED]


def blank(value):
    return {name: inner if name == "@type" else "" for name, inner in value.items()} if isinstance(value, dict) else ""


class Traffic:
    def __init__(self, stage):
        self.stage = stage
        self.model = stage.model
        self.pick, self.chance = stage.pick, stage.chance

    def caller(self, action):
        """Mostly someone who gets past the first check."""
        users = self.model.users
        passing = [i for i, user in users.items() if user.kind != "platform_admin" and self.model.passes(i, action)]
        return self.stage.pick_user(passing if passing and self.chance(0.85) else users)

    def aim(self, user, action, collection):
        """Mostly a record in the user's scope, so that a request often has just one thing wrong with it."""
        ids = self.stage.ids(collection)
        within = [i for i in ids if self.model.may(user, action, i)]
        near = [i for i in ids if self.model.tenant_of(i) in self.model.tenants_of(user)]
        return self.pick(self.pick([within] * 4 + [near, ids]) or ids)

    def spell_id(self, record_id):
        return self.pick([record_id, record_id, record_id.upper(), record_id.replace("-", "")])

    def spell_reference(self, collection, record_id, in_json):
        if record_id is None:
            return self.pick([None, ""]) if in_json else ""
        text = self.pick(
            [
                reference(collection, record_id)["@id"],
                self.spell_id(record_id),
                f"urn:farmcalendar:Fertilizer:{self.spell_id(record_id)}",
                f"{self.pick(self.stage.ids(collection))}:{{{record_id}}}",
            ]
        )
        return {"@type": "Thing", "@id": text} if in_json and self.chance(0.5) else text

    def path(self, collection, record_id, parent):
        above = f"CompostOperations/{self.spell_id(parent)}/" if parent else ""
        return f"{above}{collection}/" + (f"{self.spell_id(record_id)}/" if record_id else "")

    def compost_parent(self, record_id):
        parent = self.stage.records.rows[record_id][1].get("isPartOfActivity")
        return parent if self.stage.records.has("CompostOperations", parent) else None

    async def send(self, user, method, path, write=None, **options):
        """In a random format. Whatever the answer is, it may hold no secret of a record out of scope."""
        is_root = self.model.users[user].kind == "platform_admin"
        query, headers = self.pick(JSON_FORMATS if is_root else JSON_FORMATS + OTHER_FORMATS)
        options["headers"] = headers | options.get("headers", {})
        answer = await self.stage.clients[user].request(method, path + query, **options)
        if answer.headers.get("Content-Encoding") == "gzip":
            answer.body = gzip.decompress(answer.body)
        self.stage.note(f"{self.model.users[user].name}: {method} {path}{query} {options} -> {answer.status}")
        self.stage.follow(user, write)
        shown = set(re.findall(r"secret-\d+-x", answer.text))
        for record_id, (collection, fields) in self.stage.records.rows.items():
            if fields[secret_field(collection)] in shown:
                is_seen = self.model.may(user, "view", record_id) or self.model.borrows(user, record_id)
                assert self.model.passes(user, "view") and is_seen, answer.text
        return answer

    def refusal(self, user, action):
        """The status with which the user is stopped before any record is looked at, if they are."""
        if self.model.is_locked_out(user):
            return 401
        return None if self.model.passes(user, action) else 403

    # Reading

    async def read(self):
        user, collection = self.caller("view"), self.pick(COLLECTIONS)
        if self.chance(0.3):
            parent = self.aim(user, "view", "CompostOperations") if collection in NESTED and self.chance(0.5) else None
            await self.read_list(user, collection, parent)
        elif self.chance(0.1):
            answer = await self.send(user, *self.pick([("OPTIONS", f"{collection}/"), ("GET", "schema/")]))
            assert answer.status == (self.refusal(user, "view") or 200), answer.text
        else:
            await self.read_record(user, collection, self.pick([*self.stage.ids(collection), self.stage.new_id()]))

    async def read_list(self, user, collection, parent=None):
        answer = await self.send(user, "GET", self.path(collection, None, parent))
        assert answer.status == (self.refusal(user, "view") or 200), answer.text
        if answer.status == 200:
            ids = [i for i in self.stage.ids(collection) if parent in (None, self.compost_parent(i))]
            expected = [self.as_seen(user, collection, i) for i in ids if self.model.sees(user, i)]
            is_ordered = collection in (FARMS, PARCELS, *SHARED, *ASSETS)  # activities all start at one instant
            arranged = list if is_ordered else partial(sorted, key=itemgetter("@id"))
            assert arranged(answer.records) == arranged(expected)

    async def read_record(self, user, collection, record_id):
        method = self.pick(["GET", "GET", "GET", "HEAD", "OPTIONS"])
        nested = collection in NESTED and record_id in self.model.records and self.chance(0.7)
        path = self.path(collection, record_id, self.compost_parent(record_id) if nested else None)
        answer = await self.send(user, method, path)
        assert answer.status == (self.refusal(user, "view") or (200 if self.model.sees(user, record_id) else 404))
        if answer.status == 200 and method == "GET":
            assert answer.records == [self.as_seen(user, collection, record_id)]

    async def read_audience(self):
        """The list of who can see a farm or parcel, as the platform admin gets it."""
        model, view = self.model, self.stage.running.view
        known = [one for one in (*view.farms, *view.parcels) if one.id in model.records and not one.gone]
        if place := self.pick(sorted(known, key=lambda one: one.id)):
            client = Client(self.stage.running.url, self.stage.clients[self.stage.root].token)
            answer = await client.get(f"/api/admin/access/?scope={place.kind}:{place.id}")
            users = [user for user in model.users if not model.is_locked_out(user)]
            may = {user: {a for a in ("view", *ACTIONS.values()) if model.may(user, a, place.id)} for user in users}
            expected = {user: sorted(actions) for user, actions in may.items() if actions}
            assert {row["user_id"]: row["actions"] for row in answer.json["results"]} == expected, (place.id, expected)

    def as_seen(self, user, collection, record_id):
        record = self.stage.records.show(collection, record_id)
        if own := self.model.outline(user, record_id):
            parcels = [parcel for parcel in record["hasAgriParcel"] if id_of(parcel) in own]
            kept = {name: record[name] for name in ("@id", "@type", "name")} | {"hasAgriParcel": parcels}
            return {name: blank(value) for name, value in record.items()} | kept
        return record | {"hasCost": "", "isPricePer": ""} if self.model.borrows(user, record_id) else record

    # Writing

    async def write(self):
        method = self.pick(["POST", "POST", "POST", "PUT", "PATCH", "PATCH", "PATCH", "DELETE"])
        user, write = self.caller(ACTIONS[method]), Write(ACTIONS[method], self.pick(COLLECTIONS))
        if method != "POST":
            write.target = self.aim(user, write.action, write.collection)
            if write.target is None:
                return
        if write.collection in NESTED and self.chance(0.6):
            parent = self.compost_parent(write.target) if write.target else self.aim(user, "view", "CompostOperations")
            write.parent = parent
        if method == "POST" and write.collection == PARCELS and not self.stage.ids(FARMS):
            return
        await self.check_write(user, method, write, {} if method == "DELETE" else self.body(user, write))

    async def change_named(self):
        """Records that others depend on, by someone who may change the record itself."""
        model = self.model
        for action, method in (("edit", "PATCH"), ("delete", "DELETE"), ("delete", "DELETE")):
            user = self.caller(action)
            named = [i for i in self.stage.ids(*SHARED, "FarmCrops") if model.naming(i) and model.may(user, action, i)]
            if target := self.pick(named):
                write = Write(action, model.records[target].collection, target)
                await self.check_write(user, method, write, self.body(user, write) if action == "edit" else {})

    async def write_across(self):
        """A guest moves a record to, or names one of, any tenant in which they may."""
        model = self.model
        user = self.stage.pick_user(user for user in model.users if model.hosts(user) and model.passes(user, "edit"))
        for collection in (PARCELS, "CropGrowthStageObservations", "FertilizationOperations") if user else ():
            if target := self.aim(user, "edit", collection):
                write = Write("edit", collection, target)
                await self.check_write(user, "PATCH", write, self.body(user, write))

    async def add_with_no_parcel(self):
        """And then someone tries to change it."""
        user, write = self.caller("add"), Write("add", self.pick([*SHARED, "FarmCrops", "CropProtectionOperations"]))
        options, view = {"json": self.stage.bare_fields(write.collection)}, self.stage.running.view
        place = self.aim(user, "add", self.pick([FARMS, PARCELS]))
        if (known := view.farms.get(place) or view.parcels.get(place)) and self.chance(0.5):
            write.header, options["headers"] = place, {"X-Gatekeeper-Place": f"{known.kind}:{place}"}
        await self.check_write(user, "POST", write, options)
        if target := self.pick([i for i in self.stage.ids(write.collection) if i in self.model.made]):
            options = {"json": self.stage.bare_fields(write.collection)}
            await self.check_write(self.caller("edit"), "PATCH", Write("edit", write.collection, target), options)

    async def move_parcel(self):
        """As the platform admin, to any farm."""
        if parcel := self.pick(self.stage.ids(PARCELS)):
            write = Write("edit", PARCELS, parcel, place=self.pick(self.stage.ids(FARMS)))
            await self.check_write(self.stage.root, "PATCH", write, {"json": {"farm": write.place}})

    async def delete_place(self):
        collection = self.pick([FARMS, PARCELS, PARCELS])
        if place := self.pick(self.stage.ids(collection)):
            await self.check_write(self.stage.root, "DELETE", Write("delete", collection, place), {})

    def body(self, user, write):
        """Options for a request, with a random body. `write` is told what it says."""
        shape, encoding = SHAPES[write.collection], self.pick(["json", "json", "form", "multipart"])
        in_json, whole = encoding == "json", write.target and self.chance(0.4)
        stored = self.stage.records.show(write.collection, write.target) if whole else {}
        fields = dict(stored) if in_json else {}
        fields["@id"] = self.pick(["", self.pick(self.model.records)])
        fields |= {next(iter(shape.example)): "a name", secret_field(write.collection): self.stage.new_name("secret")}
        for name, target in shape.references.items():
            is_place = name == place_field(write.collection)
            if whole and self.chance(0.75):
                value = stored[name] or []
                ids = [id_of(one) for one in (value if isinstance(value, list) else [value])]
            elif self.chance(0.8 if is_place else 0.35) or (name == "farm" and not write.target):
                count = self.pick([0, 1, 2] if name in LIST_FIELDS else [1] if name == "farm" else [0, 1, 1, 1, 1])
                ids = [self.aim(user, write.action if is_place else "view", target) for _ in range(count)]
                ids = [one for one in ids if one]
            else:
                continue
            if is_place:
                write.place = next(iter(ids), None)
            else:
                write.refers_to[name] = set(ids)
            spelled = [self.spell_reference(target, one, in_json) for one in ids]
            if name in LIST_FIELDS:
                fields[name] = spelled
            else:
                fields[name] = spelled[0] if ids else self.spell_reference(target, None, in_json)
        if self.chance(0.4):
            write.status = self.pick([0, 1, 2, 2])
            fields["status"] = self.pick([write.status, str(write.status)]) if in_json else str(write.status)
        for name, (_, listed) in shape.lists.items():  # read-only, so they change nothing
            fields[name] = [reference(listed[0], one)["@id"] for one in self.stage.ids(listed[0])[:3]]
        return self.encode(fields, encoding)

    def encode(self, fields, encoding):
        if encoding == "json":
            text = json.dumps(fields)
            if self.chance(0.2):
                text = text.replace('"hasAgri', '"h\\u0061sAgri').replace('"operatedOn', '"\\u006fperatedOn')
            return {"body": text, "headers": {"Content-Type": "application/json" + self.pick(["", "; charset=utf-8"])}}
        pairs = [(name, one) for name, v in fields.items() for one in (v if isinstance(v, list) else [v])]
        return {"form": pairs} if encoding == "form" else multipart(pairs)

    async def check_write(self, user, method, write, options):
        if self.model.may_refuse(write) and self.model.users[user].kind != "platform_admin":
            return
        expected = self.refusal(user, write.action) or (SUCCESS[method] if self.model.allows(user, write) else 403)
        before, received = copy.deepcopy(self.stage.records.rows), self.stage.calendar.received
        received.clear()
        answer = await self.send(
            user, method, self.path(write.collection, write.target, write.parent), write, **options
        )
        assert answer.status == expected, (write, answer.text)
        writes = [request.method for request in received if request.method != "GET"]
        if expected != SUCCESS[method]:
            assert (writes, self.stage.records.rows) == ([], before)
            return
        assert writes == [method]
        if method != "DELETE":
            [record] = answer.records
            whole = self.stage.records.show(write.collection, id_of(record))
            if self.model.passes(user, "view") and self.model.may(user, "view", id_of(record)):
                assert record == whole
            else:
                assert record == {"@id": whole["@id"], "@type": whole["@type"]}
            await self.read_record(self.caller("view"), write.collection, id_of(record))
