"""Lists what an admin may see, searched and in order, for the console and the admin API alike."""

from gatekeeper.core.audit.entries import describe
from gatekeeper.core.directory.authority import Authority
from gatekeeper.core.memory.tables import R, Table
from gatekeeper.core.memory.view import View
from gatekeeper.stores import records
from gatekeeper.stores.records import Record, fold


def search(authority: Authority, table: Table[R], text: str = "", tenant_id: str | None = None) -> list[R]:
    """The records in which every word of `text` occurs, by name."""
    view = authority.view
    found = authority.visible(table)
    if tenant_id:
        found = [record for record in found if tenant_of(view, record) == tenant_id]
    if words := fold(text).split():
        texts = (fold(_searched(view, record)) for record in found)
        found = [record for record, about in zip(found, texts, strict=True) if all(map(about.__contains__, words))]
    if table.record_type is records.Session:
        return sorted(found, key=lambda session: -session.created_at)  # type: ignore[attr-defined]
    found.sort(key=lambda record: f"{_sorted_by(view, record).casefold()}\0{record.id}")
    return found


def tenant_of(view: View, record: Record) -> str | None:
    if isinstance(record, records.Session | records.ApiKey):
        user = view.users.get(record.user_id)
        return user.tenant_id if user else None
    return record.id if isinstance(record, records.Tenant) else getattr(record, "tenant_id", None)


def _sorted_by(view: View, record: Record) -> str:
    if isinstance(record, records.Grant):
        return describe(view, view.users.get(record.user_id) or view.groups.get(record.group_id))
    return describe(view, record)


def _searched(view: View, record: Record) -> str:
    match record:
        case records.User():
            return f"{record.username} {record.email} {record.first_name} {record.last_name}"
        case records.Tenant():
            return f"{record.code} {record.name}"
        case records.Service():
            return f"{record.code} {record.name} {record.proxy_name}"
        case records.Session():
            return f"{describe(view, view.users.get(record.user_id))} {record.address}"
        case records.Farm():
            return " ".join((record.name, record.id, *(p.name for p in view.parcels.where(farm_id=record.id))))
    return describe(view, record)
