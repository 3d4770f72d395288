"""The Django GateKeeper's groups, roles and grants. In doubt, a right is left out and reported."""

from collections.abc import Iterable
from typing import Any

from msgspec.structs import replace

from gatekeeper.core.directory import grants, groups, roles
from gatekeeper.core.errors import Invalid
from gatekeeper.core.transfer import django_dump
from gatekeeper.core.transfer.django_dump import ACTIVE, Key
from gatekeeper.core.transfer.django_move import Move, require_active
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
        with move.trying(
            f"grant for {rights.holder_name(grant.user, grant.group)} on {grant.scope_type} {grant.scope_id}"
        ):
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
        self._settled: set[str] = set()  # roles that stand for one of the dump's

    def holder_name(self, user: Key | None, group: Key | None) -> str:
        if user is not None:
            return f"user {self._dump.users[user].username if user in self._dump.users else user}"
        return f"group {self._dump.groups[group].name if group in self._dump.groups else group}"

    def group(self, key: Key, row: django_dump.Group) -> None:
        move, draft = self._move, self._draft
        members = [
            draft.users[move.users[k]] for k, u in self._dump.users.items() if key in u.groups and k in move.users
        ]
        granting = [move.tenants.get(grant.tenant) for grant in self._dump.grants.values() if grant.group == key]
        tenant_ids = [t for t in dict.fromkeys([*(member.tenant_id for member in members), *granting]) if t]
        if not tenant_ids:
            raise Invalid("No member or grant ties it to a tenant.")
        if len(tenant_ids) > 1:
            move.report.notes.append(f"group {row.name}: spanned tenants, so each of them has its own now.")
        for tenant_id in tenant_ids:
            group = draft.groups.named(tenant_id, row.name) or groups.create(
                draft, {"tenant_id": tenant_id, "name": row.name}
            )
            self._groups.setdefault(key, []).append(group)
            joining = [member.id for member in members if member.tenant_id == tenant_id and move.is_new(member)]
            if move.is_new(group):
                groups.set_membership(draft, group.id, joining, True)
            elif joining:
                why = "A group of that name was here already, and may hold other grants."
                move.report.left_out.append(f"members of group {row.name} ({len(joining)}): {why}")
        for member in members:
            if member.tenant_id is None:
                move.report.left_out.append(f"user {member.username} in group {row.name}: The user has no tenant.")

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
        known = self._draft.roles.named(tenant_id, service_id, row.role_name)
        if known and known.id not in self._settled and not self._draft.grants.where(role_id=known.id):
            roles.update(self._draft, known.id, {"name": row.role_name, "actions": actions})  # held by nobody
        self._settled.add(self._role(tenant_id, service_id, row.role_name, actions).id)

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
        role = self._dump.roles.get(row.role_ref) if row.role_ref is not None else None
        if role is not None and role.status != ACTIVE:
            raise Invalid("Its role was inactive or deleted.")
        actions = self._actions_of(role) if role and role.permissions else _known(row.actions or ())
        if not actions:
            raise Invalid("It has no actions.")
        scope_type: Any = row.scope_type
        farm = self._draft.farm_of(scope_type, (row.scope_id or "").lower())
        tenant_id = self._move.tenants.get(row.tenant) if row.tenant is not None else farm and farm.tenant_id
        holder = next((h for h in self._holders(row.user, row.group) if h.tenant_id == tenant_id), None)
        if holder is None:
            raise Invalid("Its holder is not in its tenant.")
        if farm is not None and farm.tenant_id not in (None, tenant_id):
            raise Invalid(f"That {scope_type} belongs to another tenant.")
        name = role.role_name if role else row.role or "Imported"
        if self._give(holder, service_id, name, actions, scope_type, row.scope_id or "") and not (
            farm and farm.tenant_id
        ):
            self._move.report.notes.append(f"{scope_type} {row.scope_id}: its grants count once a tenant has its farm.")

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
    ) -> bool:
        """Only to a holder who arrives in this run, or a second run would undo what was revoked since."""
        if not self._move.is_new(holder):
            if not any(g.scope_id == scope_id for g in self._draft.grants.where(**{f"{holder.kind}_id": holder.id})):
                raise Invalid(f"The {holder.kind} was here already, and keeps the grants that it has.")
            return False
        role = self._role(holder.tenant_id or "", service_id, name, actions)
        fields: Any = {
            "role_id": role.id,
            f"{holder.kind}_id": holder.id,
            "scope_type": scope_type,
            "scope_id": scope_id,
        }
        grant = grants.create(self._draft, fields)
        self._draft.put(replace(grant, label=name if name != role.name else ""))
        return True
