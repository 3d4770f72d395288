"""gatekeeper keys show|rotate"""

import argparse
import asyncio

from gatekeeper.core.auth import keys
from gatekeeper.core.gateway import open_gateway
from gatekeeper.core.memory.draft import COMMAND_LINE
from gatekeeper.core.settings.schema import Settings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    verbs = parser.add_subparsers(dest="verb", metavar="VERB", required=True)
    verbs.add_parser("show", help="print what services need in order to verify tokens")
    verbs.add_parser("rotate", help="sign with a new key from now on; nobody is signed out")


async def run(arguments: argparse.Namespace, settings: Settings) -> None:
    algorithm = settings.tokens.algorithm
    async with open_gateway(settings) as gateway:
        await gateway.ensure_signing_key()
        if arguments.verb == "rotate":
            key = await asyncio.to_thread(keys.generate, algorithm)
            await gateway.state.change(COMMAND_LINE, keys.rotate, settings.tokens, key)
            print(f"Now signing with key {key.id}. Tokens that the old key signed stay valid here.")
            if keys.is_shared(algorithm):
                print("Services refuse new tokens until they have the new key: see 'gatekeeper keys show'.")
        elif keys.is_shared(algorithm):
            print(f"JWT_ALG={algorithm}\nJWT_SIGNING_KEY={gateway.keys.for_services()}")
        else:
            print(f"JWT_ALG={algorithm}\nJWKS_URL={settings.server.url}/.well-known/jwks.json")
            print(f"\nThe current public key, {gateway.keys.signing.id}:\n{gateway.keys.for_services()}")
