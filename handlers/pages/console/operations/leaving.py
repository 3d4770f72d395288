"""Erasing a user, and the steps of a tenant's departure. Their part of core is imported on first use."""

from gatekeeper.core.auth.receipts import Submission
from gatekeeper.core.directory import tenants
from gatekeeper.core.directory.authority import Authority
from gatekeeper.core.errors import BadGateway, Invalid, Refusal
from gatekeeper.core.leaving.report import WHAT_STAYS, DepartureReport, StayingRecord
from gatekeeper.handlers.base import Access
from gatekeeper.handlers.downloads import send_departure
from gatekeeper.handlers.pages.console.users.user_actions import UserStep
from gatekeeper.handlers.pages.forms import FormPage, Question, ask
from gatekeeper.handlers.pages.widgets import Cell, Field, Row

STAYING_SHOWN = 50
_ERASES = "Their names, emails and network addresses go from the audit trail. This cannot be undone."
_ELSEWHERE = "Any entries outside your tenant's trail, or not clearly about them, are left to a platform admin."


def _what_stays(authority: Authority) -> str:
    return WHAT_STAYS if authority.platform else f"{_ELSEWHERE} {WHAT_STAYS}"


class ErasePage(UserStep):
    async def post(self, user_id: str) -> None:
        from gatekeeper.core.leaving import erasure

        user, back = self.subject(user_id)
        if self.sent("confirmed"):
            await erasure.erase(self.gateway, self.actor, user.id)
            self.go("/admin/users/", f"The user is erased. {_what_stays(self.authority)}")
        else:
            await self.gateway.state.preview(self.actor, erasure.begin, user.id)
            notes = [
                "Their account is deleted, with its grants, sessions and keys.",
                _ERASES,
                _what_stays(self.authority),
            ]
            ask(self, Question(f"Erase {user.username}?", "Erase", back, notes))


class EraseDeletedPage(FormPage):
    access = Access.ADMIN

    async def show(self, *path: str) -> None:
        from gatekeeper.core.leaving import erasure

        intro = f"{_ERASES} {_what_stays(self.authority)}"
        waiting = [", ".join(erasure.names_in(one)) for one in self.view.pending_erasures if not one.by_platform]
        if waiting and self.authority.platform:
            intro += f" Tenant admins have left these to you, with all the names that would go: {'; '.join(waiting)}."
        hint = "Whoever has that name now is left alone. This also finishes an erasure that was cut off."
        field = Field("username", "Their username or email", hint=hint, required=True)
        self.show_form("Erase a deleted user", [field], "Erase", "/admin/audit/", intro)

    async def submit(self, *path: str) -> None:
        from gatekeeper.core.leaving import erasure

        await erasure.erase_deleted(self.gateway, self.actor, self.sent("username"))
        self.go("/admin/audit/", f"The user is erased. {_what_stays(self.authority)}")


class DeparturePage(FormPage):
    access = Access.PLATFORM_ADMIN
    outcome: DepartureReport | None = None  # of the deletion that this request made

    def recognise_form(self) -> Submission | None:
        """A download may be had as often as it is asked for."""
        return None if self.sent("step") == "download" else super().recognise_form()

    async def show(self, *path: str) -> None:
        from gatekeeper.core.leaving import departure

        tenant, report = self.authority.find(self.view.tenants, path[0]), self.outcome
        try:
            report = report or await departure.count_records(self.gateway, self.actor, tenant.id)
        except BadGateway as error:
            self.rejection = self.rejection or error
        counts, staying = (report.collections, report.staying) if report else ([], [])
        self.render(
            "console/departure.html",
            tenant=tenant,
            report=report,
            download=self.view.departures.get(tenant.id),
            deleted=sum(one.deleted for one in counts) if self.outcome else None,
            to_delete=sum(one.records - one.staying - one.deleted for one in counts),
            rows=[
                Row("", [Cell(one.collection, note=one.service), Cell(f"{left:,}"), Cell(f"{one.staying:,}")])
                for one in counts
                if (left := one.records - one.deleted)
            ],
            staying=list(map(_row_of, staying[:STAYING_SHOWN])),
            fields=[Field("code", "Code", hint="From README.txt in the download.", required=True)],
        )

    async def submit(self, *path: str) -> None:
        from gatekeeper.core.leaving import departure

        tenant = self.authority.find(self.view.tenants, path[0])
        if self.sent("step") == "download":
            await self._download(tenant.id)
        elif self.sent("step") == "delete":
            self.outcome = await departure.delete(self.gateway, self.actor, tenant.id, self.sent("code"))
            await self.show(*path)
        elif self.sent("step") == "disable":
            await self.gateway.state.change(self.actor, tenants.update, tenant.id, {"active": False})
            self.go(self.with_query(), "Disabled the tenant.")
        else:
            raise Invalid("Choose one of the steps.")

    async def _download(self, tenant_id: str) -> None:
        try:
            await send_departure(self, tenant_id)
        except Refusal as refusal:
            if not self.headers_sent:
                raise
            self.abort(refusal)


def _row_of(record: StayingRecord) -> Row:
    why = Cell(record.reason, note="" if record.downloadable else "It cannot be downloaded either.")
    return Row(record.id, [Cell(f"{record.collection} {record.id}", note=record.service), why])
