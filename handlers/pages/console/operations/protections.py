"""The page that lists the protections that are off."""

from gatekeeper.core.operations import protections
from gatekeeper.handlers.base import Access
from gatekeeper.handlers.pages.base import PageHandler


class ProtectionsPage(PageHandler):
    access = Access.ADMIN

    async def get(self) -> None:
        about = self.authority, self.gateway.settings
        self.render(
            "console/protections.html", needed=protections.needed(*about), optional=list(protections.optional(*about))
        )
