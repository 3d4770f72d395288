"""The console's kinds of object: their columns and their forms."""

from typing import Any

from gatekeeper.core.access.callers import is_live
from gatekeeper.core.audit.entries import describe, describe_scope
from gatekeeper.core.auth import sessions, throttle
from gatekeeper.core.directory import grants, groups, roles, services, tenants, users
from gatekeeper.core.memory.draft import Draft
from gatekeeper.handlers.pages.console.section import Section, Step, switches, tenant_options
from gatekeeper.handlers.pages.standing import standing_of
from gatekeeper.handlers.pages.widgets import ACTION_OPTIONS, Cell, Field, in_order, page_of, state_cell, when
from gatekeeper.stores.records import Grant, Group, Role, Service, Session, Tenant, User

ACCESS_MODES = {
    "open": "Open: every active user may do everything",
    "roles": "Roles: only users who were granted the action",
    "scoped": "Scoped: by grant, on each farm and parcel (for FarmCalendar's records)",
}


class Tenants(Section[Tenant]):
    name, record_type, new_label = "tenants", Tenant, "New tenant"
    about = "A tenant is an organisation. It owns users and farms, and sees nothing of any other."
    when_empty = "Create a tenant for each organisation that uses your services."
    headings = ("Name", "Code", "Users", "Farms", "State")
    platform_only, by_tenant = True, False
    steps = {
        **switches(tenants.update, "Its users are locked out until it is enabled again."),
        "delete": Step("Delete", "deleted", tenants.delete, ["Its farms stay in FarmCalendar, with no tenant."]),
    }

    def cells(self, record: Tenant) -> list[Cell]:
        members = sum(map(self.authority.covers, self.view.users.where(tenant_id=record.id)))
        farms = sum(not farm.gone for farm in self.view.farms.where(tenant_id=record.id))
        return [
            Cell(record.name, self.link(record)),
            Cell(record.code),
            Cell(str(members), f"/admin/users/?tenant={record.id}"),
            Cell(str(farms), f"/admin/catalog/?tenant={record.id}"),
            state_cell(record.active),
        ]

    def fields(self, record: Tenant | None) -> list[Field]:
        return [
            Field("name", "Name", value=record.name if record else "", required=True),
            Field(
                "code",
                "Code",
                value=record.code if record else "",
                hint="A short word for files and logs, such as olives.",
                required=True,
            ),
        ]

    async def save(self, record: Tenant | None) -> Tenant:
        return await self.store(tenants.create, tenants.update, record, self.texts("name", "code"))


class Users(Section[User]):
    name, record_type, new_label, template = "users", User, "New user", "console/user.html"
    about = "People and programs that can sign in."
    when_empty = "Create a user, or import many from a spreadsheet."
    headings = ("Username", "Email", "Tenant", "Kind", "State")
    steps = {
        **switches(users.update, "They cannot sign in, and their API keys stop working, until they are enabled again."),
        "delete": Step("Delete", "deleted", users.delete, ["Their records in FarmCalendar stay."]),
    }

    def _is_throttled(self, record: User) -> bool:
        return throttle.is_throttled(self.view, self.page.gateway.settings.login, record.id)

    def cells(self, record: User) -> list[Cell]:
        return [
            Cell(record.username, self.link(record), f"{record.first_name} {record.last_name}".strip()),
            Cell(record.email),
            self.tenant_cell(record.tenant_id),
            Cell(users.kind_of(record).capitalize()),
            Cell("Throttled", tone="warn")
            if record.active and self._is_throttled(record)
            else state_cell(record.active),
        ]

    def exported(self, record: User) -> list[object]:
        return [*super().exported(record), record.first_name, record.last_name]

    def export_headings(self) -> list[str]:
        return [*super().export_headings(), "first_name", "last_name"]

    def fields(self, record: User | None) -> list[Field]:
        user = record or User(id="", username="", email="", tenant_id=self.authority.tenant_id)
        fields = [
            Field("username", "Username", value=user.username, required=True),
            Field("email", "Email", "email", user.email),
            Field("first_name", "First name", value=user.first_name),
            Field("last_name", "Last name", value=user.last_name),
            *self.tenant_field(user.tenant_id or "" if record else None, optional=True),
        ]
        if record is None:
            hint = "At least 10 characters. Or leave it empty, and send the user a link to choose one."
            fields.append(Field("password", "Password", "password", hint=hint, autocomplete="new-password"))
        if offered := sorted(self.view.groups.where(tenant_id=user.tenant_id or ""), key=lambda group: group.name):
            fields.append(
                Field("group_ids", "Groups", "checks", user.group_ids, options=[(g.id, g.name) for g in offered])
            )
        fields += [
            Field(
                "read_only",
                "Read-only",
                "switch",
                user.read_only,
                "Views all of the tenant's farms, and changes nothing.",
            ),
            Field(
                "tenant_admin",
                "Tenant admin",
                "switch",
                user.tenant_admin,
                "Manages the tenant's users, grants and farms.",
            ),
        ]
        if self.authority.platform:
            hint = "For a service's own account: the proxy names that it may register, with commas between."
            fields += [
                Field(
                    "platform_admin",
                    "Platform admin",
                    "switch",
                    user.platform_admin,
                    "May do everything, in every tenant.",
                ),
                Field("may_register", "May register", value=", ".join(user.may_register), hint=hint),
            ]
        return fields

    async def save(self, record: User | None) -> User:
        page = self.page
        fields = self.texts("username", "email", "first_name", "last_name")
        fields |= self.flags("read_only", "tenant_admin", "platform_admin")
        fields["may_register"] = tuple(page.sent("may_register").replace(",", " ").split())
        fields["group_ids"] = tuple(page.sent_all("group_ids"))
        if self.authority.platform:
            fields["tenant_id"] = page.sent("tenant_id") or None
            if record and record.tenant_id != fields["tenant_id"]:  # the form showed the old tenant's groups
                fields["group_ids"] = ()
        password = page.sent("password") if record is None else ""
        password_hash = password and await page.gateway.passwords.hash_new(
            password, fields["username"], fields["email"]
        )

        def create(draft: Draft, values: users.UserFields) -> User:
            return users.create(draft, values, password_hash)

        return await self.store(create, users.update, record, fields)

    def extras(self, record: User) -> dict[str, Any]:
        standing = standing_of(self.view, record, self.page.asked("page"), linked=True)
        return {"standing": standing, "throttled": self._is_throttled(record)}


class Groups(Section[Group]):
    name, record_type, new_label, template = "groups", Group, "New group", "console/group.html"
    about = "What is granted to a group, each of its members has."
    when_empty = "Create a group for people who need the same access, such as a harvest crew."
    headings = ("Name", "Tenant", "Members", "Grants")
    steps = {"delete": Step("Delete", "deleted", groups.delete, ["Its members stay, without what it gave them."])}

    def _members(self, record: Group) -> list[User]:
        return list(filter(self.authority.covers, self.view.users.where(group_ids=record.id)))

    def cells(self, record: Group) -> list[Cell]:
        counts = (len(self._members(record)), len(self.view.grants.where(group_id=record.id)))
        return [
            Cell(record.name, self.link(record)),
            self.tenant_cell(record.tenant_id),
            *(Cell(str(n)) for n in counts),
        ]

    def fields(self, record: Group | None) -> list[Field]:
        return [
            Field("name", "Name", value=record.name if record else "", required=True),
            *([] if record else self.tenant_field(None)),
        ]

    async def save(self, record: Group | None) -> Group:
        return await self.store(groups.create, groups.update, record, self.texts("name"))

    def extras(self, record: Group) -> dict[str, Any]:
        members = sorted(self._members(record), key=lambda user: user.username.casefold())
        held = [(grant.id, describe(self.view, grant)) for grant in self.view.grants.where(group_id=record.id)[:100]]
        return {"members": page_of(members, self.page.asked("page")), "held": sorted(held, key=lambda pair: pair[1])}


class Roles(Section[Role]):
    name, record_type, new_label = "roles", Role, "New role"
    about = "A role is a set of actions on one service. Its name gives no power."
    when_empty = "Each tenant starts with Viewer, Contributor and Manager. Create a tenant first."
    headings = ("Name", "Tenant", "Service", "Actions", "Grants")
    steps = {"delete": Step("Delete", "deleted", roles.delete)}

    def cells(self, record: Role) -> list[Cell]:
        return [
            Cell(record.name, self.link(record)),
            self.tenant_cell(record.tenant_id),
            Cell(self.view.services[record.service_id].name),
            Cell(in_order(record.actions)),
            Cell(str(sum(map(self.authority.covers, self.view.grants.where(role_id=record.id))))),
        ]

    def fields(self, record: Role | None) -> list[Field]:
        name = Field("name", "Name", value=record.name if record else "", required=True)
        actions = Field("actions", "Actions", "checks", record.actions if record else ["view"], options=ACTION_OPTIONS)
        if record:
            return [name, actions]
        offered = sorted(((s.id, s.name) for s in self.authority.visible(self.view.services)), key=lambda pair: pair[1])
        hint = "On an open service, roles make no difference."
        service = Field("service_id", "Service", "select", services.FARM_CALENDAR, hint, offered, required=True)
        return [name, *self.tenant_field(None), service, actions]

    async def save(self, record: Role | None) -> Role:
        fields = self.texts("name", *([] if record else ["service_id"])) | {
            "actions": tuple(self.page.sent_all("actions"))
        }
        return await self.store(roles.create, roles.update, record, fields)


class Grants(Section[Grant]):
    name, record_type, new_label, pages = "grants", Grant, "Grant access", ("edit",)
    about = "A grant gives a person or a group a role on a farm, a parcel or the whole tenant."
    when_empty = "Until you grant access, only admins and read-only users see any farm."
    headings = ("Who", "Role", "Where", "Tenant", "State")
    steps = {"delete": Step("Revoke", "revoked", grants.delete, ["The access ends at once."])}

    def cells(self, record: Grant) -> list[Cell]:
        view, role = self.view, self.view.roles[record.role_id]
        holder = view.users.get(record.user_id) or view.groups.get(record.group_id)
        counts = is_live(view, record) and holder is not None and holder.tenant_id == record.tenant_id
        scope = describe_scope(view, record)
        return [
            Cell(describe(view, holder), self.link(record), "Group" if record.group_id else ""),
            Cell(role.name, note=f"{view.services[role.service_id].name}: {in_order(role.actions)}"),
            Cell(scope[0].upper() + scope[1:]),
            self.tenant_cell(record.tenant_id),
            state_cell(True)
            if counts
            else Cell("Dormant", note="Its scope or holder is not in the tenant", tone="warn"),
        ]

    def fields(self, record: Grant | None) -> list[Field]:
        assert record is not None
        service = self.view.services[self.view.roles[record.role_id].service_id]
        offered = (role for role in self.view.roles.where(tenant_id=record.tenant_id) if role.service_id == service.id)
        options = [
            (role.id, f"{role.name}: {in_order(role.actions)}")
            for role in sorted(offered, key=lambda r: len(r.actions))
        ]
        return [Field("role_id", f"Role on {service.name}", "radios", record.role_id, options=options)]

    async def save(self, record: Grant | None) -> Grant:
        assert record is not None
        return await self.page.gateway.state.change(self.page.actor, grants.update, record.id, self.texts("role_id"))


class Services(Section[Service]):
    name, record_type, new_label, template = "services", Service, "New service", "console/service.html"
    about = "The software behind the gateway. Services register their own routes when they start."
    when_empty = "No service is offered to your tenant."
    headings = ("Name", "Code", "Access", "Routes", "State")
    platform_only, by_tenant = True, False
    steps = {
        **switches(services.update, "Every request to it is refused until it is enabled again."),
        "delete": Step("Delete", "deleted", services.delete, ["It comes back, closed to all, if it registers again."]),
    }

    def cells(self, record: Service) -> list[Cell]:
        return [
            Cell(record.name, self.link(record), f"/api/proxy/{record.proxy_name}/"),
            Cell(record.code),
            Cell(record.access.title()),
            Cell(str(len(self.view.routes.where(service_id=record.id)))),
            state_cell(record.active),
        ]

    def fields(self, record: Service | None) -> list[Field]:
        service = record or Service(id="", code="", name="", proxy_name="")
        return [
            Field("name", "Name", value=service.name, required=True),
            Field("code", "Code", value=service.code, hint="How clients know it, such as FC.", required=True),
            Field(
                "proxy_name", "Proxy name", value=service.proxy_name, hint="Its name under /api/proxy/.", required=True
            ),
            Field("access", "Access", "radios", service.access, options=list(ACCESS_MODES.items())),
            Field("limited", "Only for some tenants", "switch", service.tenant_ids is not None, "Those ticked below."),
            Field("tenant_ids", "Tenants", "checks", service.tenant_ids or (), options=tenant_options(self.page)),
            Field(
                "view_posts",
                "POST paths that count as view",
                "lines",
                "\n".join(service.view_posts),
                "One a line. A final * covers all below.",
            ),
            Field(
                "last_query_value",
                "Keep only the last value of a repeated query key",
                "switch",
                service.last_query_value,
            ),
            Field("allow_encoded_slashes", "Allow %2F in paths", "switch", service.allow_encoded_slashes),
        ]

    async def save(self, record: Service | None) -> Service:
        page = self.page
        fields = self.texts("name", "code", "proxy_name", "access") | self.flags(
            "last_query_value", "allow_encoded_slashes"
        )
        fields["view_posts"] = tuple(page.sent("view_posts").split())
        fields["tenant_ids"] = tuple(page.sent_all("tenant_ids")) if page.sent("limited") else None
        return await self.store(services.create, services.update, record, fields)

    def extras(self, record: Service) -> dict[str, Any]:
        routes = filter(self.authority.covers, self.view.routes.where(service_id=record.id))
        return {"routes": page_of(sorted(routes, key=lambda route: route.endpoint), self.page.asked("page"))}


class Sessions(Section[Session]):
    name, record_type, pages = "sessions", Session, ()
    about = "Each sign-in, in a browser or by a program, until it expires or is ended."
    when_empty = "Nobody is signed in."
    headings = ("User", "Kind", "From", "Began", "Expires")
    steps = {"delete": Step("End", "ended", sessions.end, ["Whoever uses them must sign in again."])}

    def cells(self, record: Session) -> list[Cell]:
        return [
            Cell(describe(self.view, self.view.users.get(record.user_id)), f"/admin/users/{record.user_id}/"),
            Cell("Browser" if record.browser else "Tokens"),
            Cell(record.address, note=record.user_agent[:40]),
            Cell(when(record.created_at)),
            Cell(when(record.expires_at)),
        ]


SECTIONS: tuple[type[Section[Any]], ...] = (Tenants, Users, Groups, Roles, Grants, Services, Sessions)
