"""A gateway, the sample calendar and the model, and random changes that are made to all of them alike."""

import uuid

from gatekeeper.commands.demo import shapes
from gatekeeper.commands.demo.calendar import SampleCalendar
from gatekeeper.commands.demo.shapes import ALL_SHAPES as SHAPES
from gatekeeper.core.directory import grants, groups, guests, roles, services, shares, tenants, users
from gatekeeper.core.memory.draft import Actor
from tests.support import gateways, http
from tests.support.clock import stopped_clock
from tests.support.world import CALENDAR
from tests.wall.model import ACTIONS, FARMS, NOBODY, PARCELS, SHARED, Grant, Guest, Model, Record, Role, Share, User

DEFAULT_CODE = "default"
KINDS = ("platform_admin", "tenant_admin", "read_only")
LINKED = [name for name, shape in SHAPES.items() if shape.parcel_field]
REFERRED_TO = ["CompostOperations", "Observations", "FarmCrops", "AgriculturalMachines"]


def secret_field(collection):
    """Each record holds a word of its own there, by which a leak is known in any format."""
    return "details" if SHAPES[collection].is_activity else "description"


def place_field(collection):
    return "farm" if collection == PARCELS else SHAPES[collection].parcel_field


class Stage:
    def __init__(self, random, note):
        self.random = random
        self.note = note
        self.model = Model()
        self.clients = {}
        self.names = 0
        self.watched = None  # the user whom the next change and the next requests are most likely to concern

    async def open(self, cleanup, store_url, with_default_tenant, tenant_count):
        catalog = {"default_tenant": DEFAULT_CODE.upper() if with_default_tenant else ""}
        self.running = await cleanup.enter_async_context(gateways.running(store_url, catalog=catalog))
        self.clock = cleanup.enter_context(stopped_clock())
        self.change = self.running.change
        self.calendar = SampleCalendar(self.running.gateway.keys.for_services)
        self.records = self.calendar.records
        first = await self.add_tenant(DEFAULT_CODE)
        self.model.default_tenant = first if with_default_tenant else None
        for _ in range(tenant_count - 1):
            await self.add_tenant()
        for collection in [FARMS] * 5 + [PARCELS] * 10 + [*SHARED * 3, *REFERRED_TO * 3, *LINKED]:
            self.plant(collection)
        await self.running.register(http.serve(self.calendar, cleanup), "farmcalendar", shapes.routes(later=True))
        await self.sync()
        for farm in self.ids(FARMS)[1:]:
            await self.assign(farm, self.pick(self.model.tenants))
        for record in self.ids(*SHARED, *LINKED):
            if not self.model.records[record].place and self.chance(0.7):
                await self.assign(record, self.pick(self.model.tenants))
        self.root = await self.add_user(None, "platform_admin")
        for kind in ("tenant_admin", "read_only", *["plain"] * 4):
            await self.add_user(self.pick(self.model.tenants), kind)
        for _ in range(4):
            await self.add_guest()
        for _ in range(16):
            await self.grant()
        for _ in range(4):
            await self.share()

    def pick(self, choices):
        choices = list(choices)
        return self.random.choice(choices) if choices else None

    def chance(self, probability):
        return self.random.random() < probability

    def pick_user(self, user_ids):
        user_ids = list(user_ids)
        return self.watched if self.watched in user_ids and self.chance(0.5) else self.pick(user_ids)

    def pick_grant(self):
        user, grants = self.model.users[self.watched], self.model.grants
        behind = [one.grant for one in self.model.shares.values() if one.holder == self.watched and one.grant in grants]
        return self.pick([i for i in grants if grants[i].holder in (self.watched, *user.groups)] + behind or grants)

    def new_name(self, prefix):
        self.names += 1
        return f"{prefix}-{self.names}-x"

    def new_id(self):
        return str(uuid.UUID(int=self.random.getrandbits(128), version=4))

    def ids(self, *collections):
        return [record_id for collection in collections for record_id in self.records.ids(collection)]

    def bare_fields(self, collection):
        return {next(iter(SHAPES[collection].example)): "a name", secret_field(collection): self.new_name("secret")}

    def follow(self, writer=None, write=None):
        """Tell the model what the calendar holds."""
        now = {}
        for record_id, (collection, fields) in self.records.rows.items():
            now[record_id] = record = Record(record_id, collection, fields.get("parcel") or fields.get("farm"))
            record.status = fields.get("status")
            for name in SHAPES[collection].references.keys() - {place_field(collection)}:
                value = fields.get(name) or []
                record.refers_to[name] = set(value) if isinstance(value, list) else {value}
        self.model.follow(now, writer, write)

    # Inside the calendar, behind the gateway's back

    def plant(self, collection):
        fields = {secret_field(collection): self.new_name("secret")}
        for name, target in SHAPES[collection].references.items():
            if collection == PARCELS or self.chance(0.85 if target == PARCELS else 0.4):
                fields[name] = self.pick(self.ids(target))
        self.note(f"planted in {collection}: {self.records.add(collection, self.new_id(), **fields)} {fields}")
        self.follow()

    async def plant_unseen(self):
        """With no sync: the gateway has to look up what is new."""
        for collection in [FARMS] * self.chance(0.3) + [PARCELS] * bool(self.ids(FARMS)) + [self.pick(LINKED)]:
            self.plant(collection)
        if self.records.rows[next(reversed(self.records.rows))][1].keys() & {"usesFertilizer", "usesPesticide"}:
            await self.sync()  # from which on lists of materials have what it names

    async def move_inside(self):
        if parcel := self.pick(self.ids(PARCELS)):
            self.records.save(PARCELS, {"farm": self.pick(self.ids(FARMS))}, parcel)
            self.note(f"moved inside the calendar: {parcel} {self.records.rows[parcel]}")
            self.follow()
            await self.sync()

    async def sync(self):
        await self.running.gateway.catalog.sync.run()

    async def close_doubts(self):
        """As when their time has come."""
        for doubt in self.running.view.doubts:
            if not doubt.since:
                await self.running.gateway.catalog.doubts.close(doubt)

    async def adopt(self):
        """A farm that has lost its owner goes to the default tenant at the next sync."""
        if self.model.default_tenant:
            await self.sync()

    # In the directory

    async def add_tenant(self, code=None):
        code = code or self.new_name("tenant")
        tenant = (await self.change(tenants.create, {"code": code, "name": code})).id
        await self.keep_apart(tenant, self.chance(0.6))
        self.model.tenants[tenant] = True
        self.model.every_tenant.add(tenant)
        group = await self.change(groups.create, {"tenant_id": tenant, "name": "crew"})
        self.model.groups[group.id] = tenant
        self.note(f"{code} is {tenant}, with the group {group.id}")
        return tenant

    async def keep_apart(self, tenant, is_on):
        await self.change(tenants.update, tenant, {"farms_apart": is_on})
        self.model.apart = self.model.apart | {tenant} if is_on else self.model.apart - {tenant}
        self.note(f"farms are apart in {self.model.apart}")

    async def switch_farms_apart(self):
        tenant = self.pick(self.model.tenants)
        await self.keep_apart(tenant, tenant not in self.model.apart)

    async def switch_tenant(self):
        """One that is disabled is enabled again, so that most users can act most of the time."""
        disabled = [tenant for tenant, active in self.model.tenants.items() if not active]
        tenant = self.pick(disabled or self.model.tenants)
        self.model.tenants[tenant] = bool(disabled)
        await self.change(tenants.update, tenant, {"active": bool(disabled)})
        self.note(f"active tenants: {self.model.tenants}")

    async def delete_tenant(self):
        model = self.model
        if tenant := self.pick(list(model.tenants)[1:]):
            await self.change(tenants.delete, tenant)
            del model.tenants[tenant]
            model.apart.discard(tenant)
            for user_id, user in list(model.users.items()):
                if user.tenant == tenant and user.kind == "platform_admin":
                    user.tenant, user.groups = None, ()
                elif user.tenant == tenant:
                    del model.users[user_id]
            model.guests = {(t, u): g for (t, u), g in model.guests.items() if t != tenant and u in model.users}
            model.groups = {group: its for group, its in model.groups.items() if its != tenant}
            model.roles = {role_id: role for role_id, role in model.roles.items() if role.tenant != tenant}
            self.forget_grants()
            self.note(f"deleted the tenant {tenant}")
            await self.adopt()

    async def limit_service(self):
        some = tuple(tenant for tenant in self.model.tenants if self.chance(0.7))
        self.model.offered_to = some if self.model.offered_to is None else None
        await self.change(services.update, "FC", {"tenant_ids": self.model.offered_to})
        self.note(f"offered to {self.model.offered_to}")

    async def switch_materials(self):
        self.model.private_materials = not self.model.private_materials
        await self.change(services.update, "FC", {"private_materials": self.model.private_materials})
        self.note(f"private materials: {self.model.private_materials}")

    async def add_user(self, tenant, kind):
        name = self.new_name("user")
        user_id = (await self.change(users.create, {"username": name, "email": f"{name}@example.org"})).id
        self.model.users[user_id] = User(name)
        self.clients[user_id] = await self.running.client(name, CALENDAR)
        await self.place_user(user_id, tenant, kind)
        return user_id

    async def place_user(self, user_id, tenant, kind):
        user = self.model.users[user_id]
        user.tenant, user.kind = tenant, "plain" if kind == "tenant_admin" and not tenant else kind
        user.groups = tuple(group for group, its in self.model.groups.items() if its == tenant and self.chance(0.5))
        flags = {flag: flag == user.kind for flag in KINDS}
        await self.change(users.update, user_id, {"tenant_id": tenant, "group_ids": user.groups, **flags})
        if user.exposed and not self.model.is_locked_out(user_id):  # leaving their admin's hands ends their sessions
            self.clients[user_id] = await self.running.client(user.name, CALENDAR)
        guest = self.model.forget_guest(tenant, user_id)
        for grant in (self.model.grants | self.model.shares).values() if guest and guest.ends is not None else ():
            if (self.model.roles[grant.role].tenant, grant.holder) == (tenant, user_id):
                grant.ends = guest.ends if grant.ends is None else min(grant.ends, guest.ends)
        self.note(f"{user_id} is {user}")

    async def change_user(self):
        user_id = self.pick_user(user_id for user_id in self.model.users if user_id != self.root)
        tenant = self.pick([*self.model.tenants, *self.model.tenants, None])
        kind = self.pick([*KINDS, *["plain"] * 5])
        if user_id is None or self.chance(0.15):
            await self.add_user(self.pick(t for t, active in self.model.tenants.items() if active), kind)
        else:
            await self.place_user(user_id, tenant if self.chance(0.6) else self.model.users[user_id].tenant, kind)

    # Guests

    def guest_id(self, tenant, user_id):
        [guest] = [guest for guest in self.running.view.guests.where(user_id=user_id) if guest.tenant_id == tenant]
        return guest.id

    def pick_guest(self, keys):
        keys = list(keys)
        return self.pick([key for key in keys if key[1] == self.watched] or keys)

    def forget_grants_in(self, tenant, user_id):
        model = self.model
        model.grants, model.shares = (
            {i: g for i, g in held.items() if (model.roles[g.role].tenant, g.holder) != (tenant, user_id)}
            for held in (model.grants, model.shares)
        )

    async def add_guest(self):
        model = self.model
        user_id = self.pick_user(user_id for user_id in model.users if user_id != self.root)
        if user_id is None or self.chance(0.2):
            user_id = await self.add_user(None, "plain")
        user = model.users[user_id]
        if host := self.pick(t for t in model.tenants if t != user.tenant and (t, user_id) not in model.guests):
            await self.change(guests.create, {"tenant_id": host, "user_id": user_id})
            model.guests[host, user_id] = Guest(waiting=user.exposed)
            self.forget_grants_in(host, user_id)
            self.note(f"{user_id} is a guest of {host}")
            await self.grant(user_id, host)

    async def remove_guest(self):
        if key := self.pick_guest(self.model.guests):
            await self.change(guests.delete, self.guest_id(*key))
            self.model.forget_guest(*key)
            self.forget_grants_in(*key)
            self.note(f"no longer a guest: {key}")

    async def take_over(self):
        """A tenant admin sets a guest's password or email, and from then on sends the guest's requests."""
        model = self.model
        managed = {i: user for i, user in model.users.items() if user.tenant and user.kind != "platform_admin"}
        key = self.pick_guest(key for key in model.guests if key[1] in managed and not model.is_locked_out(key[1]))
        if key is None:
            return
        user_id, user = key[1], managed[key[1]]
        fields = {"username": self.new_name("boss"), "tenant_id": user.tenant, "tenant_admin": True}
        boss = await self.change(users.create, fields)
        step = self.pick([(users.set_password, "a hash"), (users.update, {"email": f"{boss.username}@example.org"})])
        await self.running.gateway.state.change(Actor(boss.username, boss.id), step[0], user_id, step[1])
        await self.change(users.delete, boss.id)
        self.clients[user_id] = await self.running.client(user.name, CALENDAR)
        user.exposed = user.in_doubt = True
        for (_, its_user), guest in model.guests.items():
            guest.waiting |= its_user == user_id
        self.note(f"{user_id} was taken over")

    async def confirm_guest(self):
        waiting = (key for key, guest in self.model.guests.items() if guest.waiting)
        if key := self.pick_guest(key for key in waiting if not self.model.is_locked_out(key[1])):
            await self.change(guests.confirm, self.guest_id(*key))
            user = self.model.users[key[1]]
            self.model.guests[key].waiting = user.in_doubt = False
            self.clients[key[1]] = await self.running.client(user.name, CALENDAR)  # their sessions have ended
            self.note(f"confirmed {key}")

    # Ends

    async def set_end(self):
        model = self.model
        end = self.pick([None, model.now, *[model.now + 1] * 3, model.now + 2])
        fields, kind = {"expires_at": self.clock.at(end)}, self.pick(["grant", "grant", "guest", "user"])
        if kind == "grant" and (key := self.pick_grant()):
            await self.change(grants.update, key, fields)
            model.grants[key].ends = end
        elif kind == "guest" and (key := self.pick_guest(model.guests)):
            await self.change(guests.update, self.guest_id(*key), fields)
            model.guests[key].ends = end
        elif key := self.pick_user(user_id for user_id in model.users if user_id != self.root):
            await self.end_user(key, end)
        self.note(f"{key} ends at {end}")

    async def end_user(self, user_id, end):
        user, is_active = self.model.users[user_id], self.model.tenants.get(self.model.users[user_id].tenant, True)
        if is_active:  # or they could get no new session
            await self.change(users.update, user_id, {"expires_at": self.clock.at(end)})
            user.ends = end
            if not self.model.has_ended(user):
                self.clients[user_id] = await self.running.client(user.name, CALENDAR)

    async def pass_time(self):
        """With no write to the store. Users who had ended come back first, so that most can act most of the time."""
        for user_id in [user_id for user_id, user in self.model.users.items() if self.model.has_ended(user)]:
            await self.end_user(user_id, None)
        self.model.now = self.clock.hours = self.model.now + 1
        self.note(f"it is {self.model.now} now")

    # Grants

    def some_actions(self):
        return tuple(action for action in ACTIONS if self.chance(0.65)) or (self.pick(ACTIONS),)

    async def grant(self, user_id=None, tenant=None):
        model = self.model
        user_id = user_id or self.pick_user(user_id for user_id in model.users if model.tenants_of(user_id))
        if user_id is None:
            return
        tenant = tenant or self.pick(model.tenants_of(user_id))
        role = Role(tenant, "FC" if self.chance(0.9) else "IRM", self.some_actions())
        name = self.pick(["Manager", "Admin", "Viewer"]) + self.new_name("")
        fields = {"tenant_id": tenant, "service_id": role.service, "name": name, "actions": role.actions}
        role_id = (await self.change(roles.create, fields)).id
        model.roles[role_id] = role
        group = self.pick(group for group, its in model.groups.items() if its == tenant and self.chance(0.3))
        scope_type, collection = self.pick([("tenant", None), *[("farm", FARMS)] * 3, *[("parcel", PARCELS)] * 4])
        scope = collection and self.pick(i for i in self.ids(collection) if model.tenant_of(i) == tenant)
        if scope and self.running.view.tables[scope_type].get(scope) is None:
            await self.sync()  # an admin picks from what the catalog shows
        holder = {"group_id": group} if group else {"user_id": user_id}
        where = {"scope_type": scope_type, "scope_id": scope} if scope else {"scope_type": "tenant"}
        if scope or not collection:
            may_share = where["may_share"] = role.service == "FC" and self.chance(0.6)
            grant_id = (await self.change(grants.create, {"role_id": role_id, **holder, **where})).id
            model.grants[grant_id] = Grant(role_id, group or user_id, scope or tenant, may_share=may_share)
            self.note(f"granted {role} to {holder} on {where}")

    async def share(self):
        model, view = self.model, self.running.view
        places = [one for one in self.ids(FARMS, PARCELS) if view.farms.get(one) or view.parcels.get(one)]
        lasting = [grant_id for grant_id, grant in model.grants.items() if grant.may_share and grant.ends is None]
        possible = [(u, g, p) for g in lasting for u in model.users for p in places if model.shareable(u, g, p)]
        if not possible:
            return
        sharer, grant_id, place = chosen = self.pick(possible)
        tenant, limit = model.roles[model.grants[grant_id].role].tenant, model.shareable(*chosen)
        known = (i for i, user in model.users.items() if user.tenant == tenant and user.kind != "platform_admin")
        visiting = (i for t, i in model.guests if t == tenant and model.is_in(t, i))
        if holder := self.pick_user(i for i in (*known, *visiting) if i != sharer):
            role = Role(tenant, "FC", tuple(one for one in limit if self.chance(0.7)) or tuple(limit))
            fields = {"tenant_id": tenant, "service_id": "FC", "name": self.new_name("Shared"), "actions": role.actions}
            role_id, end = (await self.change(roles.create, fields)).id, model.now + self.pick([1, 2, 9])
            scope = f"{'farm' if view.farms.get(place) else 'parcel'}:{place}"
            asked = shares.ShareFields(view.users[holder].email, scope, self.clock.at(end), role_id)
            made = await self.running.gateway.state.change(Actor("sharer", sharer), shares.create, asked)
            model.roles[role_id] = role
            model.shares[made.id] = Share(role_id, holder, place, end, sharer, made.grant_id)
            self.note(f"shared {role}: {model.shares[made.id]}")

    async def change_role(self):
        if grant := self.model.grants.get(self.pick_grant()):
            role = self.model.roles[grant.role]
            role.actions = self.some_actions()
            await self.change(roles.update, grant.role, {"actions": role.actions})
            self.note(f"{grant} now has {role}")

    async def revoke(self):
        """By removing the grant, its role or its group."""
        if grant_id := self.pick_grant():
            grant = self.model.grants.pop(grant_id)
            if grant.holder in self.model.groups and self.chance(0.3):
                await self.change(groups.delete, grant.holder)
                del self.model.groups[grant.holder]
            elif self.chance(0.3):
                await self.change(roles.delete, grant.role)
            else:
                await self.change(grants.delete, grant_id)
            self.forget_grants()
            self.note(f"revoked {grant}; groups: {list(self.model.groups)}")

    def forget_grants(self):
        """Those whose role or holder is gone."""
        model = self.model
        holders = model.users.keys() | model.groups.keys()
        model.grants = {i: g for i, g in model.grants.items() if g.role in model.roles and g.holder in holders}
        model.shares = {i: share for i, share in model.shares.items() if share.grant in model.grants}

    async def assign(self, record_id, tenant):
        collection = self.model.records[record_id].collection
        if collection == FARMS:
            await self.change(tenants.assign_farms, [record_id], tenant)
        else:
            await self.change(tenants.assign_records, collection, [record_id], tenant)
        model = self.model
        if model.owners.get(record_id) != tenant or record_id in model.homes:
            model.made.pop(record_id, None)
        if tenant or collection != FARMS:
            model.owners[record_id] = tenant
        elif model.owners.get(record_id) in model.tenants:  # any other is as hidden as before
            model.owners[record_id] = NOBODY if record_id in model.unadoptable else None
        self.model.homes.pop(record_id, None)
        self.note(f"assigned {record_id} to {tenant}")
        if tenant is None:
            # A farm's shares end for good, even if the default tenant gets it back.
            model.shares = {i: one for i, one in model.shares.items() if record_id not in model.around(one.scope)}
            await self.adopt()

    async def change_owner(self):
        loose = [record.id for record in self.model.records.values() if not record.place]
        if record_id := self.pick(self.ids(FARMS) if self.chance(0.7) else loose):
            await self.assign(record_id, self.pick([*self.model.tenants, *self.model.tenants, None]))
