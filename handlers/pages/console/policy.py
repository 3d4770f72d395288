"""A service's policy: turning it on, assigning the records that were there before, and allowing other routes."""

from gatekeeper.core.cautions import about_policy, guards_nothing
from gatekeeper.core.directory import listing, services
from gatekeeper.core.errors import Invalid
from gatekeeper.core.files import text
from gatekeeper.core.memory.draft import Draft
from gatekeeper.core.owners import ledger
from gatekeeper.core.owners.inventory import OwnedRecord, inventory
from gatekeeper.core.policies import reading
from gatekeeper.handlers.base import Access
from gatekeeper.handlers.pages.base import PageHandler
from gatekeeper.handlers.pages.console.catalog import NOBODY
from gatekeeper.handlers.pages.console.section import tenant_options
from gatekeeper.handlers.pages.forms import FormPage, Question, confirmed
from gatekeeper.handlers.pages.widgets import Cell, Row, counted, page_of
from gatekeeper.stores.records import Service

EVERYONE = "common"  # in place of a tenant's id


class PolicyPage(FormPage):
    access = Access.PLATFORM_ADMIN

    async def show(self, *path: str) -> None:
        service = self.authority.find(self.view.services, path[0])
        found = await inventory(self.gateway, self.actor, service.id)
        page = page_of(self._narrowed(found.records), self.asked("page"))
        shipped = reading.shipped_for(service)
        self.render(
            "console/policy.html",
            service=service,
            shipped=shipped,
            warnings=list(about_policy(self.view, service)),
            guards_nothing=guards_nothing(self.view, service),
            text=self.sent("policy") if self.sent("step") == "save" else reading.text_of(service.policy or shipped),
            unlisted=found.problems if self.view.routes.where(service_id=service.id) else [],
            unowned=sum(self._owner_of(record) == NOBODY for record in found.records),
            page=page,
            rows=list(map(self._row, page.items)),
            owners=[*tenant_options(self), (EVERYONE, "Common to all"), (NOBODY, "No owner")],
        )

    def _owner_of(self, record: OwnedRecord) -> str:
        owner = self.view.tenants.get(record.tenant_id) or self.view.users.get(record.user_id)
        return EVERYONE if record.common else owner.id if owner else NOBODY

    def _narrowed(self, records: list[OwnedRecord]) -> list[OwnedRecord]:
        if wanted := self.asked("tenant"):
            records = [record for record in records if self._owner_of(record) == wanted]
        if words := listing.words_in(self.asked("q")):
            records = [one for one in records if listing.fits(f"{one.collection} {one.name} {one.id}", words)]
        return records

    def _row(self, record: OwnedRecord) -> Row:
        tenant, maker = self.view.tenants.get(record.tenant_id), self.view.users.get(record.user_id)
        owner = Cell("Common", tone="plain") if record.common else Cell("No owner", tone="warn")
        if tenant or maker:
            owner = Cell(tenant.code) if tenant else Cell(maker.username if maker else "", note="has no tenant")
        name = Cell(record.name, note=record.id) if record.name else Cell(record.id)
        return Row(f"{record.collection} {record.id}", [name, Cell(record.collection), owner])

    async def submit(self, *path: str) -> None:
        service, step = self.authority.find(self.view.services, path[0]), self.sent("step")
        if step in ("assign", "assign_all"):
            await self._assign(service, everything=step == "assign_all")
        elif step == "off":
            notes = [
                "Whoever passes to this service can then see and change every tenant's records.",
                "Owners are not kept up to date while it is off. Check them before you turn it on again.",
            ]
            question = Question(f"Turn the policy of {service.name} off?", "Turn it off", self.with_query(), notes)
            if await confirmed(self, question, services.update, service.id, {"policy": ""}):
                self.go(self.with_query(), "The policy is off.")
        else:
            policy = reading.shipped_for(service) if step == "on" else self._own_policy()
            if not policy.strip():
                raise Invalid("Choose a file, or write the policy below.")
            await self.gateway.state.change(self.actor, services.update, service.id, {"policy": policy})
            self.go(self.with_query(), "The policy is on.")

    def _own_policy(self) -> str:
        uploads = [upload for upload in self.request.files.get("file", []) if upload.body]
        return text.decode(uploads[0].body, "The policy") if uploads else self.sent("policy")

    async def _assign(self, service: Service, everything: bool) -> None:
        chosen, owner = self.sent_all("ids"), self.sent("tenant_id")
        if everything:
            found = await inventory(self.gateway, self.actor, service.id)
            chosen = [self._row(one).id for one in self._narrowed(found.records) if self._owner_of(one) == NOBODY]
        if not chosen:
            raise Invalid("No record here is without an owner." if everything else "Tick one or more rows first.")
        if not owner:
            raise Invalid("Choose whom to assign them to.")
        tenant_id = None if owner in (EVERYONE, NOBODY) else owner

        def assign(draft: Draft) -> None:
            for collection, _, record_id in (value.partition(" ") for value in chosen):
                ledger.assign(draft, service.id, collection, [record_id], tenant_id, owner == EVERYONE)

        await self.gateway.state.change(self.actor, assign)
        self.go(self.with_query(page=""), f"Assigned {counted(len(chosen), 'record')}.")


class AllowRoute(PageHandler):
    access = Access.PLATFORM_ADMIN

    async def post(self, service_id: str) -> None:
        route, allow = self.sent("route"), bool(self.sent("allow"))

        def switch(draft: Draft) -> None:
            others = {*self.authority.find(draft.services, service_id).allowed_routes} - {route}
            services.update(draft, service_id, {"allowed_routes": (*others, *([route] if allow else []))})

        await self.gateway.state.change(self.actor, switch)
        self.go(f"/admin/services/{service_id}/", "Users may send it now." if allow else "It is for platform admins.")
