"""gatekeeper keys show|rotate"""

import argparse
import asyncio
import sys

from gatekeeper.core.auth.jwt import keys
from gatekeeper.core.gateway import Gateway, open_gateway
from gatekeeper.core.memory.draft import COMMAND_LINE, Draft
from gatekeeper.core.settings.schema import Settings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    verbs = parser.add_subparsers(dest="verb", metavar="VERB", required=True)
    verbs.add_parser("show", help="print what services need in order to verify tokens")
    rotate = verbs.add_parser("rotate", help="replace the key; nobody is signed out")
    rotate.add_argument("--revoke", action="store_true", help="after a leak: refuse all that earlier keys signed")
    rotate.add_argument("--id-tokens", action="store_true", help="only the key of OpenID Connect's ID tokens")


async def run(arguments: argparse.Namespace, settings: Settings) -> None:
    async with open_gateway(settings, upgrade=arguments.verb != "show") as gateway:
        if arguments.verb == "rotate" and (arguments.id_tokens or len(gateway.state.view.id_token_keys)):
            await _rotate_for_id_tokens(gateway, arguments.revoke)
            if arguments.id_tokens:
                return
        await gateway.ensure_signing_key()
        if arguments.verb == "rotate":
            await _rotate(gateway, arguments.revoke)
        else:
            _show(gateway)
        if not gateway.keys.configured:
            print("This is the store's key. A gateway that has JWT_SIGNING_KEY set does not use it.", file=sys.stderr)


async def _rotate(gateway: Gateway, revoke: bool) -> None:
    """The gateway's own key too, if the store has one. Beside a configured key, that one alone."""
    settings, has_own = gateway.settings.tokens, gateway.tokens.has_own_key
    new = [keys.generate_own()] if has_own else []
    if not (has_own and gateway.keys.configured):
        new.append(await asyncio.to_thread(keys.generate, settings.algorithm))

    def rotate(draft: Draft) -> None:
        for key in new:
            keys.rotate(draft, settings, key, revoke)

    await gateway.state.change(COMMAND_LINE, rotate)
    key, fate = new[-1], "is refused" if revoke else "stays valid"
    if key.own:
        print(f"Now signing users' tokens with key {key.id}. What earlier keys of the store signed {fate}.")
        print("The services' key comes from JWT_SIGNING_KEY. Change it there.")
        return
    news = f"Now signing with key {key.id}."
    if gateway.keys.upcoming:
        news = f"Published key {key.id}. It signs in {keys.NOTICE_SECONDS} seconds, when services can have fetched it."
    print(f"{news} Earlier tokens {'are refused' if revoke else 'stay valid'} here.")
    if keys.is_shared(settings.algorithm):
        print("Services refuse new tokens until they have the new key: see 'gatekeeper keys show'.")


async def _rotate_for_id_tokens(gateway: Gateway, revoke: bool) -> None:
    from gatekeeper.core.auth.oidc_server import id_tokens

    key = await asyncio.to_thread(id_tokens.generate)
    await gateway.state.change(COMMAND_LINE, id_tokens.rotate, key, keys.NOTICE_SECONDS, revoke)
    print(f"Key {key.id} signs ID tokens {'from now on' if revoke else f'within {keys.NOTICE_SECONDS} seconds'}.")


def _show(gateway: Gateway) -> None:
    ring = gateway.keys
    print(f"JWT_ALG={ring.algorithm}")
    if keys.is_shared(ring.algorithm):
        print(f"JWT_SIGNING_KEY={ring.for_services()}")
    else:
        print(f"JWKS_URL={gateway.settings.server.url}/.well-known/jwks.json")
        print(f"\nThe current public key, {ring.signing.id}:\n{ring.for_services()}")
        if key := ring.upcoming:
            print(f"\nThe next one, {key.id}, which signs within a minute:\n{ring.for_services(key)}")
