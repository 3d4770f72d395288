"""The remedy for a lost device, in the admin API."""

from gatekeeper.core.operations import lost_device
from gatekeeper.handlers.api.base import ApiHandler, operation
from gatekeeper.handlers.base import Access


class LostDeviceHandler(ApiHandler):
    access = Access.ADMIN

    @operation(statuses=(204,))
    async def post(self, user_id: str) -> None:
        """End the user's sessions and password links, and remove their second factor, passkeys and API keys."""
        await self.gateway.state.change(self.actor, lost_device.lock_out, user_id)
        self.reply(None, 204)
