"""The format of the apply file. A key that an entry leaves out leaves that field as it is."""

from datetime import date, datetime
from typing import Any

from msgspec import Struct

from gatekeeper.core.files import tables
from gatekeeper.core.files.mistakes import MistakeList
from gatekeeper.stores.records import AccessMode, Action


class TenantEntry(Struct):
    code: str
    name: str = ""
    active: bool = True
    farms: tuple[str, ...] = ()
    farms_apart: bool = False


class ServiceEntry(Struct):
    code: str
    name: str = ""
    proxy_name: str = ""
    access: AccessMode = "roles"
    active: bool = True
    tenants: tuple[str, ...] = ()  # ["*"] lifts the limit
    view_posts: tuple[str, ...] = ()
    allow_encoded_slashes: bool = False
    last_query_value: bool = False
    private_materials: bool = False
    policy: str = ""
    policy_file: str = ""
    allowed_routes: tuple[str, ...] = ()
    browser: bool = False
    public_urls: tuple[str, ...] = ()
    redirect_uris: tuple[str, ...] = ()
    post_logout_redirect_uris: tuple[str, ...] = ()
    basic_challenge: bool = False


class GroupEntry(Struct):
    tenant: str
    name: str


class RoleEntry(Struct):
    tenant: str
    service: str
    name: str
    actions: tuple[Action, ...]


class Stay(Struct, forbid_unknown_fields=True):
    tenant: str
    expires_at: str | None = None


class UserEntry(Struct):
    username: str
    email: str = ""
    password: str = ""
    password_env: str = ""
    password_hash: str = ""
    first_name: str = ""
    last_name: str = ""
    tenant: str = ""
    groups: tuple[str, ...] = ()
    tenant_admin: bool = False
    platform_admin: bool = False
    read_only: bool = False
    active: bool = True
    may_register: tuple[str, ...] = ()
    expires_at: str = ""
    guest_of: tuple[str | Stay, ...] = ()


class GrantEntry(Struct):
    service: str
    role: str
    scope: str
    user: str = ""
    group: str = ""
    tenant: str = ""
    expires_at: str = ""
    may_share: bool = False


# In the order in which they are applied: each may name what is above it.
SECTIONS: dict[str, type[Struct]] = {
    "tenants": TenantEntry,
    "services": ServiceEntry,
    "groups": GroupEntry,
    "roles": RoleEntry,
    "users": UserEntry,
    "grants": GrantEntry,
}


class Entry(Struct):
    section: str
    where: str  # such as users[2], counted from 1
    values: dict[str, Any]  # only the keys that the file has

    @property
    def label(self) -> str:
        for key in ("username", "code", "name", "user", "group"):
            if self.values.get(key):
                return f"{self.where} ({self.values[key]})"
        return self.where


def entries_in(document: dict[str, Any]) -> list[Entry]:
    """Raises Mistakes with every unknown key and wrong type."""
    mistakes = MistakeList()
    for name in document:
        if name not in SECTIONS:
            mistakes.add(f"{name}: no such section.{tables.did_you_mean(name, SECTIONS)}")
    entries = []
    for section, shape in SECTIONS.items():
        listed = document.get(section, [])
        if not isinstance(listed, list):
            mistakes.add(f"{section}: write each entry under [[{section}]], with double brackets.")
            continue
        for number, table in enumerate(listed, 1):
            where = f"{section}[{number}]"
            entries.append(Entry(section, where, tables.check(_with_ends_as_text(table), shape, where, mistakes)))
    mistakes.raise_any()
    return entries


def _with_ends_as_text(table: Any) -> Any:
    """TOML has types of its own for a date and a time that are not in quotes."""
    if not isinstance(table, dict):
        return table
    end, stays = table.get("expires_at"), table.get("guest_of")
    if isinstance(end, date | datetime):
        table = table | {"expires_at": end.isoformat()}
    return table | {"guest_of": list(map(_with_ends_as_text, stays))} if isinstance(stays, list) else table
