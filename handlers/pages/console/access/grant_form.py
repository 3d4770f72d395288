"""The everyday task: pick people, a role, and farms or parcels."""

from typing import Any

from gatekeeper.core.directory import grants
from gatekeeper.core.directory.authority import is_offered
from gatekeeper.core.directory.services import FARM_CALENDAR
from gatekeeper.core.errors import Invalid
from gatekeeper.core.memory.draft import Draft
from gatekeeper.core.memory.tenancy import guest_in
from gatekeeper.handlers.base import Access
from gatekeeper.handlers.pages.console.access import picker
from gatekeeper.handlers.pages.console.expiry_fields import end_field, sent_end
from gatekeeper.handlers.pages.console.section import chosen_tenant_id, tenant_options
from gatekeeper.handlers.pages.console.sections.grants import sharing_field
from gatekeeper.handlers.pages.forms import FormPage
from gatekeeper.handlers.pages.widgets import counted
from gatekeeper.stores.records import Role, Service, Tenant

MAX_GRANTS = 500  # at once: no other request is served while they are checked


class GrantPage(FormPage):
    access = Access.ADMIN

    def _tenant(self) -> Tenant | None:
        tenants = self.authority.visible(self.view.tenants)
        return self.view.tenants.get(chosen_tenant_id(self)) or (tenants[0] if len(tenants) == 1 else None)

    async def show(self, *path: str) -> None:
        tenant = self._tenant()
        if tenant is None:
            self.render("console/grant_tenant.html", tenants=tenant_options(self))
            return
        people, more_people = picker.people(self.authority, tenant.id, self.sent("find_who"), set(self.sent_all("who")))
        branches, more_farms = picker.tree(self.view, tenant.id, self.sent("find_where"), set(self.sent_all("where")))
        self.render(
            "console/grant.html",
            tenant=tenant,
            people=people,
            more_people=more_people,
            services=self._roles_by_service(tenant),
            branches=branches,
            more_farms=more_farms,
            terms=[end_field(self), sharing_field()],
        )

    def _roles_by_service(self, tenant: Tenant) -> list[tuple[Service, list[Role]]]:
        """FarmCalendar first, and within each service the weakest role first."""
        roles: dict[Service, list[Role]] = {}
        for role in sorted(self.view.roles.where(tenant_id=tenant.id), key=lambda role: (len(role.actions), role.name)):
            service = self.view.services[role.service_id]
            if is_offered(service, tenant.id):
                roles.setdefault(service, []).append(role)
        return sorted(roles.items(), key=lambda pair: (pair[0].id != FARM_CALENDAR, pair[0].name))

    def _ticked(self, name: str) -> list[tuple[str, str]]:
        """Each as its kind and its id."""
        parts = (value.partition(":") for value in dict.fromkeys(self.sent_all(name)))
        return [(kind, record_id) for kind, _, record_id in parts]

    async def submit(self, *path: str) -> None:
        if self.sent("search"):
            await self.show()
            return
        tenant, role_id = self._tenant(), self.sent("role_id")
        holders, scopes = self._ticked("who"), self._ticked("where")
        _require_complete(holders, role_id, scopes)
        shared = {"role_id": role_id, **sent_end(self)}
        shared |= {"may_share": True} if self.sent("may_share") else {}  # unticked, it takes that from no grant

        def grant_all(draft: Draft) -> tuple[int, int]:
            for holder_type, holder_id in holders:
                for scope_type, scope_id in scopes:
                    fields: Any = {f"{holder_type}_id": holder_id, "scope_type": scope_type, "scope_id": scope_id}
                    grants.create(draft, fields | shared)
            are_new = [before is None for before, _ in draft.differences()]
            return are_new.count(True), are_new.count(False)

        made, changed = await self.gateway.state.change(self.actor, grant_all)
        only_user = holders[0][1] if len(holders) == 1 and holders[0][0] == "user" else None
        back = f"/admin/users/{only_user}/" if only_user else f"/admin/grants/?tenant={tenant.id if tenant else ''}"
        if guest := guest_in(self.view, tenant.id if tenant else None, only_user):
            back = f"/admin/guests/{guest.id}/"
        told = [f"Made {counted(made, 'grant')}."] if made else []
        told += [f"Changed {counted(changed, 'grant')} that existed."] if changed else []
        back += f"{'&' if '?' in back else '?'}granted={self.view.roles[role_id].tenant_id}"  # for Grant another
        self.go(back, " ".join(told) or "All of that was granted already.")


def _require_complete(holders: list[tuple[str, str]], role_id: str, scopes: list[tuple[str, str]]) -> None:
    problems = {}
    if not holders or any(kind not in ("user", "group") for kind, _ in holders):
        problems["who"] = "Tick at least one person or group."
    if not role_id:
        problems["role_id"] = "Choose a role."
    if not scopes or any(kind not in ("tenant", "farm", "parcel") for kind, _ in scopes):
        problems["where"] = "Tick at least one farm or parcel, or the whole tenant."
    elif len(holders) * len(scopes) > MAX_GRANTS:
        problems["where"] = f"That would be more than {MAX_GRANTS:,} grants. Grant to a group, or on whole farms."
    if problems:
        raise Invalid(" ".join(problems.values()), fields=problems)
