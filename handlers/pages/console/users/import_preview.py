"""What the preview of an import shows: how the file is read, and what that gives each member."""

from typing import Any

from gatekeeper.core.directory.services import FARM_CALENDAR
from gatekeeper.core.files.spreadsheet import Sheet
from gatekeeper.core.text import expiry
from gatekeeper.core.transfer.members import columns
from gatekeeper.core.transfer.members.plan import USUAL_ROLE, Entry, Options, Plan
from gatekeeper.handlers.pages.base import PageHandler
from gatekeeper.handlers.pages.widgets import Cell, Field, Row, counted

_LABELS = {"": "Ignore"} | {name: name.replace("_", " ").capitalize() for name in (*columns.ACCOUNT, *columns.ACCESS)}
_LABELS["tenant_code"] = "Tenant"
_ORDERS = [
    ("", "As the file shows"),
    ("day-first", "Day first: 31/10/2027"),
    ("month-first", "Month first: 10/31/2027"),
]


def values(page: PageHandler, sheet: Sheet, plan: Plan, options: Options) -> dict[str, Any]:
    """For console/import_preview.html."""
    new = sum(entry.is_new for entry in plan.entries)
    changed = len(plan.added_to)
    summary = f"Creates {counted(new, 'tenant admin' if options.tenant_admins else 'user')}"
    summary += f" and {counted(plan.grants, 'grant')}." + f" Adds to {counted(changed, 'user')}." * bool(changed)
    return {
        "sheet": sheet,
        "plan": plan,
        "notes": [*sheet.notes, *plan.notes],
        "summary": summary if new or changed else "",
        "labels": lambda column: list((_LABELS | {column: _LABELS.get(column, column)}).items()),
        "fields": _fields(page, sheet, plan.held_back or options.give_back),
        "rows": [Row(entry.user.id, _cells(page, entry)) for entry in plan.entries],
    }


def _fields(page: PageHandler, sheet: Sheet, has_losses: bool) -> list[Field]:
    """Only those that this file gives a reason for."""
    read, fields = {column.name for column in sheet.columns}, []
    if len(sheet.titles) > 1:
        fields.append(Field("sheet", "Sheet", "select", options=[(title, title) for title in sheet.titles]))
    if "farm" in read:
        tenant_id, roles = page.sent("tenant_id"), page.view.roles.where(service_id=FARM_CALENDAR)
        names = {role.name for role in roles if page.authority.covers(role) and tenant_id in ("", role.tenant_id)}
        options = [(name, name) for name in (USUAL_ROLE, *sorted(names - {USUAL_ROLE}))]
        fields.append(Field("role", "Role", "select", hint="For rows that name none.", options=options))
    if "last_day" in read:
        fields.append(Field("dates", "Dates", "select", options=_ORDERS))
    fields.append(Field("skip_rows", "Leave out rows", hint="Their numbers, as in 42, 43."))
    if sheet.hidden:
        fields.append(Field("skip_hidden", "Leave out hidden rows", "switch"))
    if has_losses:
        hint = "To every row marked above. Leave out those who have left."
        fields.append(Field("give_back", "Give back access that ended or was taken away", "switch", hint=hint))
    return fields


def _cells(page: PageHandler, entry: Entry) -> list[Cell]:
    user, tenant = entry.user, page.view.tenants.get(entry.user.tenant_id)
    about = [user.full_name, user.email * (user.email != user.username)]
    about += [tenant.code] if tenant and page.authority.platform else []
    until = f"Until {expiry.last_day(user.expires_at, page.zone)}" if user.expires_at else ""
    state = "Disabled" if not user.active else "Ended" if expiry.has_ended(user) else until
    return [
        Cell(user.username, note=" · ".join(filter(None, about))),
        Cell(", ".join(map(str, entry.rows))),
        Cell("New" if entry.is_new else "Here already", note=state, tone="good" if entry.is_new else "plain"),
        Cell("\n".join(entry.changes)),
    ]
