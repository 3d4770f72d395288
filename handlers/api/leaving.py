"""A person's export and erasure, a departing tenant's records, and farms that are sold.

Their part of core is imported on first use, so that it costs an idle gateway nothing.
"""

from typing import Annotated, Any

from msgspec import Meta, Struct

from gatekeeper.core.errors import Invalid
from gatekeeper.core.leaving.report import DepartureReport
from gatekeeper.handlers.api.base import ApiHandler, operation
from gatekeeper.handlers.base import Access
from gatekeeper.handlers.downloads import BINARY, send_departure, send_export


class ExportHandler(ApiHandler):
    access = Access.USER

    @operation(answer=dict[str, Any])
    async def get(self) -> None:
        """All that the gateway holds on the caller."""
        await send_export(self, self.caller())


class EraseHandler(ApiHandler):
    access = Access.ADMIN

    @operation(statuses=(204,))
    async def post(self, user_id: str) -> None:
        """Delete the user, and take their names and addresses out of the audit trail."""
        from gatekeeper.core.leaving import erasure

        await erasure.erase(self.gateway, self.actor, user_id)
        self.reply(None, 204)


class DeletedUser(Struct):
    name: str  # or email


class EraseDeletedHandler(ApiHandler):
    access = Access.ADMIN

    @operation(body=DeletedUser, statuses=(204,))
    async def post(self) -> None:
        """Erase a user who was deleted earlier, or finish an erasure that was cut off."""
        from gatekeeper.core.leaving import erasure

        await erasure.erase_deleted(self.gateway, self.actor, self.parse(DeletedUser).name)
        self.reply(None, 204)


class TenantRecordsHandler(ApiHandler):
    access = Access.PLATFORM_ADMIN

    @operation(answer=DepartureReport)
    async def get(self, tenant_id: str) -> None:
        """Count the tenant's records in every service, and name those that could not be deleted."""
        from gatekeeper.core.leaving import departure

        self.reply(await departure.count_records(self.gateway, self.actor, tenant_id))


class DownloadHandler(ApiHandler):
    access = Access.PLATFORM_ADMIN

    @operation(answer=Annotated[str, Meta(extra_json_schema={"format": "binary"})], media_type=BINARY)
    async def post(self, tenant_id: str) -> None:
        """The tenant's records, zipped. If the tenant is disabled, README.txt has the code that deletes them."""
        await send_departure(self, tenant_id)


class DownloadCode(Struct):
    code: str


class DeleteRecordsHandler(ApiHandler):
    access = Access.PLATFORM_ADMIN

    @operation(body=DownloadCode, answer=DepartureReport)
    async def post(self, tenant_id: str) -> None:
        """Delete the records that the download with this code had."""
        from gatekeeper.core.leaving import departure

        self.reply(await departure.delete(self.gateway, self.actor, tenant_id, self.parse(DownloadCode).code))


class FarmSale(Struct):
    farm_ids: list[str]
    tenant_id: str
    dry_run: bool = False


class LostAccess(Struct):
    user_id: str
    username: str
    farm_ids: list[str]


class FarmSaleOutcome(Struct):
    lose_access: list[LostAccess]


class FarmSalesHandler(ApiHandler):
    access = Access.PLATFORM_ADMIN

    @operation(body=FarmSale, answer=FarmSaleOutcome)
    async def post(self) -> None:
        """Pass farms to a tenant, and name who loses access."""
        from gatekeeper.core.leaving import sales

        sale = self.parse(FarmSale)
        if not sale.farm_ids:
            raise Invalid.field("farm_ids", "Name at least one farm.")
        step = sales.losses if sale.dry_run else sales.sell
        losses = await step(self.gateway.state, self.actor, sale.farm_ids, sale.tenant_id)
        lost = [LostAccess(one.user.id, one.user.username, [farm.id for farm in one.farms]) for one in losses]
        self.reply(FarmSaleOutcome(lost))
