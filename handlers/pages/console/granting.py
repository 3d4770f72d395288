"""The everyday task: pick people, a role, and farms or parcels."""

import heapq
from typing import Any

from msgspec import Struct

from gatekeeper.core.directory import grants
from gatekeeper.core.directory.authority import is_offered
from gatekeeper.core.directory.services import FARM_CALENDAR
from gatekeeper.core.errors import Invalid
from gatekeeper.core.memory.draft import Draft
from gatekeeper.handlers.base import Access
from gatekeeper.handlers.pages.base import FormPage
from gatekeeper.handlers.pages.console.section import chosen_tenant_id, tenant_options
from gatekeeper.handlers.pages.widgets import counted
from gatekeeper.stores.records import Farm, Mirrored, Parcel, Role, Service, Tenant, fold

SHOWN = 30  # of people, of farms, and of one farm's parcels. What is ticked is always shown, besides.
MAX_GRANTS = 2000


class Choice(Struct):
    value: str  # such as user:ID or farm:ID
    label: str
    note: str
    ticked: bool


class Branch(Struct):
    farm: Choice
    parcels: list[Choice]
    more: int  # parcels that fit the search but are not shown
    is_open: bool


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
        people, more_people = self._people(tenant)
        branches, more_farms = self._branches(tenant)
        self.render(
            "console/grant.html",
            tenant=tenant,
            people=people,
            more_people=more_people,
            roles=self._roles(tenant),
            branches=branches,
            more_farms=more_farms,
        )

    def _people(self, tenant: Tenant) -> tuple[list[Choice], int]:
        words, ticked, covers = (fold(self.sent("find_who")).split(), set(self.sent_all("who")), self.authority.covers)
        rows = [(0, g.name, f"group:{g.id}", "Group") for g in self.view.groups.where(tenant_id=tenant.id)]
        rows += [
            (1, user.username, f"user:{user.id}", f"{user.first_name} {user.last_name} {user.email}")
            for user in self.view.users.where(tenant_id=tenant.id)
            if covers(user)
        ]
        fitting = [row for row in rows if row[2] not in ticked and (not words or _fits(f"{row[1]} {row[3]}", words))]
        first = heapq.nsmallest(SHOWN, fitting, key=lambda row: (row[0], row[1].casefold()))
        shown = [row for row in rows if row[2] in ticked] + first
        return [Choice(value, label, note.strip(), value in ticked) for _, label, value, note in shown], len(
            fitting
        ) - len(first)

    def _roles(self, tenant: Tenant) -> list[tuple[Role, Service]]:
        pairs = [(role, self.view.services[role.service_id]) for role in self.view.roles.where(tenant_id=tenant.id)]
        pairs = [(role, service) for role, service in pairs if is_offered(service, tenant.id)]
        return sorted(pairs, key=lambda p: (p[1].id != FARM_CALENDAR, p[1].name, len(p[0].actions), p[0].name))

    def _branches(self, tenant: Tenant) -> tuple[list[Branch], int]:
        words, ticked = fold(self.sent("find_where")).split(), set(self.sent_all("where"))
        picked = filter(None, (self.view.parcels.get(value.removeprefix("parcel:")) for value in ticked))
        held = {value.removeprefix("farm:") for value in ticked} | {parcel.farm_id for parcel in picked}
        branches: list[Branch] = []
        more = 0
        for farm in sorted(self.view.farms.where(tenant_id=tenant.id), key=_by_name):
            parcels = [parcel for parcel in self.view.parcels.where(farm_id=farm.id) if not parcel.gone]
            by_name = _fits(farm.name, words)
            fitting = parcels if by_name else [p for p in parcels if _fits(f"{farm.name} {p.name}", words)]
            if farm.gone or not (by_name or fitting or farm.id in held):
                continue
            if len(branches) < SHOWN or farm.id in held:
                branches.append(_branch(farm, parcels, fitting, ticked, searched=not by_name))
            else:
                more += 1
        return branches, more

    async def submit(self, *path: str) -> None:
        if self.sent("search"):
            await self.show()
            return
        tenant, role_id = self._tenant(), self.sent("role_id")
        holders = [value.partition(":")[::2] for value in dict.fromkeys(self.sent_all("who"))]
        scopes = [value.partition(":")[::2] for value in dict.fromkeys(self.sent_all("where"))]
        _require_complete(holders, role_id, scopes)

        def grant_all(draft: Draft) -> int:
            for holder_type, holder_id in holders:
                for scope_type, scope_id in scopes:
                    fields: Any = {f"{holder_type}_id": holder_id, "scope_type": scope_type, "scope_id": scope_id}
                    grants.create(draft, fields | {"role_id": role_id})
            return sum(1 for _ in draft.differences())

        made = await self.gateway.state.change(self.actor, grant_all)
        only_user = holders[0][1] if len(holders) == 1 and holders[0][0] == "user" else None
        back = f"/admin/users/{only_user}/" if only_user else f"/admin/grants/?tenant={tenant.id if tenant else ''}"
        self.go(back, f"Made {counted(made, 'grant')}." if made else "All of that was granted already.")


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


def _branch(farm: Farm, parcels: list[Parcel], fitting: list[Parcel], ticked: set[str], searched: bool) -> Branch:
    chosen = [parcel for parcel in parcels if f"parcel:{parcel.id}" in ticked]
    others = [parcel for parcel in fitting if f"parcel:{parcel.id}" not in ticked]
    shown = sorted(chosen + heapq.nsmallest(SHOWN, others, key=_by_name), key=_by_name)
    return Branch(
        Choice(f"farm:{farm.id}", farm.name or farm.id, counted(len(parcels), "parcel"), f"farm:{farm.id}" in ticked),
        [Choice(f"parcel:{p.id}", p.name or p.id, "", f"parcel:{p.id}" in ticked) for p in shown],
        max(0, len(others) - SHOWN),
        bool(chosen) or searched,
    )


def _fits(text: str, words: list[str]) -> bool:
    return all(map(fold(text).__contains__, words))


def _by_name(record: Mirrored) -> tuple[str, str]:
    return record.name.casefold(), record.id
