"""gatekeeper sync"""

import argparse

from gatekeeper.core.gateway import open_gateway
from gatekeeper.core.settings.schema import Settings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """It takes none."""


async def run(arguments: argparse.Namespace, settings: Settings) -> None:
    async with open_gateway(settings) as gateway:
        await gateway.ensure_signing_key()
        if gateway.catalog.source():
            print("Reading farms and parcels from FarmCalendar...")
        status = await gateway.catalog.sync.run()
        print(f"Synced {status.farms} farms and {status.parcels} parcels; {status.changed} changed.")
        if unowned := sum(farm.tenant_id is None and not farm.gone for farm in gateway.state.view.farms):
            print(f"Farms with no tenant: {unowned}. Assign them in the console's catalog, or with 'apply'.")
