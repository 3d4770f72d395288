"""The top of the console's overview, as JSON."""

from msgspec import Struct

from gatekeeper.core.directory.authority import Authority
from gatekeeper.core.operations import protections
from gatekeeper.core.operations.trouble import Trouble, last_backup_at, troubles
from gatekeeper.core.operations.warnings import SetupWarning
from gatekeeper.handlers.api.base import ApiHandler, operation
from gatekeeper.handlers.base import Access


class Status(Struct):
    trouble: list[Trouble]
    protections_off: list[SetupWarning]
    last_backup_at: float | None  # None if there is none, and for a tenant admin


class StatusHandler(ApiHandler):
    access = Access.ADMIN

    @operation(answer=Status)
    def get(self) -> None:
        """What is broken, which protections are off, and the last backup. Times are seconds since 1970."""
        gateway, view = self.gateway, self.gateway.state.view
        authority = Authority(view, self.actor)
        backed_up_at = last_backup_at(view) if authority.platform else None
        self.reply(Status(troubles(gateway, authority), protections.needed(authority, gateway.settings), backed_up_at))
