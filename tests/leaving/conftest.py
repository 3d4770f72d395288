from gatekeeper.stores.interface import AuditQuery
from tests.commands.conftest import command  # noqa: F401
from tests.mail.conftest import no_delay, server, world  # noqa: F401


async def trail(running, **conditions):
    """By id."""
    await running.gateway.trail.flush()
    found = await running.gateway.state.store.audit(AuditQuery(limit=10**6, **conditions))
    return {entry.id: entry for entry in found}
