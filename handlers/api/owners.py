"""/api/admin/services/ID/records/: whose each record is, in a service with a policy."""

from urllib.parse import urlencode

from msgspec import Struct
from msgspec.structs import asdict

from gatekeeper.core.errors import Invalid
from gatekeeper.core.owners import ledger
from gatekeeper.core.owners.inventory import Inventory, inventory
from gatekeeper.handlers.api.admin import Limit, Offset
from gatekeeper.handlers.api.base import ApiHandler, operation
from gatekeeper.handlers.base import Access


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


class RecordsHandler(ApiHandler):
    access = Access.PLATFORM_ADMIN

    @operation(query=RecordQuery, answer=Inventory)
    async def get(self, service_id: str) -> None:
        """List the records that the service holds, with their owners: all of them, or a page if `limit` is given."""
        query = self.parse_query(RecordQuery)
        limit = query.limit or (100 if query.offset else None)
        found = await inventory(
            self.gateway, self.actor, service_id, query.tenant_id, query.search, query.offset, limit
        )
        if limit and (end := query.offset + limit) < (found.count or 0):
            following = {name: value for name, value in (asdict(query) | {"offset": end}).items() if value}
            found.next = f"{self.public_url}/api/admin/services/{service_id}/records/?{urlencode(following)}"
        self.reply(found)

    @operation(body=RecordAssignment, statuses=(204,))
    async def post(self, service_id: str) -> None:
        """Give records to a tenant, make them common or, with neither, hide them."""
        given = self.parse(RecordAssignment)
        if not given.ids:
            raise Invalid.field("ids", "Name at least one record.")
        arguments = service_id, given.collection, given.ids, given.tenant_id, given.common
        await self.gateway.state.change(self.actor, ledger.assign, *arguments)
        self.reply(None, 204)
