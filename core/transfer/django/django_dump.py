"""Reads the Django GateKeeper's `manage.py dumpdata`. Of each model, only the fields that matter here."""

from datetime import UTC, datetime
from typing import Any

import msgspec
from msgspec import Raw, Struct

from gatekeeper.core.errors import Invalid
from gatekeeper.core.files import text

ACTIVE, DELETED = 1, 2  # and 0 is inactive

Key = int | str


class Row(Struct, kw_only=True):
    status: int = ACTIVE


class Tenant(Row, kw_only=True):
    code: str
    slug: str | None = ""
    name: str | None = ""


class User(Row, kw_only=True):
    uuid: str
    username: str
    password: str
    is_active: bool
    email: str | None = ""
    first_name: str | None = ""
    last_name: str | None = ""
    is_superuser: bool = False
    is_staff: bool = False
    is_tenant_admin: bool = False
    tenant: Key | None = None
    groups: list[Key] = []
    date_joined: datetime | None = None


class Group(Row, kw_only=True):
    name: str


class Service(Row, kw_only=True):
    service_code: str
    service_name: str | None = ""


class Permission(Row, kw_only=True):
    service: Key | None = None
    action: str


class Role(Row, kw_only=True):
    tenant: Key | None = None
    service: Key
    role_name: str
    permissions: list[Key] = []


class Grant(Row, kw_only=True):
    tenant: Key | None = None
    service: Key
    user: Key | None = None
    group: Key | None = None
    role_ref: Key | None = None
    role: str | None = ""
    actions: list[str] | None = None
    scope_type: str
    scope_id: str | None = ""


class UserPermission(Row, kw_only=True):
    user: Key
    permission_name: Key


class GroupPermissions(Row, kw_only=True):
    group: Key
    permission_names: list[Key] = []


class Route(Row, kw_only=True):
    base_url: str
    service_name: str
    endpoint: str
    methods: list[str]
    params: Any = None
    comments: str | None = None
    updated_at: datetime | None = None


class Resource(Row, kw_only=True):
    resource_type: str
    resource_id: str
    tenant: Key | None = None
    name: str | None = ""
    farm_id: str | None = None
    payload: Any = None
    synced_at: datetime | None = None


class RefreshToken(Row, kw_only=True):
    user: Key | None = None
    jti: str
    created_at: datetime | None = None
    expires_at: datetime


class Blacklisting(Row, kw_only=True):
    token: Key


class EndedRefresh(Row, kw_only=True):
    rjti: str


class EndedAccess(Row, kw_only=True):
    jti: str
    expires_at: datetime


class Dump(Struct):
    """Each model's rows, by primary key."""

    tenants: dict[Key, Tenant] = {}
    users: dict[Key, User] = {}
    groups: dict[Key, Group] = {}
    services: dict[Key, Service] = {}
    permissions: dict[Key, Permission] = {}
    roles: dict[Key, Role] = {}
    grants: dict[Key, Grant] = {}
    user_permissions: dict[Key, UserPermission] = {}
    group_permissions: dict[Key, GroupPermissions] = {}
    routes: dict[Key, Route] = {}
    resources: dict[Key, Resource] = {}
    refresh_tokens: dict[Key, RefreshToken] = {}
    blacklistings: dict[Key, Blacklisting] = {}
    ended_refreshes: dict[Key, EndedRefresh] = {}
    ended_accesses: dict[Key, EndedAccess] = {}
    other_models: dict[str, int] = {}  # how many rows each had


_MODELS: dict[str, tuple[str, type[Row]]] = {
    "aegis.tenant": ("tenants", Tenant),
    "aegis.defaultauthuserextend": ("users", User),
    "auth.group": ("groups", Group),
    "aegis.servicemaster": ("services", Service),
    "aegis.permissionmaster": ("permissions", Permission),
    "aegis.servicerole": ("roles", Role),
    "aegis.servicescopeassignment": ("grants", Grant),
    "aegis.custompermissions": ("user_permissions", UserPermission),
    "aegis.groupcustompermissions": ("group_permissions", GroupPermissions),
    "aegis.registeredservice": ("routes", Route),
    "aegis.farmcalendarresourcecache": ("resources", Resource),
    "token_blacklist.outstandingtoken": ("refresh_tokens", RefreshToken),
    "token_blacklist.blacklistedtoken": ("blacklistings", Blacklisting),
    "aegis.blacklistedrefresh": ("ended_refreshes", EndedRefresh),
    "aegis.blacklistedaccess": ("ended_accesses", EndedAccess),
}


class _Object(Struct):
    model: str
    fields: Raw
    pk: Any = None


def seconds(moment: datetime | None) -> float:
    return 0 if moment is None else moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def read(data: bytes, name: str) -> Dump:
    dump = Dump()
    for item in _objects(text.decode(data, name).strip(), name):
        model = item.model.lower()
        if model not in _MODELS:
            dump.other_models[model] = dump.other_models.get(model, 0) + 1
            continue
        table, row_type = _MODELS[model]
        try:
            key = msgspec.convert(item.pk, Key)
            getattr(dump, table)[key] = msgspec.json.decode(item.fields, type=row_type)
        except (ValueError, RecursionError) as error:
            natural = item.pk is None or "got `array`" in str(error)
            hint = " Dump without --natural-foreign and --natural-primary." if natural else ""
            raise Invalid(f"{name}: {model} {item.pk!r} cannot be read: {error}.{hint}") from None
    if not dump.users:
        raise Invalid(f"{name} holds no users of the Django GateKeeper. Dump 'aegis auth.group token_blacklist'.")
    return dump


def _objects(content: str, name: str) -> list[_Object]:
    if not content:
        raise Invalid(f"{name} is empty. See whether 'manage.py dumpdata' printed an error.")
    try:
        if content.startswith("{"):  # from --format jsonl
            return msgspec.json.Decoder(_Object).decode_lines(content)
        return msgspec.json.decode(content, type=list[_Object])
    except (ValueError, RecursionError) as error:
        if not content.startswith(("[", "{")):
            hint = " Remove the text before the first '[', or dump with --output FILE."
        elif not content.endswith(("]", "}")):
            hint = " It is cut short, or has other text at its end."
        else:
            hint = ""
        raise Invalid(f"{name} is not the JSON that 'manage.py dumpdata' writes: {error}.{hint}") from None
