"""Who may see and do what, written from the rules alone. It shares no code with the gateway."""

from dataclasses import dataclass, field, replace

ACTIONS = ("view", "add", "edit", "delete")
FARMS, PARCELS = "Farm", "FarmParcels"
MATERIALS = ("Fertilizers", "Pesticides")
SHARED = ("FarmCalendarActivityTypes", *MATERIALS)
ASSETS = ("AgriculturalMachines", "FarmAnimals", "FarmCrops", "GenericFarmAssets")
NOBODY = "nobody"  # the owner of a record that is hidden, since it may be a tenant's
DELETED_WITH = ("activityType", "hasAgriCrop")  # a record goes with the one that it names in such a field


@dataclass
class User:
    name: str
    tenant: str | None = None
    kind: str = "plain"  # or platform_admin, tenant_admin, read_only
    groups: tuple[str, ...] = ()
    ends: int | None = None  # like every end, in hours
    exposed: bool = False  # a tenant admin has set a way into the account
    in_doubt: bool = False  # and no host has confirmed them since, although they are or were a guest


@dataclass
class Guest:
    waiting: bool
    ends: int | None = None


@dataclass
class Role:
    tenant: str
    service: str
    actions: tuple[str, ...]


@dataclass
class Grant:
    role: str
    holder: str  # a user or a group
    scope: str  # a tenant, a farm or a parcel
    ends: int | None = None
    may_share: bool = False


@dataclass
class Share:
    role: str
    holder: str
    scope: str
    ends: int
    sharer: str
    grant: str


@dataclass
class Record:
    id: str
    collection: str
    place: str | None = None  # a parcel's farm, or a linked record's parcel
    refers_to: dict[str, set[str]] = field(default_factory=dict)
    status: int | None = None


@dataclass
class Write:
    action: str
    collection: str
    target: str | None = None  # the record that the URL names
    parent: str | None = None  # in a nested URL
    place: str | None = None  # where the body puts it, if anywhere
    refers_to: dict[str, set[str]] = field(default_factory=dict)
    status: int | None = None
    header: str | None = None  # the farm or parcel in X-Gatekeeper-Place


@dataclass
class Model:
    """Everything is held by id."""

    default_tenant: str | None = None
    tenants: dict[str, bool] = field(default_factory=dict)  # whether each is active
    offered_to: tuple[str, ...] | None = None
    users: dict[str, User] = field(default_factory=dict)
    guests: dict[tuple[str, str], Guest] = field(default_factory=dict)  # by host and user
    groups: dict[str, str] = field(default_factory=dict)  # the tenant of each
    roles: dict[str, Role] = field(default_factory=dict)
    grants: dict[str, Grant] = field(default_factory=dict)
    shares: dict[str, Share] = field(default_factory=dict)
    records: dict[str, Record] = field(default_factory=dict)
    owners: dict[str, str | None] = field(default_factory=dict)  # of farms, and of records while they have no parcel
    homes: dict[str, str] = field(default_factory=dict)  # the farm of each record that has lost its parcel
    last_farms: dict[str, str] = field(default_factory=dict)  # of every parcel, deleted ones too
    apart: set[str] = field(default_factory=set)  # the tenants that keep their farms apart
    made: dict[str, tuple[str, str | None]] = field(default_factory=dict)  # in those: a record's maker and place
    unadoptable: set[str] = field(default_factory=set)  # farms that are newer than a restored backup
    every_tenant: set[str] = field(default_factory=set)  # deleted ones too
    private_materials: bool = True
    now: int = 0

    def has_ended(self, thing):
        return thing.ends is not None and thing.ends <= self.now

    def around(self, record_id):
        """The record, and then its parcel and its farm, as far as it has them. The farm may be gone."""
        record = self.records.get(record_id)
        above = record and (record.place or self.homes.get(record_id))
        return [record_id, *(self.around(above) if above else [])]

    def tenant_of(self, record_id):
        """Or the guest whose own it is."""
        return self.owners.get(self.around(record_id)[-1]) or self.default_tenant

    def is_shared(self, record_id):
        collection = self.records[record_id].collection
        is_own = self.private_materials and collection in MATERIALS and self.owners.get(record_id)
        return collection in SHARED and not is_own

    def naming(self, record_id, fields=None):
        """The records that refer to this one, in these fields or in any."""
        return [
            record.id
            for record in self.records.values()
            if any(record_id in ids for name, ids in record.refers_to.items() if fields is None or name in fields)
        ]

    def is_locked_out(self, user_id):
        user = self.users[user_id]
        return self.has_ended(user) or not self.tenants.get(user.tenant, True)

    def hosts(self, user_id):
        return [
            host
            for (host, its_user), guest in self.guests.items()
            if its_user == user_id and self.tenants[host] and not (guest.waiting or self.has_ended(guest))
        ]

    def may_be_admin(self, user_id):
        user, stays = self.users[user_id], [guest for key, guest in self.guests.items() if key[1] == user_id]
        return (user.in_doubt and user.tenant) or any(one.waiting and not self.has_ended(one) for one in stays)

    def forget_guest(self, host, user_id):
        stays = [guest for key, guest in self.guests.items() if key[1] == user_id]
        if (host, user_id) in self.guests and all(one.waiting for one in stays):
            self.users[user_id].in_doubt = True
        return self.guests.pop((host, user_id), None)

    def tenants_of(self, user_id):
        return list(filter(None, [self.users[user_id].tenant, *self.hosts(user_id)]))

    def scopes(self, user_id, action, tenant):
        """Where that tenant gave the user the action, whether or not the place is still the tenant's."""
        user = self.users[user_id]
        if tenant not in self.tenants_of(user_id) or (self.offered_to is not None and tenant not in self.offered_to):
            return set()
        if user.kind == "read_only" and action != "view":
            return set()
        if user.kind in ("read_only", "tenant_admin") and tenant == user.tenant:
            return {tenant}
        return {
            grant.scope
            for grant in self.grants.values()
            if grant.holder in (user_id, *user.groups)
            and (role := self.roles[grant.role]).tenant == tenant
            and not self.has_ended(grant)
            and role.service == "FC"
            and action in role.actions
        } | {
            share.scope
            for share in self.shares.values()
            if share.holder == user_id
            and action in self.shareable(share.sharer, share.grant, share.scope)
            and (role := self.roles[share.role]).tenant == tenant
            and action in role.actions
            and not self.has_ended(share)
        }

    def shareable(self, user_id, grant_id, place):
        """The actions that the user may pass on there, by that grant."""
        user, grant = self.users.get(user_id), self.grants.get(grant_id)
        if not (user and grant and grant.may_share and place in self.records):
            return ()
        role = self.roles[grant.role]
        holds = grant.holder in (user_id, *user.groups) and role.tenant in self.tenants_of(user_id)
        covers = self.tenant_of(place) == role.tenant and grant.scope in (role.tenant, *self.around(place))
        if not (holds and covers) or self.has_ended(grant) or self.is_locked_out(user_id):
            return ()
        return [action for action in role.actions if action == "view" or user.kind != "read_only"]

    def is_in(self, tenant, user_id):
        guest = self.guests.get((tenant, user_id))
        return user_id in self.users and (self.users[user_id].tenant == tenant or (guest and not self.has_ended(guest)))

    def end_shares(self):
        """For good: those whose grant, place, sharer or holder has gone."""
        for share_id, share in list(self.shares.items()):
            grant, tenant = self.grants.get(share.grant), self.roles[share.role].tenant
            if not (
                grant
                and self.is_in(tenant, share.sharer)
                and self.is_in(tenant, share.holder)
                and grant.holder in (share.sharer, *self.users[share.sharer].groups)
                and not self.has_ended(grant)
                and share.scope in self.records
                and self.tenant_of(share.scope) == tenant
                and grant.scope in (tenant, *self.around(share.scope))
            ):
                del self.shares[share_id]

    def passes(self, user_id, action):
        """To the service at all."""
        is_root = self.users[user_id].kind == "platform_admin"
        return is_root or any(self.scopes(user_id, action, tenant) for tenant in self.tenants)

    def live_scopes(self, user_id, action, tenant):
        if tenant == user_id:  # for what is a guest's own, a right anywhere will do
            tenants = () if self.may_be_admin(user_id) else self.tenants
            return {scope for one in tenants for scope in self.live_scopes(user_id, action, one)}
        return {
            scope
            for scope in self.scopes(user_id, action, tenant)
            if scope == tenant or (scope in self.records and self.tenant_of(scope) == tenant)
        }

    def may(self, user_id, action, record_id):
        user, record = self.users[user_id], self.records.get(record_id)
        if user.kind == "platform_admin":
            return True
        if record is None:
            return False
        if self.is_shared(record_id) and action == "view":
            return True
        tenant = self.tenant_of(record_id)
        scopes = self.live_scopes(user_id, action, tenant)
        if self.around(record_id) != [record_id] or record.collection == FARMS:
            return bool(scopes & {tenant, *self.around(record_id)})
        maker, place = self.made.get(record_id, (None, None)) if tenant in self.apart else (None, None)
        if at := self.placed_at(record_id):
            return self.may(user_id, action, at)
        is_for_them = (maker in (None, user_id) and not place) or (action == "view" and record.collection in SHARED)
        return bool(scopes) if is_for_them else tenant in scopes

    def placed_at(self, record_id):
        """The farm or parcel of a record that never had a parcel. A deleted parcel's is its farm."""
        tenant = self.tenant_of(record_id)
        _, place = self.made.get(record_id, (None, None)) if tenant in self.apart else (None, None)
        place = place if place in self.records else self.last_farms.get(place)
        return place if place in self.records and self.tenant_of(place) == tenant else None

    def may_take(self, user_id, write):
        """By a share only within what it covers."""
        has_place = self.around(write.target) != [write.target] or self.placed_at(write.target)
        within = {i: share for i, share in self.shares.items() if share.scope in self.around(write.place)}
        return not has_place or replace(self, shares=within).may(user_id, write.action, write.target)

    def may_use(self, user_id, action, record_id):
        is_material = self.records[record_id].collection in MATERIALS
        is_within = is_material and self.live_scopes(user_id, action, self.tenant_of(record_id))
        return bool(is_within) or self.may(user_id, "view", record_id)

    def lends(self, user_id, record_id):
        is_theirs = self.tenant_of(record_id) in {user_id, self.users[user_id].tenant} - {None}
        return self.records[record_id].collection in MATERIALS and is_theirs and self.may(user_id, "view", record_id)

    def borrows(self, user_id, record_id):
        """Whether they read a material only for the sake of a record that names it."""
        if self.records[record_id].collection not in MATERIALS or self.may(user_id, "view", record_id):
            return False
        return any(self.may(user_id, "view", one) for one in self.naming(record_id))

    def named_by(self, write):
        stored = self.records.get(write.target) or Record("", write.collection)
        references = [*write.refers_to.items(), ("isPartOfActivity", {write.parent} - {None})]
        return [other for name, ids in references for other in ids - stored.refers_to.get(name, set())]

    def owners_of(self, user_id, record_ids):
        return {self.tenant_of(i) for i in record_ids if i and not (self.is_shared(i) or self.lends(user_id, i))}

    def heeds_header(self, user_id, write):
        has_apart = self.users[user_id].kind == "platform_admin" or self.apart & set(self.tenants_of(user_id))
        return bool(has_apart and write.header and write.collection not in (FARMS, PARCELS))

    def placing(self, user_id, write):
        """Whose a new record with no parcel is, and its place."""
        user = self.users[user_id]
        is_root, apart = user.kind == "platform_admin", self.apart & set(self.tenants_of(user_id))
        if write.collection == FARMS:
            return user.tenant, None
        if self.heeds_header(user_id, write):
            if (tenant := self.tenant_of(write.header)) in self.apart:
                return tenant, write.header
            if is_root and tenant in self.tenants:
                return tenant, None
        elif apart or is_root:
            named = set() if is_root else self.owners_of(user_id, self.named_by(write))
            granted = replace(self, shares={}).live_scopes
            takers = [one for one in {user.tenant, *apart} if named <= {one} and granted(user_id, "add", one)]
            if len(takers) > 1 or user_id in named:
                return user_id, None
            if takers and takers[0] in apart:
                return takers[0], self.only_place(granted(user_id, "add", takers[0]), takers[0])
        return user.tenant if is_root or self.live_scopes(user_id, "add", user.tenant) else user_id, None

    def only_place(self, scopes, tenant):
        farms = {i for i, one in self.records.items() if one.collection == FARMS and self.tenant_of(i) == tenant}
        places = (scopes - {tenant}) | (farms if tenant in scopes else set())
        outer = [one for one in places if self.records[one].place not in places]
        return outer[0] if len(outer) == 1 else None

    def may_place(self, user_id, write):
        tenant = self.tenant_of(write.header)
        is_own = tenant is not None and tenant == self.users[user_id].tenant
        return self.may(user_id, "add", write.header) if tenant in self.apart else is_own

    def has_one_tenant(self):
        """And no record of a deleted one."""
        deleted = self.every_tenant - self.tenants.keys()
        return len(self.tenants) == 1 and not any(self.tenant_of(one) in deleted for one in self.records)

    def may_refuse(self, write):
        """The gateway cannot always tell that the last record of a deleted tenant is gone."""
        is_alone_again = len(self.every_tenant) > 1 and self.has_one_tenant()
        return is_alone_again and write.collection in SHARED and bool(write.target and self.naming(write.target))

    def harms_others(self, user_id, write):
        """Whether a change to the target would reach a record that is not the user's to change."""
        stored, deletes = self.records[write.target], write.action == "delete"
        if deletes and not all(self.may(user_id, "delete", one) for one in self.naming(stored.id, DELETED_WITH)):
            return True
        needed = {write.action, *["delete"] * (write.status == 2 and stored.status != 2)}
        uses = self.naming(stored.id) if stored.collection in MATERIALS else ()
        if not all(self.may(user_id, action, one) for one in uses for action in needed):
            return True
        owner = self.tenant_of(stored.id)
        if (self.has_one_tenant() and owner != user_id) or stored.collection not in SHARED:
            return False
        if self.private_materials and stored.collection in MATERIALS and not (deletes or self.is_shared(stored.id)):
            return False
        return any(self.tenant_of(one) != owner for one in self.naming(stored.id))

    def outline(self, user_id, farm_id):
        """The parcels for whose sake a farm is shown in reduced form."""
        if self.records[farm_id].collection != FARMS or self.may(user_id, "view", farm_id):
            return set()
        return {r.id for r in self.records.values() if r.place == farm_id and self.may(user_id, "view", r.id)}

    def sees(self, user_id, record_id):
        if record_id not in self.records:
            return False
        return (
            self.may(user_id, "view", record_id)
            or bool(self.outline(user_id, record_id))
            or self.borrows(user_id, record_id)
        )

    def allows(self, user_id, write):
        user = self.users[user_id]
        if user.kind == "platform_admin":
            return True
        if write.target and (not self.may(user_id, write.action, write.target) or self.harms_others(user_id, write)):
            return False
        stored = self.records.get(write.target) or Record("", write.collection)
        if write.status == 2 and stored.status in (0, 1) and not self.may(user_id, "delete", write.target):
            return False
        if write.place not in (None, stored.place) and not self.may(user_id, write.action, write.place):
            return False
        if write.target and write.place not in (None, stored.place) and not self.may_take(user_id, write):
            return False
        owners = set()
        if write.action == "add" and write.place is None:
            if self.heeds_header(user_id, write) and not self.may_place(user_id, write):
                return False
            owners.add(maker := self.placing(user_id, write)[0])
            scopes = self.live_scopes(user_id, "add", maker)
            if write.collection == PARCELS or not (user.tenant in scopes if write.collection == FARMS else scopes):
                return False
        named = self.named_by(write)
        if not all(self.may_use(user_id, write.action, other) for other in named):
            return False
        owners |= {self.tenant_of(one) for one in (write.target, write.place) if one and not self.is_shared(one)}
        return len(owners | self.owners_of(user_id, named)) <= 1

    def follow(self, records, writer_id=None, write=None):
        """Take in the calendar's records as they are now, after a write by this user or a change made inside it."""
        if writer_id:
            for record in records.values():
                before = self.records.get(record.id)
                if before is None and record.place is None:
                    owner, place = self.placing(writer_id, write)
                    self.owners[record.id] = owner
                    if owner in self.apart and record.collection != FARMS:
                        self.made[record.id] = writer_id, None if record.collection in SHARED else place
                elif before and before.place and record.place is None:
                    self.homes[record.id] = self.around(record.id)[-1]
        self.last_farms |= {one.id: one.place for one in records.values() if one.collection == PARCELS}
        self.records = records
