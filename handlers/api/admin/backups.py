"""A backup on request."""

from msgspec import Struct

from gatekeeper.core.operations.backups import Backups
from gatekeeper.handlers.api.base import ApiHandler, operation
from gatekeeper.handlers.base import Access


class MadeBackup(Struct):
    file: str


class BackupsHandler(ApiHandler):
    access = Access.PLATFORM_ADMIN

    @operation(answer=MadeBackup, statuses=(201,))
    async def post(self) -> None:
        """Write a backup into backup.folder now, and read it back."""
        self.reply(MadeBackup(str(await Backups(self.gateway).run_now(self.actor))), 201)
