"""The overview's button that makes a backup."""

from gatekeeper.core.operations.backups import Backups
from gatekeeper.handlers.base import Access
from gatekeeper.handlers.pages.base import PageHandler


class BackUpNow(PageHandler):
    access = Access.PLATFORM_ADMIN

    async def post(self) -> None:
        path = await Backups(self.gateway).run_now(self.actor)
        self.go("/admin/", f"Wrote {path.name}, and read it back.")
