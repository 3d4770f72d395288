"""A service's policy: turning it on, assigning the records that were there before, and allowing other routes."""

from msgspec.structs import replace

from gatekeeper.core.access.policy_gaps import about_policy, guards_nothing
from gatekeeper.core.directory import services
from gatekeeper.core.errors import Invalid
from gatekeeper.core.files import text
from gatekeeper.core.memory.draft import Draft
from gatekeeper.core.owners import ledger
from gatekeeper.core.owners.admin.inventory import COMMON, NO_OWNER, OwnedRecord, Stock, count_of, stock_of
from gatekeeper.core.owners.ids import tags
from gatekeeper.core.policies import reading
from gatekeeper.handlers.base import Access
from gatekeeper.handlers.pages.base import PageHandler
from gatekeeper.handlers.pages.console.farms.catalog import NOBODY
from gatekeeper.handlers.pages.console.section import tenant_options
from gatekeeper.handlers.pages.forms import FormPage, Question, ask, confirmed
from gatekeeper.handlers.pages.widgets import Cell, Row, counted, page_of
from gatekeeper.stores.records import Service

EVERYONE = COMMON  # in place of a tenant's id
MOST_AT_ONCE = 10_000  # records that one press of a button assigns


class PolicyPage(FormPage):
    access = Access.PLATFORM_ADMIN

    async def show(self, *path: str) -> None:
        service = self.authority.find(self.view.services, path[0])
        stock = await stock_of(self.gateway, self.actor, service.id)
        found = await stock.find(self.asked("tenant"), self.asked("q"))
        page = page_of(range(count_of(found)), self.asked("page"))
        unowned = list(stock.records(await stock.find(NO_OWNER), limit=MOST_AT_ONCE))
        shipped = reading.shipped_for(service)
        offered = service.policy or service.former_policy or shipped
        self.render(
            "console/policy.html",
            service=service,
            shipped=shipped,
            offered=offered,
            warnings=list(about_policy(self.view, service)),
            guards_nothing=guards_nothing(self.view, service),
            text=self.sent("policy") if self.sent("step") == "save" else reading.text_of(offered),
            unlisted=stock.problems if self.view.routes.where(service_id=service.id) else [],
            unowned=stock.unowned,
            seeded=sum(record.seeded for record in unowned),
            suggested=sum(bool(self._suggested_tenant(record)) for record in unowned),
            page=page,
            rows=list(map(self._row, stock.records(found, page.first - 1, len(page.items)))),
            owners=[*tenant_options(self), (EVERYONE, "Common to all"), (NOBODY, "No owner")],
        )

    def _suggested_tenant(self, record: OwnedRecord) -> str | None:
        """Only if all who may have made it are in the same one."""
        tenant_ids = {user and user.tenant_id for user in map(self.view.users.get, record.suggested_user_ids)}
        return tenant_ids.pop() or None if len(tenant_ids) == 1 else None

    def _row(self, record: OwnedRecord) -> Row:
        name = Cell(record.name, note=tags.bare(record.id)) if record.name else Cell(record.id)
        name = Cell(name.text) if name.text == name.note else name
        return Row(f"{record.collection} {record.id}", [name, Cell(record.collection), self._owner_cell(record)])

    def _owner_cell(self, record: OwnedRecord) -> Cell:
        view = self.view
        tenant, user = view.tenants.get(record.tenant_id), view.users.get(record.user_id or record.maker_id)
        if tenant:
            return Cell(tenant.code, note=user.username if user else "")
        if user and record.user_id:
            return Cell(user.username, note="theirs alone")
        if record.common or record.tenant_id or record.user_id:
            return Cell("Common" if record.common else "Deleted owner", tone="plain")
        makers = [
            f"{maker.username} ({view.tenants[maker.tenant_id].code})" if maker.tenant_id else maker.username
            for maker in filter(None, map(view.users.get, record.suggested_user_ids))
        ]
        hint = "seeded by the service" if record.seeded else f"perhaps by {' or '.join(makers)}" if makers else ""
        return Cell("No owner", note=hint, tone="warn")

    async def submit(self, *path: str) -> None:
        service, step = self.authority.find(self.view.services, path[0]), self.sent("step")
        if step in ("assign", "assign_all", "assign_seeded", "assign_suggested"):
            await self._assign(service, step)
        elif step == "off":
            notes = [
                "Whoever passes to this service can then see and change every tenant's records.",
                "What is made while it is off has no owner, and is hidden when you turn it on again.",
            ]
            question = Question(f"Turn the policy of {service.name} off?", "Turn it off", self.with_query(), notes)
            if await confirmed(self, question, services.update, service.id, {"policy": ""}):
                self.go(self.with_query(), "The policy is off.")
        else:
            offered = (not service.policy and service.former_policy) or reading.shipped_for(service)
            await self._turn_on(service, offered if step == "on" else self._own_policy())

    async def _turn_on(self, service: Service, policy: str) -> None:
        if not policy.strip():
            raise Invalid("Choose a file, or write the policy below.")
        fields: services.ServiceFields = {"policy": policy}
        after = await self.gateway.state.preview(self.actor, services.update, service.id, fields)
        if not (service.policy or self.sent("confirmed")) and (notes := await self._to_be_hidden(after)):
            self.request.body_arguments["policy"] = [policy.encode()]  # the question's form cannot send a file again
            ask(self, Question(f"Hide these records of {service.name}?", "Turn it on", self.with_query(), notes))
            return
        await self.gateway.state.change(self.actor, services.update, service.id, fields)
        self.go(self.with_query(), "The policy is on.")

    async def _to_be_hidden(self, service: Service) -> list[str]:
        stock = Stock(self.gateway, replace(service, policy="", former_policy=service.policy))
        if not self.view.routes.where(service_id=service.id):
            return []
        await (await stock.take(self.caller.user)).suggest()
        notes = [f"The service did not list {problem}" for problem in stock.problems]
        for collection, record_ids in await stock.find(NO_OWNER):
            if records := list(stock.records([(collection, record_ids)], limit=MOST_AT_ONCE)):
                names = ", ".join(record.name or record.id for record in records[:3])
                seeded = sum(record.seeded for record in records)
                own = f" The service's own: {seeded}." if seeded else ""
                notes.append(
                    f"{collection.name}: {counted(len(record_ids), 'record')} with no owner, such as {names}.{own}"
                )
        advice = "Farmers' lists will lack them. To keep them in sight, cancel and assign them first."
        return [*notes, advice] if notes else []

    def _own_policy(self) -> str:
        uploads = [upload for upload in self.request.files.get("file", []) if upload.body]
        return text.decode(uploads[0].body, "The policy") if uploads else self.sent("policy")

    async def _assign(self, service: Service, step: str) -> None:
        chosen = dict.fromkeys(self.sent_all("ids"), self.sent("tenant_id"))
        if step != "assign":
            stock = await stock_of(self.gateway, self.actor, service.id)
            found = await stock.find(NO_OWNER, self.asked("q") if step == "assign_all" else "")
            chosen = {
                f"{record.collection} {record.id}": owner
                for record in stock.records(found, limit=MOST_AT_ONCE)
                if (owner := self._owner_for(record, step)) is not None
            }
        if not chosen:
            raise Invalid("Tick one or more rows first." if step == "assign" else "No record here is without an owner.")
        if not all(chosen.values()):
            raise Invalid("Choose whom to assign them to.")

        def assign(draft: Draft) -> None:
            for value, owner in chosen.items():
                collection, _, record_id = value.partition(" ")
                tenant_id = None if owner in (EVERYONE, NOBODY) else owner
                ledger.assign(draft, service.id, collection, [record_id], tenant_id, owner == EVERYONE)

        await self.gateway.state.change(self.actor, assign)
        self.go(self.with_query(page=""), f"Assigned {counted(len(chosen), 'record')}.")

    def _owner_for(self, record: OwnedRecord, step: str) -> str | None:
        if step == "assign_seeded":
            return EVERYONE if record.seeded else None
        return self._suggested_tenant(record) if step == "assign_suggested" else self.sent("tenant_id")


class AllowRoute(PageHandler):
    access = Access.PLATFORM_ADMIN

    async def post(self, service_id: str) -> None:
        route, allow = self.sent("route"), bool(self.sent("allow"))

        def switch(draft: Draft) -> None:
            others = {*self.authority.find(draft.services, service_id).allowed_routes} - {route}
            services.update(draft, service_id, {"allowed_routes": (*others, *([route] if allow else []))})

        await self.gateway.state.change(self.actor, switch)
        self.go(f"/admin/services/{service_id}/", "Users may send it now." if allow else "It is for platform admins.")
