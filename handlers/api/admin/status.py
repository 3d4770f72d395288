"""The top of the console's overview, as JSON."""

from msgspec import Struct

from gatekeeper.core.operations import protections
from gatekeeper.core.operations.trouble import Trouble, last_backup_at, troubles
from gatekeeper.core.operations.warnings import SetupWarning
from gatekeeper.handlers.api.admin import AdminHandler
from gatekeeper.handlers.api.base import operation


class Status(Struct):
    trouble: list[Trouble]
    protections_off: list[SetupWarning]
    last_backup_at: float | None  # None if there is none, and for a tenant admin


class StatusHandler(AdminHandler):
    @operation(answer=Status)
    def get(self) -> None:
        """What is broken, which protections are off, and the last backup. Times are seconds since 1970."""
        gateway, authority = self.gateway, self.authority
        backed_up_at = last_backup_at(authority.view) if authority.platform else None
        self.reply(Status(troubles(gateway, authority), protections.needed(authority, gateway.settings), backed_up_at))
