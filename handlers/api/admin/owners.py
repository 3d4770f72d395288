"""/api/admin/services/ID/records/: whose each record is, and where."""

from msgspec import UNSET, Struct, UnsetType

from gatekeeper.core.errors import Invalid
from gatekeeper.core.owners import ledger
from gatekeeper.core.owners.admin.inventory import Inventory
from gatekeeper.core.places import moving
from gatekeeper.core.places.inventory import records_of
from gatekeeper.handlers.api.admin import AdminHandler, Limit, Offset
from gatekeeper.handlers.api.base import operation


class RecordQuery(Struct):
    search: str = ""
    tenant_id: str = ""  # or "common", or "none"
    limit: Limit | None = None
    offset: Offset = 0


class RecordAssignment(Struct):
    collection: str
    ids: list[str | int]
    tenant_id: str | None = None
    common: bool = False
    place: str | UnsetType | None = UNSET  # "farm:UUID" or "parcel:UUID"; empty or null takes the place away


class RecordsHandler(AdminHandler):
    @operation(query=RecordQuery, answer=Inventory)
    async def get(self, service_id: str) -> None:
        """List the records that the service holds, with their owners: all of them, or a page if `limit` is given."""
        query = self.parse_query(RecordQuery)
        limit = query.limit or (100 if query.offset else None)
        found = await records_of(
            self.gateway, self.actor, service_id, query.tenant_id, query.search, query.offset, limit
        )
        if limit and (end := query.offset + limit) < (found.count or 0):
            found.next = self.next_page(query, offset=end).replace("{id}", service_id)
        self.reply(found)

    @operation(body=RecordAssignment, statuses=(204,))
    async def post(self, service_id: str) -> None:
        """Move records to a `place`. Or give them to a tenant, make them common or, with none of these, hide them."""
        given = self.parse(RecordAssignment)
        if not given.ids:
            raise Invalid.field("ids", "Name at least one record.")
        state, named = self.gateway.state, (service_id, given.collection, given.ids)
        if given.place is UNSET or (given.common and not given.place):
            await state.change(self.actor, ledger.assign, *named, given.tenant_id, given.common)
        elif given.common:
            raise Invalid.field("common", "A common record has no place.")
        else:
            await state.change(self.actor, moving.move_named, self.gateway, *named, given.place or "", given.tenant_id)
        self.reply(None, 204)
