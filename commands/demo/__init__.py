"""gatekeeper demo: the real gateway on throwaway data, in front of a sample FarmCalendar and irrigation service."""

import argparse
import secrets
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from msgspec.structs import replace
from tornado.httpserver import HTTPServer
from tornado.netutil import bind_sockets
from tornado.web import Application

from gatekeeper.commands import serve, terminal
from gatekeeper.commands.demo import shapes
from gatekeeper.commands.demo.calendar import SampleCalendar
from gatekeeper.commands.demo.irrigation import SampleIrrigation
from gatekeeper.commands.demo.records import Records
from gatekeeper.core.gateway import Gateway, open_gateway
from gatekeeper.core.memory.draft import COMMAND_LINE, Draft
from gatekeeper.core.monitoring.logs import Log
from gatekeeper.core.owners import ledger
from gatekeeper.core.registry import routes
from gatekeeper.core.settings.schema import Settings, StoreSettings
from gatekeeper.core.transfer.apply import apply

THROWAWAY = True  # it reads no settings file and no variable, so it can never touch real data

FARMS = {"North grove": ["north-1", "north-2"], "South grove": ["south-1"], "Hill apiary": ["hill-1"]}
USERS: list[tuple[str, dict[str, Any], str]] = [
    ("admin", {"platform_admin": True}, "everything"),
    ("manager", {"tenant": "olives", "tenant_admin": True}, "manages the tenant 'olives' and its two farms"),
    ("editor", {"tenant": "olives"}, "changes North grove"),
    ("viewer", {"tenant": "olives", "groups": ["crew"]}, "views North grove, as one of the group 'crew'"),
    ("keeper", {"tenant": "bees", "tenant_admin": True}, "manages the tenant 'bees' and Hill apiary"),
]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--port", help="the port to listen on, on loopback (default: 8001)")


async def run(arguments: argparse.Namespace, settings: Settings) -> None:
    stop, password = serve.stop_signal(), f"demo-{secrets.token_hex(4)}"
    with tempfile.TemporaryDirectory(prefix="gatekeeper-demo-") as folder, Log(settings.log, sys.stderr) as log:
        async with open_gateway(replace(settings, store=StoreSettings(data_dir=folder))) as gateway:
            await gateway.ensure_signing_key()
            calendar = SampleCalendar(gateway.keys.for_services)
            irrigation, farms = SampleIrrigation(), _plant(calendar.records)
            with _listening(calendar) as calendar_url, _listening(irrigation) as irrigation_url:
                await _furnish(gateway, farms, password, calendar_url)
                await gateway.state.change(COMMAND_LINE, _add_irrigation, irrigation, irrigation_url)
                async with serve.serving(gateway, log) as port:
                    _introduce(f"http://127.0.0.1:{port}", password, farms)
                    await stop.wait()


@contextmanager
def _listening(service: Application) -> Iterator[str]:
    server, sockets = HTTPServer(service), bind_sockets(0, "127.0.0.1")
    server.add_sockets(sockets)
    try:
        yield f"http://127.0.0.1:{sockets[0].getsockname()[1]}/"
    finally:
        server.stop()


def _plant(records: Records) -> dict[str, str]:
    """Fill the calendar. Returns the farms' ids, by name."""
    activity_type = records.add(shapes.TYPES, shapes.BUILT_IN_TYPE)
    records.add("Fertilizers")
    records.add("Pesticides")
    farms = {name: records.add("Farm", name=name) for name in FARMS}
    for name, identifiers in FARMS.items():
        for identifier in identifiers:
            parcel = records.add(shapes.PARCELS, identifier=identifier, farm=farms[name])
            records.add("FarmCrops", hasAgriParcel=parcel, name=f"Crop on {identifier}")
            records.add(
                "IrrigationOperations", operatedOn=parcel, activityType=activity_type, title=f"Water {identifier}"
            )
            records.add("Observations", hasAgriParcel=parcel, activityType=activity_type, title=f"Soil of {identifier}")
    return farms


async def _furnish(gateway: Gateway, farms: dict[str, str], password: str, calendar_url: str) -> None:
    north = {"service": "FC", "scope": f"farm:{farms['North grove']}"}
    document = {
        "tenants": [
            {"code": "olives", "name": "Olive growers", "farms": [farms["North grove"], farms["South grove"]]},
            {"code": "bees", "name": "Beekeepers", "farms": [farms["Hill apiary"]]},
        ],
        "groups": [{"tenant": "olives", "name": "crew"}],
        "users": [
            {"username": name, "email": f"{name}@example.org", "password": password, **fields}
            for name, fields, _ in USERS
        ],
        "grants": [{"group": "crew", "role": "Viewer", **north}, {"user": "editor", "role": "Manager", **north}],
    }
    await apply(gateway, document, {})
    registrations = [
        routes.Registration(calendar_url, "farmcalendar", e, tuple(methods)) for e, methods in shapes.routes()
    ]
    await gateway.state.change(COMMAND_LINE, lambda draft: [routes.save(draft, one) for one in registrations])
    await gateway.catalog.sync.run()


def _add_irrigation(draft: Draft, irrigation: SampleIrrigation, url: str) -> None:
    for endpoint, methods in irrigation.endpoints():
        routes.save(draft, routes.Registration(url, "irrigation", endpoint, tuple(methods)))
    for tenant in draft.tenants:
        name = f"{tenant.code}-soil"
        irrigation.datasets[name] = [{"dataset_id": name, "date": "2026-05-01", "soil_moisture_10": 25}]
        ledger.assign(draft, "IRM", "dataset", [name], tenant.id)


def _introduce(url: str, password: str, farms: dict[str, str]) -> None:
    print(f"The demo is at {url}/, and its console at {url}/admin/. Ctrl+C ends it and removes its data.\n")
    print(f"Every user has the password {password}\n")
    terminal.print_table([("", name, what) for name, _, what in USERS])
    calendar, curl = f"{url}/api/proxy/farmcalendar/api/v1", '  curl -s -H "Authorization: Bearer $TOKEN"'
    print(f"""
In another terminal, sign in as viewer:

  TOKEN=$(curl -s {url}/api/login/ -d username=viewer -d password={password} | cut -d'"' -f6)

The calendar has four parcels, and viewer sees two. Another tenant's farm is 404, and a change is 403:

{curl} {calendar}/FarmParcels/
{curl} {calendar}/Farm/{farms["Hill apiary"]}/
{curl} -X PATCH -d name=Mine {calendar}/Farm/{farms["North grove"]}/

The irrigation service knows nothing of tenants. It has two datasets, and its policy shows viewer one:

{curl} {url}/api/proxy/irrigation/api/v1/dataset/
""")
