"""The Django GateKeeper's groups, roles and grants. In doubt, a right is left out and reported."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from msgspec.structs import replace

from gatekeeper.core.directory import grants, groups, roles
from gatekeeper.core.directory.fields import as_uuid
from gatekeeper.core.errors import Invalid
from gatekeeper.core.transfer.django import django_dump
from gatekeeper.core.transfer.django.django_dump import ACTIVE, Key
from gatekeeper.core.transfer.django.django_move import Move, one_line, require_active
from gatekeeper.stores.records import ACTIONS, Action, Group, Role, User


def bring_over(move: Move) -> None:
    dump, rights = move.dump, _Rights(move)
    for key, group in dump.groups.items():
        with move.trying(f"group {group.name}"):
            rights.group(key, group)
    for role in dump.roles.values():
        with move.trying(f"role {role.role_name}"):
            rights.listed_role(role)
    for grant in dump.grants.values():
        holder = rights.holder_name(grant.user, grant.group)
        with move.trying(f"grant for {holder} on {grant.scope_type} {grant.scope_id}"):
            rights.grant(grant)
    for row in dump.user_permissions.values():
        rights.unscoped(row, row.user, None, [row.permission_name])
    for rows in dump.group_permissions.values():
        rights.unscoped(rows, None, rows.group, rows.permission_names)


def _known(actions: Iterable[str]) -> tuple[Action, ...]:
    named = {action.strip().lower() for action in actions}
    return tuple(action for action in ACTIONS if action in named)


class _Rights:
    def __init__(self, move: Move) -> None:
        self._move = move
        self._draft = move.draft
        self._dump = move.dump
        self._groups: dict[Key | None, list[Group]] = {}  # one for each tenant that a Django group reached into
        self._matched: set[str] = set()  # groups and roles that stand for one of the dump's
        self._members: dict[Key | None, list[User]] = defaultdict(list)
        self._granted_in: dict[Key | None, list[str | None]] = defaultdict(list)  # the tenants of a group's grants
        for key, user in self._dump.users.items():
            for group_key in user.groups if key in move.users else ():
                self._members[group_key].append(self._draft.users[move.users[key]])
        for grant in self._dump.grants.values():
            if grant.status == ACTIVE:
                self._granted_in[grant.group].append(move.tenants.get(grant.tenant))

    def holder_name(self, user: Key | None, group: Key | None) -> str:
        if user is not None:
            return f"user {self._dump.users[user].username if user in self._dump.users else user}"
        return f"group {self._dump.groups[group].name if group in self._dump.groups else group}"

    def group(self, key: Key, row: django_dump.Group) -> None:
        move, members = self._move, self._members[key]
        reached = [*(member.tenant_id for member in members), *self._granted_in[key]]
        tenant_ids = [tenant_id for tenant_id in dict.fromkeys(reached) if tenant_id]
        if not tenant_ids:
            raise Invalid("No member or grant ties it to a tenant.")
        if len(tenant_ids) > 1:
            move.note(f"group {row.name}", "It spanned tenants. Each has its own now, with its own members and grants.")
        for tenant_id in tenant_ids:
            group = self._group_in(tenant_id, key, one_line(row.name))
            self._groups.setdefault(key, []).append(group)
            joining = [member.id for member in members if member.tenant_id == tenant_id and move.is_new(member)]
            if move.is_new(group):
                groups.set_membership(self._draft, group.id, joining, True)
            elif joining:
                why = "A group of that name was here already, and may hold other grants."
                move.leave_out(f"members of group {row.name} ({len(joining)})", why)
        for member in members:
            if member.tenant_id is None:
                move.leave_out(f"user {member.username} in group {row.name}", "The user has no tenant.")

    def _group_in(self, tenant_id: str, key: Key, name: str) -> Group:
        """Django tells Crew from crew. Made one, each group's members would gain the other's grants."""
        while (known := self._draft.groups.named(tenant_id, name)) and known.id in self._matched:
            self._move.note(f"group {name}", f"Another has that name in another case, so it is '{name} ({key})' here.")
            name = f"{name} ({key})"
        group = known or groups.create(self._draft, {"tenant_id": tenant_id, "name": name})
        self._matched.add(group.id)
        return group

    def _actions_of(self, row: django_dump.Role) -> tuple[Action, ...]:
        permissions = filter(None, map(self._dump.permissions.get, row.permissions))
        return _known(p.action for p in permissions if p.status == ACTIVE and p.service == row.service)

    def listed_role(self, row: django_dump.Role) -> None:
        require_active(row)
        tenant_id, service_id = self._move.tenants.get(row.tenant), self._move.services.get(row.service)
        if tenant_id is None or service_id is None:
            raise Invalid("It has no tenant or service here. Its grants get a role of their own.")
        if not (actions := self._actions_of(row)):
            raise Invalid("It has no actions.")
        name = one_line(row.role_name)
        known = self._draft.roles.named(tenant_id, service_id, name)
        if known and known.id not in self._matched and not self._draft.grants.where(role_id=known.id):
            roles.update(self._draft, known.id, {"name": name, "actions": actions})  # held by nobody
        self._matched.add(self._role(tenant_id, service_id, name, actions).id)

    def _role(self, tenant_id: str, service_id: str, name: str, actions: tuple[Action, ...]) -> Role:
        """A role with exactly these actions: of this name, unless that name means something else."""
        for candidate in (name, f"{name} ({', '.join(actions)})"):
            known = self._draft.roles.named(tenant_id, service_id, candidate)
            if known is None:
                fields: roles.RoleFields = {
                    "tenant_id": tenant_id,
                    "service_id": service_id,
                    "name": candidate,
                    "actions": actions,
                }
                return roles.create(self._draft, fields)
            if known.actions == actions:
                return known
        raise Invalid(f"The role {name} has other actions here.")

    def _holders(self, user: Key | None, group: Key | None) -> list[User | Group]:
        if user is not None:
            found = self._draft.users.get(self._move.users.get(user))
            if found is None or found.tenant_id is None:
                raise Invalid("The user was left out, or has no tenant.")
            return [found]
        if group not in self._groups:
            raise Invalid("The group was left out.")
        return list(self._groups[group])

    def grant(self, row: django_dump.Grant) -> None:
        require_active(row)
        service_id = self._move.services.get(row.service)
        if service_id is None or row.scope_type not in ("farm", "parcel"):
            raise Invalid("Its service was left out, or its scope is neither a farm nor a parcel.")
        role = None if row.role_ref is None else self._dump.roles.get(row.role_ref)
        if row.role_ref is not None and (role is None or role.status != ACTIVE):
            raise Invalid("Its role was inactive or deleted.")
        actions = self._actions_of(role) if role and role.permissions else _known(row.actions or ())
        if not actions:
            raise Invalid("It has no actions.")
        scope_type: Any = row.scope_type
        scope_id = as_uuid(row.scope_id or "", "scope_id")
        farm = self._draft.farm_of(scope_type, scope_id)
        owner = farm.tenant_id if farm else None
        tenant_id = owner if row.tenant is None else self._move.tenants.get(row.tenant)
        holder = next((one for one in self._holders(row.user, row.group) if one.tenant_id == tenant_id), None)
        if holder is None:
            raise Invalid("Its holder is not in its tenant.")
        if owner not in (None, tenant_id):
            raise Invalid(f"That {scope_type} belongs to another tenant.")
        name = one_line(role.role_name if role else row.role) or "Imported"
        self._give(holder, service_id, name, actions, scope_type, scope_id)
        if owner is None and self._move.is_new(holder):
            self._move.note(f"{scope_type} {scope_id}", "Its grants count once their tenant is given its farm.")

    def unscoped(self, row: django_dump.Row, user: Key | None, group: Key | None, keys: list[Key]) -> None:
        """Actions with no scope. Where records are not filtered, they mean the whole service."""
        for permission in filter(None, map(self._dump.permissions.get, keys)):
            service = self._draft.services.get(self._move.services.get(permission.service))
            code = service.code if service else "no service"
            with self._move.trying(f"action '{permission.action}' on {code} for {self.holder_name(user, group)}"):
                require_active(row)
                require_active(permission)
                if service is None or not (actions := _known([permission.action])):
                    raise Invalid("There is no such service or action here.")
                if service.access == "scoped":
                    raise Invalid("It has no scope. Grant a role on the farms or parcels that are meant.")
                if service.access == "open":
                    raise Invalid("The service is open, so every user has it.")
                for holder in self._holders(user, group):
                    self._give(holder, service.id, f"May {actions[0]}", actions, "tenant", "")

    def _give(
        self,
        holder: User | Group,
        service_id: str,
        name: str,
        actions: tuple[Action, ...],
        scope_type: str,
        scope_id: str,
    ) -> None:
        """Only to a holder who arrives in this run, or a second run would undo what was revoked since."""
        if not self._move.is_new(holder):
            if not any(g.scope_id == scope_id for g in self._draft.grants.where(**{f"{holder.kind}_id": holder.id})):
                raise Invalid(f"The {holder.kind} was here already, and keeps the grants that it has.")
            return
        role = self._role(holder.tenant_id or "", service_id, name, actions)
        fields: Any = {
            "role_id": role.id,
            f"{holder.kind}_id": holder.id,
            "scope_type": scope_type,
            "scope_id": scope_id,
        }
        grant = grants.create(self._draft, fields)
        self._draft.put(replace(grant, label=name if name != role.name else ""))
