"""/api/admin/: the console's objects as JSON, under the console's rules."""

from collections.abc import Callable
from functools import cache
from typing import Annotated, Any, ClassVar, Generic, TypeVar
from urllib.parse import urlencode

import msgspec
from msgspec import Meta, Struct

from gatekeeper.core.access import lacking
from gatekeeper.core.auth.oidc_server import clients
from gatekeeper.core.directory import grants, groups, listing, roles, services, tenants, users
from gatekeeper.core.directory.authority import Authority
from gatekeeper.core.errors import Invalid
from gatekeeper.core.memory.draft import Draft
from gatekeeper.core.memory.tables import R, Table
from gatekeeper.core.text import expiry
from gatekeeper.handlers.api.base import ApiHandler, operation
from gatekeeper.handlers.base import Access
from gatekeeper.stores import records
from gatekeeper.stores.interface import AuditQuery
from gatekeeper.stores.records import AuditEntry, Category, Record

S = TypeVar("S")
T = TypeVar("T")

Limit = Annotated[int, Meta(ge=1, le=1000)]
Offset = Annotated[int, Meta(ge=0, le=10**9)]
Moment = Annotated[float, Meta(ge=0, le=10**11)]


class Page(Struct, Generic[T]):
    count: int
    next: str | None
    results: list[T]


class PageQuery(Struct):
    search: str = ""
    tenant_id: str | None = None
    limit: Limit = 100
    offset: Offset = 0


class UserQuery(PageQuery):
    without: lacking.Lack | None = None


class UserWithPassword(users.UserFields, total=False):
    password: str


class Collection(Struct, frozen=True):
    """One kind of object, and the functions of `core` that change it."""

    name: str
    record_type: type[Record]
    fields: Any
    create: Callable[..., Record]
    update: Callable[..., Record]
    delete: Callable[[Draft, str], None]
    query: type[PageQuery] = PageQuery


def _update_user(draft: Draft, user_id: str, fields: Any, password_hash: str = "") -> Record:
    if password_hash:
        users.set_password(draft, user_id, password_hash)
    return users.update(draft, user_id, fields)


COLLECTIONS = [
    Collection("tenants", records.Tenant, tenants.TenantFields, tenants.create, tenants.update, tenants.delete),
    Collection("users", records.User, UserWithPassword, users.create, _update_user, users.delete, UserQuery),
    Collection("groups", records.Group, groups.GroupFields, groups.create, groups.update, groups.delete),
    Collection("roles", records.Role, roles.RoleFields, roles.create, roles.update, roles.delete),
    Collection("grants", records.Grant, grants.GrantFields, grants.create, grants.update, grants.delete),
    Collection("services", records.Service, services.ServiceFields, services.create, services.update, services.delete),
]


_NOT_SHOWN = (
    "password_hash",
    "admin_access",
    "email_set_by",
    "email_unproven",
    "was_guest",
    "in_doubt",
    "confirmed_at",
    "knows_strict",
    "former_policy",
)


@cache
def _shown_type(record_type: type[Record]) -> Any:
    types = {f.name: f.type for f in msgspec.structs.fields(record_type) if f.name not in _NOT_SHOWN}
    if "expires_at" in types:
        types["expires_at"] = str | None  # in ISO 8601, as it is written
    return msgspec.defstruct(record_type.__name__, list(types.items()))


class PagingHandler(ApiHandler):
    def page_of(self, found: list[T], query: Any, shown: Callable[[T], S]) -> Page[S]:
        """`query` has a limit and an offset."""
        end = query.offset + query.limit
        following = self.next_page(query, offset=end) if end < len(found) else None
        return Page(len(found), following, list(map(shown, found[query.offset : end])))

    def next_page(self, query: Struct, **changes: object) -> str:
        values = {name: value for name, value in (msgspec.structs.asdict(query) | changes).items() if value}
        return f"{self.public_url}{self.route}?{urlencode(values)}"


class AdminHandler(PagingHandler):
    access = Access.ADMIN
    collection: ClassVar[Collection]

    @property
    def authority(self) -> Authority:
        return Authority(self.gateway.state.view, self.actor)

    @property
    def table(self) -> Table[Record]:
        return self.gateway.state.view.tables[self.collection.record_type.kind]

    def shown(self, record: Record) -> Any:
        shown_type = _shown_type(type(record))
        shown = shown_type(*(getattr(record, name) for name in shown_type.__struct_fields__))
        if isinstance(record, records.User | records.Grant):
            shown.expires_at = expiry.written(record.expires_at)
        if isinstance(record, records.Service) and record.tenant_ids and not self.authority.platform:
            shown.tenant_ids = (self.authority.tenant_id,)
        return shown

    async def submitted(self, before: Record | None = None) -> tuple[Any, ...]:
        """The arguments for `create` or `update`: the body's fields and, if it has a password, its hash."""
        fields = self.parse(self.collection.fields)
        if "password" not in fields:
            return (fields,)
        password = fields.pop("password")
        names = (fields.get(name, getattr(before, name, "")) for name in ("username", "email"))
        return fields, await self.gateway.passwords.hash_new(password, *names)

    def reply_page(self, table: Table[R], shown: Callable[[R], object], shape: type[PageQuery] = PageQuery) -> None:
        query = self.parse_query(shape)
        found: list[Any] = listing.search(self.authority, table, query.search, query.tenant_id)
        if isinstance(query, UserQuery):
            found = lacking.only(self.authority, found, query.without)
        self.reply(self.page_of(found, query, shown))


def handlers_for(collection: Collection) -> tuple[type[AdminHandler], type[AdminHandler]]:
    """The handlers of /api/admin/NAME/ and of /api/admin/NAME/ID/."""
    shown = _shown_type(collection.record_type)

    class Many(AdminHandler):
        @operation(query=collection.query, answer=Page[shown])  # type: ignore[valid-type]
        def get(self) -> None:
            """List them, by name, a page at a time."""
            self.reply_page(self.table, self.shown, collection.query)

        @operation(body=collection.fields, answer=shown, statuses=(201,))
        async def post(self) -> None:
            """Create one."""
            submitted = await self.submitted()
            self.reply(self.shown(await self.gateway.state.change(self.actor, collection.create, *submitted)), 201)

    class One(AdminHandler):
        @operation(answer=shown)
        def get(self, record_id: str) -> None:
            """Read one."""
            self.reply(self.shown(self.authority.find(self.table, record_id)))

        @operation(body=collection.fields, answer=shown)
        async def patch(self, record_id: str) -> None:
            """Change the fields that the body names."""
            await self.gateway.state.catch_up()
            submitted = await self.submitted(self.authority.find(self.table, record_id))
            record = await self.gateway.state.change(self.actor, collection.update, record_id, *submitted)
            self.reply(self.shown(record))

        @operation(statuses=(204,))
        async def delete(self, record_id: str) -> None:
            """Delete one, with all that depends on it."""
            await self.gateway.state.change(self.actor, collection.delete, record_id)
            self.reply(None, 204)

    Many.collection = One.collection = collection
    return Many, One


class FarmAssignment(Struct):
    farm_ids: list[str]


class TenantFarmsHandler(AdminHandler):
    access = Access.PLATFORM_ADMIN

    @operation(body=FarmAssignment, statuses=(204,))
    async def post(self, tenant_id: str) -> None:
        """Give farms to this tenant."""
        from gatekeeper.core.leaving import sales

        farm_ids = self.parse(FarmAssignment).farm_ids
        if not farm_ids:
            raise Invalid.field("farm_ids", "Name at least one farm.")
        await sales.sell(self.gateway.state, self.actor, farm_ids, tenant_id)
        self.reply(None, 204)


class ClientCredentials(Struct):
    client_id: str
    client_secret: str


class ClientSecretHandler(AdminHandler):
    access = Access.PLATFORM_ADMIN

    @operation(answer=ClientCredentials, statuses=(201,))
    async def post(self, service_id: str) -> None:
        """Make an OpenID Connect client's secret, in place of any earlier one. It is shown only now."""
        service, secret = await self.gateway.state.change(self.actor, clients.make_secret, service_id)
        self.reply(ClientCredentials(service.code, secret), 201)


class AuditPageQuery(Struct):
    search: str | None = None
    category: Category | None = None
    tenant_id: str | None = None
    since: Moment | None = None
    until: Moment | None = None
    before: str | None = None
    limit: Limit = 100


class AuditPage(Struct):
    next: str | None
    results: list[AuditEntry]


class AuditHandler(AdminHandler):
    @operation(query=AuditPageQuery, answer=AuditPage)
    async def get(self) -> None:
        """The audit trail, newest first. Times are seconds since 1970."""
        query = self.parse_query(AuditPageQuery)
        found = await self.gateway.trail.read(
            self.actor,
            AuditQuery(
                tenant_id=query.tenant_id,
                category=query.category,
                text=query.search,
                since=query.since,
                until=query.until,
                before_id=query.before,
                limit=query.limit + 1,
            ),
        )
        page = found[: query.limit]
        self.reply(AuditPage(self.next_page(query, before=page[-1].id) if len(found) > len(page) else None, page))
