"""The page that lists the protections that are off."""

from gatekeeper.core.operations import protections
from gatekeeper.handlers.base import Access
from gatekeeper.handlers.pages.base import PageHandler


class ProtectionsPage(PageHandler):
    access = Access.ADMIN

    async def get(self) -> None:
        about = self.authority, self.gateway.settings
        optional = [*await protections.left_open(self.gateway, self.authority), *protections.optional(*about)]
        self.render("console/protections.html", needed=protections.needed(*about), optional=optional)
