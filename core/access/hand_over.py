"""Who is sent on to FarmCalendar's own pages, which show and change every tenant's records."""

from gatekeeper.core.access.callers import Caller
from gatekeeper.core.access.decision import Target, decide
from gatekeeper.core.access.places import last_end
from gatekeeper.core.directory.authority import is_offered
from gatekeeper.core.directory.services import FARM_CALENDAR
from gatekeeper.core.errors import Forbidden
from gatekeeper.core.languages import Text
from gatekeeper.core.memory.tenancy import has_sole_tenant
from gatekeeper.core.memory.view import View
from gatekeeper.core.settings.schema import LoginSettings
from gatekeeper.stores.records import ACTIONS
from gatekeeper.stores.search import plain

ACCESS_ENDED = Text("Your access has ended. Ask your admin if you need it again.")


def calendar_targets(settings: LoginSettings) -> list[str]:
    """The login targets that lead to FarmCalendar: those of its name or code, and any with the URL of one."""
    named = (name for name in settings.targets if "".join(filter(str.isalnum, plain(name))) in ("farmcalendar", "fc"))
    urls = {settings.targets[name] for name in named}
    return [name for name, url in settings.targets.items() if url in urls]


def has_whole_calendar(view: View, caller: Caller) -> bool:
    """Whether the caller may see and change everything in FarmCalendar."""
    user, calendar = caller.user, Target(view.services[FARM_CALENDAR])
    runs_only_tenant = user.tenant_admin and caller.tenant is not None and has_sole_tenant(view)
    if not (user.platform_admin or runs_only_tenant):
        return False
    return all(decide(caller, action, calendar).allowed for action in ACTIONS)


def require_may_enter(view: View, settings: LoginSettings, caller: Caller, target: str) -> None:
    """Before a login target is handed the caller's tokens."""
    if target not in calendar_targets(settings):
        return
    calendar = view.services[FARM_CALENDAR]
    verdict = decide(caller, "view", Target(calendar))
    # `decide` lets a dormant grant through, since the gateway then filters all away. Those pages filter nothing.
    # Nor is it for a farmer's share to open them.
    rights = caller.rights_on(calendar.id).all
    granted_in = {one.tenant_id for one in rights if one.live and "view" in one.actions and not one.share_id}
    is_dormant = verdict.right is not None and not granted_in
    if not verdict.allowed or is_dormant:
        message = Text(
            "Your password is right, but you have no access to {application}. Ask your admin for it.",
            application=calendar.name,
        )
        if verdict.code == "action_missing" and last_end(view, caller.user, caller.user.tenant_id):
            message = ACCESS_ENDED
        raise Forbidden(message, code="no_hand_over", cause=verdict.reason if not verdict.allowed else "")
    home = caller.user.tenant_id
    if verdict.right and not (is_offered(calendar, home) and home in granted_in):
        message = Text(
            "Your password is right, but {application}'s own pages are not for guests. Use the dashboard.",
            application=calendar.name,
        )
        raise Forbidden(message, code="no_hand_over")
    if settings.hand_over == "admins" and not has_whole_calendar(view, caller):
        raise Forbidden(
            Text(
                "Your password is right, but {application}'s own pages are only for admins who may see every farm "
                "there. Use the dashboard instead.",
                application=calendar.name,
            ),
            code="no_hand_over",
            cause="login.hand_over is 'admins', or tokens.separate is on.",
        )
