"""The console's first page: how things stand, and what to do next."""

from collections.abc import Iterator

from gatekeeper.core.directory import guests, listing
from gatekeeper.core.directory.authority import is_admin
from gatekeeper.core.directory.services import FARM_CALENDAR
from gatekeeper.core.farms.catalog.sync import status_of
from gatekeeper.core.https import certificates
from gatekeeper.core.mail import unsent
from gatekeeper.core.operations.protections import visible_warnings
from gatekeeper.core.operations.trouble import last_backup_at, troubles
from gatekeeper.core.operations.warnings import SetupWarning
from gatekeeper.handlers.base import Access
from gatekeeper.handlers.pages.base import PageHandler
from gatekeeper.handlers.pages.console.expiry_fields import SOON_DAYS, ending_soon
from gatekeeper.handlers.pages.widgets import Cell, Row, ago, counted
from gatekeeper.stores.records import Farm, Service, User


class OverviewPage(PageHandler):
    access = Access.ADMIN

    async def get(self) -> None:
        hidden = await self._hidden()
        view, authority = self.view, self.authority
        users, grants = authority.visible(view.users), len(authority.visible(view.grants))
        farms = [farm for farm in authority.visible(view.farms) if not farm.gone]
        parcels = sum(len(view.parcels_on(farm.id)) for farm in farms)
        counts = [("Tenants", len(view.tenants), "tenants")] if authority.platform else []
        counts += [("Users", len(users), "users"), ("Farms", len(farms), "catalog"), ("Parcels", parcels, "catalog")]
        counts += [("Grants", grants, "grants"), ("Sessions", len(authority.visible(view.sessions)), "sessions")]
        ending, more_ending = ending_soon(authority, self.zone)
        warned = visible_warnings(authority, self.gateway.settings)
        self.render(
            "console/overview.html",
            tenant=view.tenants.get(authority.tenant_id),
            counts=counts,
            ending=ending,
            more_ending=more_ending,
            soon_days=SOON_DAYS,
            failed_mails=len(unsent.failed(authority)),
            troubles=troubles(self.gateway, authority),
            protections_off=sum(bool(warning.effect) for warning in warned),
            setup_warnings=[*(warning for warning in warned if not warning.effect), *hidden],
            backed_up_at=last_backup_at(view),
            steps=list(self._next_steps(users, farms, grants)),
            services=[self._service_row(service) for service in listing.search(authority, view.services)],
            status=status_of(view),
            certificate=certificates.in_use(view, self.gateway.settings.https) if authority.platform else None,
            hours=self.gateway.meter.last_day(authority),
        )

    async def _hidden(self) -> list[SetupWarning]:
        counts = await self.application.unowned.of_all(self.caller.user) if self.authority.platform else []
        return [
            SetupWarning(
                f"{service.name} has {counted(count, 'record')} with no owner, which farmers do not see.",
                "Assign them",
                f"/admin/services/{service.id}/policy/?tenant=none",
            )
            for service, count in counts
        ]

    def _next_steps(self, users: list[User], farms: list[Farm], grants: int) -> Iterator[tuple[str, str, str]]:
        """Each as what is missing, the button's label, and where it leads."""
        view = self.view
        if waiting := [one for one in self.authority.visible(view.guests) if guests.state_of(view, one) == "waiting"]:
            text = f"{counted(len(waiting), 'guest')} must be confirmed before their grants count."
            yield text, "Send a link", f"/admin/guests/{waiting[0].id}/"
        if self.authority.platform:
            if not len(view.tenants):
                yield ("There is no tenant yet. Each organisation needs one.", "Create a tenant", "/admin/tenants/new/")
            if not view.routes.where(service_id=FARM_CALENDAR):
                text = (
                    "FarmCalendar has not registered yet. "
                    "Start it with this gateway's address and an account that may register it."
                )
                yield text, "See services", "/admin/services/"
            if len(view.tenants) and (unowned := sum(farm.tenant_id is None for farm in farms)):
                text = f"{counted(unowned, 'farm')} with no tenant, which only platform admins can see."
                yield text, "Assign farms", "/admin/catalog/?tenant=none"
        if len(view.tenants) and all(map(is_admin, users)):
            yield "There are no users yet, other than admins.", "Create a user", "/admin/users/new/"
        elif any(farm.tenant_id for farm in farms) and not grants:
            yield "Nobody has been granted a farm yet.", "Grant access", "/admin/grants/new/"

    def _service_row(self, service: Service) -> Row:
        contact, check = self.gateway.meter.contacts.get(service.id), self.gateway.meter.checks.get(service.id)
        if not service.active:
            state = Cell("Disabled", tone="plain")
        elif not self.view.routes.where(service_id=service.id):
            state = Cell("Not registered", tone="plain")
        elif check and check.problem:
            state = Cell("Down", note=f"Noticed {ago(check.at)}", tone="bad")
        elif check and (contact is None or contact.at < check.at):
            state = Cell("Reachable", tone="good")
        elif contact is None:
            state = Cell("Not called yet", tone="plain")
        elif contact.problem:
            # The request that failed may have been another tenant's.
            problem = contact.problem if self.authority.platform else ""
            state = Cell("Failing", note=f"{ago(contact.at)}{problem and ': '}{problem}", tone="bad")
        else:
            state = Cell("Answering", note=ago(contact.at), tone="good")
        name = Cell(service.name, f"/admin/services/{service.id}/")
        return Row(service.id, [name, Cell(service.access.title()), state])
