"""Where tenants or farms are not kept apart, or a sign-in cannot work, for the start-up log and the console."""

from collections.abc import Iterable, Iterator

from msgspec import Struct

from gatekeeper.core.access.hand_over import calendar_targets
from gatekeeper.core.access.policy_gaps import about_policy, guards_nothing
from gatekeeper.core.auth.apps_cookie import why_unreachable
from gatekeeper.core.directory.services import FARM_CALENDAR
from gatekeeper.core.farms.farmcalendar import FARMS, TYPES
from gatekeeper.core.memory.view import View
from gatekeeper.core.policies import reading
from gatekeeper.core.settings.schema import Settings
from gatekeeper.stores.records import Tenant


class SetupWarning(Struct, frozen=True):
    text: str
    label: str = ""  # of the button that leads to the remedy, if the console has one
    path: str = ""
    effect: str = ""  # if a protection is off: what turning it on changes
    setting: str = ""  # the one that turns it on, with its value


def about_farms(tenants: Iterable[Tenant]) -> Iterator[SetupWarning]:
    for tenant in sorted(tenants, key=lambda tenant: tenant.name):
        if tenant.active and not tenant.farms_apart:
            text = (
                f"Farms are not kept apart in {tenant.name} ({tenant.code}). Any of its users can see and delete the "
                "others' datasets, locations and models. A grant on one parcel opens all its materials, and its "
                "FarmCalendar records that have no parcel. Its guests see its records only in FarmCalendar."
            )
            effect = "Members see the records of their own farms. Older records must be moved to their farms."
            yield SetupWarning(text, "Keep farms apart", f"/admin/tenants/{tenant.id}/apart/", effect)


def about_materials(view: View, who_sees: str = "All tenants see each other's") -> Iterator[SetupWarning]:
    calendar = view.services.get(FARM_CALENDAR)
    if calendar and calendar.access == "scoped" and not calendar.private_materials:
        text = f"{who_sees} fertilizers and pesticides, with their prices."
        effect = "A tenant sees its own materials, and those that belong to nobody."
        yield SetupWarning(text, "Keep them apart", "/admin/catalog/shared/", effect)


def setup_warnings(view: View, settings: Settings) -> Iterator[SetupWarning]:
    for service in sorted(view.services, key=lambda service: service.name):
        if service.active and reading.shipped_for(service) and not service.policy:
            text = f"Tenants are not kept apart in {service.name} ({service.proxy_name}): its policy is off."
            effect = "Each tenant sees its own records. Older ones are hidden until you assign them."
            yield SetupWarning(text, "Turn it on", f"/admin/services/{service.id}/policy/", effect)
        if service.active and guards_nothing(view, service):
            text = f"Tenants are not kept apart in {service.name}: its policy fits none of its routes. Check its base."
            yield SetupWarning(text, "See the policy", f"/admin/services/{service.id}/policy/")
        for text in about_policy(view, service) if service.active else ():
            effect = "The policy judges these requests too, and refuses what it does not allow."
            yield SetupWarning(text, "See the policy", f"/admin/services/{service.id}/policy/", effect)
        for url in service.public_urls if service.active and service.browser else ():
            if problem := why_unreachable(settings, url):
                yield SetupWarning(f"Nobody can sign in to {service.name} at {url}. {problem}")
    yield from about_farms(view.tenants)
    nobodys = (one for one in view.ownerships.where(tenant_id="") if one.names_nobody and not one.gone)
    if in_doubt := sum(one.collection not in (FARMS, TYPES) for one in nobodys):
        text = f"FarmCalendar records that have no owner, because a create ended in doubt: {in_doubt:,}."
        yield SetupWarning(text, "Assign them", "/admin/catalog/hidden/")
    if waiting := sum(view.erasures[one.id].finished for one in view.pending_erasures):
        text = f"Users whom a tenant admin has erased, and who are still named beyond that admin's reach: {waiting:,}."
        yield SetupWarning(text, "Finish erasing", "/admin/audit/erase/")
    if len(view.tenants) > 1:
        yield from about_materials(view)
    is_shared = len(view.tenants) > 1 or any(tenant.farms_apart for tenant in view.tenants)
    calendar = view.services.get(FARM_CALENDAR)
    if is_shared and calendar and calendar.active and calendar.access != "scoped":
        text = f"Tenants and farms are not kept apart in {calendar.name}: its access is not scoped."
        effect = "Users see and change only the farms and parcels that their grants cover."
        yield SetupWarning(text, "See the service", f"/admin/services/{calendar.id}/", effect)
    if is_shared and settings.login.hand_over != "admins" and calendar_targets(settings.login):
        yield SetupWarning(
            "Users are handed over to FarmCalendar's own pages, which show and change everyone's records.",
            effect="Only admins who may see every farm get there. Farmers use the dashboard.",
            setting='login.hand_over = "admins"',
        )
