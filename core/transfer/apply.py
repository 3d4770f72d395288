"""Makes the store match an apply file, through the same functions as the console."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

from gatekeeper.core.access.policy_gaps import about_policy
from gatekeeper.core.auth import passwords
from gatekeeper.core.directory import grants, groups, guests, roles, services, tenants, users
from gatekeeper.core.directory.fields import as_uuid
from gatekeeper.core.errors import Invalid, Refusal
from gatekeeper.core.files import text
from gatekeeper.core.files.mistakes import MistakeList
from gatekeeper.core.gateway import Gateway
from gatekeeper.core.memory import entries as audit
from gatekeeper.core.memory.draft import COMMAND_LINE, Draft
from gatekeeper.core.memory.tenancy import guest_in
from gatekeeper.core.policies import reading
from gatekeeper.core.settings import values as variables
from gatekeeper.core.text.names import tidy
from gatekeeper.core.transfer import names
from gatekeeper.core.transfer.apply_file import Entry, Stay, entries_in
from gatekeeper.stores.records import Grant, Group, Guest, Record, Share, User, fold

_PASSWORD_KEYS = ("password", "password_env", "password_hash")
_KEY_OF_FIELD = {"tenant_id": "tenant", "tenant_ids": "tenants", "group_ids": "groups"}
_KEPT_BY_THE_GATEWAY = ("was_guest", "email_set_by", "email_unproven", "email_verified", "in_doubt")

Values = dict[str, Any]


async def apply(
    gateway: Gateway,
    document: dict[str, Any],
    environment: Mapping[str, str],
    dry_run: bool = False,
    progress: Callable[[int, int], None] = lambda done, total: None,
    folder: Path = Path(),
    warn: Callable[[str], None] = lambda warning: None,
) -> list[str]:
    """Returns the changes, a line each. With any mistake in the file, raises Mistakes and changes nothing.

    `folder` is where the files that it names are looked for.
    """
    entries = entries_in(document)
    _read_policies(entries, folder)
    wanted: dict[str, str] = {}  # the new users' passwords, by name

    def check_password(username: str, password: str, email: str) -> str:
        gateway.passwords.require_strong(password, username, email)
        wanted[username] = password
        return "to be hashed"

    def try_out(draft: Draft) -> list[str]:
        changes = _Applier(draft, environment, check_password).run(entries)
        for service in draft.services:
            for warning in about_policy(draft, service):
                warn(warning)
            before = draft.base.services.get(service.id)
            if service.policy and before and not before.policy and draft.routes.where(service_id=service.id):
                page = f"/admin/services/{service.id}/policy/"
                warn(f"The policy of {service.name} hides all records that have no owner yet. Assign them at {page}")
        return changes

    changes = await gateway.state.preview(COMMAND_LINE, try_out)
    if dry_run:
        return changes
    hashes = dict(zip(wanted, await gateway.passwords.hash_all(list(wanted.values()), progress), strict=True))
    return await gateway.state.change(
        COMMAND_LINE, lambda d: _Applier(d, environment, lambda name, *_: hashes.get(name, "")).run(entries)
    )


def _read_policies(entries: list[Entry], folder: Path) -> None:
    mistakes = MistakeList()
    for entry in entries:
        if (name := entry.values.pop("policy_file", None)) is None:
            continue
        try:
            if "policy" in entry.values:
                raise Invalid("Give either policy or policy_file.")
            policy = entry.values["policy"] = text.decode(text.read_bytes(folder / name, 4 * reading.LONGEST), name)
            reading.read(policy)  # an empty file is a mistake, and does not turn the policy off
        except Refusal as refusal:
            for line in refusal.message.splitlines():
                mistakes.add(f"{entry.label}, {name}: {line}")
    mistakes.raise_any()


class _Applier:
    def __init__(self, draft: Draft, environment: Mapping[str, str], hash_of: Callable[[str, str, str], str]) -> None:
        self._draft = draft
        self._environment = environment
        self._hash_of = hash_of
        self._named: set[tuple[str, str]] = set()

    def run(self, entries: list[Entry]) -> list[str]:
        steps: dict[str, Callable[[Values], None]] = {
            "tenants": self._tenant,
            "services": self._service,
            "groups": self._group,
            "roles": self._role,
            "users": self._user,
            "grants": self._grant,
        }
        mistakes = MistakeList()
        # Admins first, so that a file may hand the platform from one to another.
        for entry in sorted(entries, key=lambda e: (list(steps).index(e.section), not e.values.get("platform_admin"))):
            try:
                steps[entry.section](dict(entry.values))
            except Refusal as refusal:
                mistakes.add(f"{entry.label}: {refusal.message}")
        mistakes.raise_any()
        return list(filter(None, (self._describe(*sides) for sides in self._draft.differences())))

    def _describe(self, before: Record | None, after: Record | None) -> str:
        if after is None:  # the file deletes nothing else, but leaving out a tenant in guest_of does
            base = self._draft.base
            if isinstance(before, Guest | Grant | Share) and (host := base.tenants.get(before.tenant_id)):
                return f"remove {before.kind} {audit.describe(base, before)} in {host.code}"
            return ""
        name = f"{after.kind} {audit.describe(self._draft, after)}"
        tenant = self._draft.tenants.get(getattr(after, "tenant_id", None))
        if after.kind == "farm":
            return f"assign {name} to {audit.describe(self._draft, tenant)}"
        if before is None:
            note = " (with no password yet)" if getattr(after, "password_hash", None) == "" else ""
            if isinstance(after, Guest) and after.waiting_since is not None:
                note = " (the tenant must confirm them: an admin may be able to sign in to the account)"
            return f"create {name}{f' in {tenant.code}' if tenant else ''}{note}"
        fields = [field for field in after.__struct_fields__ if getattr(before, field) != getattr(after, field)]
        keys = [_KEY_OF_FIELD.get(field, field) for field in fields if field not in _KEPT_BY_THE_GATEWAY]
        return f"update {name}: {', '.join(keys)}" if keys else ""

    def _once(self, kind: str, record_id: str) -> None:
        if (kind, record_id) in self._named:
            raise Invalid(f"The file names this {kind} twice.")
        self._named.add((kind, record_id))

    def _tenant(self, values: Any) -> None:
        draft, farms = self._draft, values.pop("farms", ())
        known = draft.tenants.named(values["code"].strip())
        if known:
            tenant = tenants.update(draft, known.id, values | {"code": known.code})
        else:
            tenant = tenants.create(draft, {"name": values["code"]} | values)
        self._once("tenant", tenant.id)
        for farm_id in {as_uuid(given, "farms") for given in farms}:
            if ("farm", farm_id) in self._named:
                raise Invalid(f"The file gives farm {farm_id} to two tenants.")
            self._named.add(("farm", farm_id))
        tenants.assign_farms(draft, farms, tenant.id)

    def _service(self, values: Any) -> None:
        draft, code = self._draft, values["code"].strip()
        if (listed := values.pop("tenants", None)) is not None:
            values["tenant_ids"] = None if listed == ("*",) else tuple(names.tenant(draft, one).id for one in listed)
        # One that has registered itself is known by its proxy name, and takes the file's code.
        proxy_name = values.get("proxy_name", "").strip()
        known = draft.services.named("code", code) or draft.services.named("proxy", proxy_name)
        if known:
            code = known.code if fold(known.code) == fold(code) else code
            service = services.update(draft, known.id, values | {"code": code})
        else:
            service = services.create(draft, {"name": code, "proxy_name": code.lower()} | values)
        self._once("service", service.id)

    def _group(self, values: Values) -> None:
        tenant = names.tenant(self._draft, values["tenant"])
        if not self._draft.groups.named(tenant.id, values["name"].strip()):
            groups.create(self._draft, {"tenant_id": tenant.id, "name": values["name"]})

    def _role(self, values: Values) -> None:
        draft = self._draft
        tenant, service = names.tenant(draft, values["tenant"]), names.service(draft, values["service"])
        fields: roles.RoleFields = {
            "tenant_id": tenant.id,
            "service_id": service.id,
            "name": values["name"],
            "actions": values["actions"],
        }
        known = draft.roles.named(tenant.id, service.id, values["name"].strip())
        self._once("role", (roles.update(draft, known.id, fields) if known else roles.create(draft, fields)).id)

    def _user(self, values: Any) -> None:
        draft, username = self._draft, values["username"].strip()
        stays = values.pop("guest_of", None)
        secrets = {key: values.pop(key) for key in _PASSWORD_KEYS if key in values}
        if len(secrets) > 1:
            raise Invalid("Give only one of password, password_env and password_hash.")
        known = draft.users.named(username)
        if known and fold(tidy(known.username)) != fold(tidy(username)):
            known = None  # the name is someone's email, which `create` reports
        if "tenant" in values:
            values["tenant_id"] = names.tenant(draft, code).id if (code := values.pop("tenant")) else None
        if "groups" in values:
            tenant_id = values.get("tenant_id", known.tenant_id if known else None)
            values["group_ids"] = tuple(names.group(draft, tenant_id or "", name).id for name in values.pop("groups"))
        if known:
            user = users.update(draft, known.id, values | {"username": known.username})
        else:
            user = users.create(draft, values, self._first_hash(username, values.get("email", ""), secrets))
        self._once("user", user.id)
        if stays is not None:
            self._guest_of(user, [Stay(stay) if isinstance(stay, str) else stay for stay in stays])

    def _guest_of(self, user: User, stays: list[Stay]) -> None:
        """It never confirms a guest: a file is applied again and again, with nobody looking."""
        draft, listed = self._draft, set()
        for stay in stays:
            fields: guests.GuestFields = {"tenant_id": names.tenant(draft, stay.tenant).id, "user_id": user.id}
            if stay.expires_at is not None:
                fields["expires_at"] = stay.expires_at
            listed.add(guests.create(draft, fields).id)
        for guest in draft.guests.where(user_id=user.id):
            if guest.id not in listed:
                guests.delete(draft, guest.id)

    def _first_hash(self, username: str, email: str, secrets: dict[str, str]) -> str:
        if "password_hash" in secrets:
            if not passwords.is_hash(secrets["password_hash"]):
                raise Invalid("password_hash must be an argon2 hash, or one of Django's.")
            return secrets["password_hash"]
        if variable := secrets.get("password_env"):
            if not (password := variables.password(self._environment, variable)):
                raise Invalid(f"The variable {variable} is not set.")
            return self._hash_of(username, password, email)
        return self._hash_of(username, secrets.get("password", ""), email) if secrets else ""

    def _grant(self, values: Values) -> None:
        draft = self._draft
        if bool(values.get("user")) == bool(values.get("group")):
            raise Invalid("Give either user or group.")
        holder = names.user(draft, values["user"]) if values.get("user") else self._holding_group(values)
        tenant_id = names.tenant(draft, values["tenant"]).id if values.get("tenant") else holder.tenant_id
        if tenant_id is None:
            raise Invalid(
                'A user needs a tenant in order to hold a grant. For a guest, name the host in tenant = "...".'
            )
        if tenant_id != holder.tenant_id and guest_in(draft, tenant_id, holder.id) is None:
            raise Invalid(f"That user is not in the tenant {values['tenant']}, nor its guest.")
        role = names.role(draft, tenant_id, names.service(draft, values["service"]), values["role"])
        scope_type, _, scope_id = values["scope"].strip().partition(":")
        if (scope_type := scope_type.lower()) not in ("tenant", "farm", "parcel"):
            raise Invalid('scope must be "tenant", "farm:UUID" or "parcel:UUID".')
        fields: Any = {
            "role_id": role.id,
            f"{holder.kind}_id": holder.id,
            "scope_type": scope_type,
            "scope_id": scope_id,
        }
        grants.create(draft, fields | {key: values[key] for key in ("expires_at", "may_share") if key in values})

    def _holding_group(self, values: Values) -> Group:
        draft, name = self._draft, values["group"]
        if values.get("tenant"):
            return names.group(draft, names.tenant(draft, values["tenant"]).id, name)
        found = self._groups_by_name.get(fold(tidy(name)), [])
        if len(found) > 1:
            raise Invalid(f'Several tenants have a group {name!r}. Add tenant = "..." to say which.')
        if not found:
            raise names.unknown("group", name, (group.name for group in draft.groups))
        return found[0]

    @cached_property
    def _groups_by_name(self) -> dict[str, list[Group]]:
        """For the grants, which come after every group has been made."""
        by_name = defaultdict(list)
        for group in self._draft.groups:
            by_name[fold(tidy(group.name))].append(group)
        return by_name
