"""Answers that are files, sent while they are made. What makes them is imported on first use."""

from collections.abc import AsyncGenerator
from contextlib import aclosing
from urllib.parse import quote

from gatekeeper.core.access.callers import Caller
from gatekeeper.handlers.base import Handler

BINARY = "application/octet-stream"  # openapi-python-client knows no other type for a file


async def send_export(handler: Handler, caller: Caller) -> None:
    from gatekeeper.core.leaving.export import export

    await _send_file(handler, "my-data.json", "application/json", export(handler.gateway, handler.actor, caller))


async def send_departure(handler: Handler, tenant_id: str) -> None:
    from gatekeeper.core.leaving.departure import download

    tenant = handler.gateway.state.view.tenants.get(tenant_id)
    name = f"{quote(tenant.code) if tenant else 'tenant'}-records.zip"
    await _send_file(handler, name, BINARY, download(handler.gateway, handler.actor, tenant_id))


async def _send_file(handler: Handler, name: str, media_type: str, pieces: AsyncGenerator[bytes, None]) -> None:
    """A refusal before the first piece is answered as usual. After it, the connection is cut."""
    async with aclosing(pieces):
        async for piece in pieces:
            if not handler.headers_sent:
                handler.set_header("Content-Type", media_type)
                handler.set_header("Content-Disposition", f'attachment; filename="{name}"')
                handler.set_header("Cache-Control", "no-store")
            handler.write(piece)
            await handler.flush()
