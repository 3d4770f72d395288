"""The account page's button for all that the gateway holds on its user."""

from gatekeeper.handlers.base import Access
from gatekeeper.handlers.downloads import send_export
from gatekeeper.handlers.pages.base import PageHandler


class ExportPage(PageHandler):
    access = Access.USER

    def recognise_form(self) -> None:
        """A download may be had as often as it is asked for."""

    async def post(self) -> None:
        await send_export(self, self.caller)
