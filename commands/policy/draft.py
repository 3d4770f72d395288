"""gatekeeper policy draft --openapi FILE_OR_URL"""

import argparse
import io
import re
import sys
from pathlib import Path

from gatekeeper.core.errors import Invalid, TooLarge
from gatekeeper.core.files import text
from gatekeeper.core.policies.reading import LONGEST
from gatekeeper.core.settings.schema import Settings
from gatekeeper.upstream.client import PooledClient
from gatekeeper.upstream.errors import AnswerTooLargeError, UpstreamError

LARGEST = 16 * 1024 * 1024
_ACCEPT = "application/vnd.oai.openapi+json, application/json, */*;q=0.5"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    about = "the service's OpenAPI 3 or Swagger 2 document, in JSON or YAML"
    parser.add_argument("--openapi", metavar="FILE_OR_URL", required=True, help=about)


async def run(arguments: argparse.Namespace, settings: Settings) -> None:
    from gatekeeper.core.policies.drafting.draft import Draft

    source = arguments.openapi
    is_url = source.lower().startswith(("http://", "https://"))
    name = "The document" if is_url else source  # a URL may hold a secret
    try:
        data = await _fetched(source) if is_url else text.read_bytes(Path(source), LARGEST)
    except (TooLarge, AnswerTooLargeError):
        raise Invalid(f"{name} has more than {LARGEST:,} bytes. Leave out some of its paths.") from None
    draft = Draft(text.decode(data, name), name)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")  # as TOML must be
    print(policy := str(draft))
    print(f"Open questions: {draft.questions}.", file=sys.stderr)
    if len(policy) > LONGEST:
        print(f"A policy may have {LONGEST:,} characters. Remove the routes that nobody needs.", file=sys.stderr)


async def _fetched(url: str) -> bytes:
    """From that address alone: a redirect is not followed."""
    if not re.match(r"https?://[^/?#:]", url, re.I):
        raise Invalid("Give the document's whole address, as in http://127.0.0.1:8000/openapi.json.")
    client = PooledClient(force_instance=True, silence_seconds=60, max_body_size=LARGEST)
    try:
        answer = await client.fetch(url, headers={"Accept": _ACCEPT}, raise_error=False)
    except AnswerTooLargeError:
        raise
    except (UpstreamError, ValueError) as error:
        raise Invalid(f"The document could not be fetched: {error}.") from None
    finally:
        client.close()
    if answer.code != 200:
        moved = f" It points to {answer.headers['Location']!r}." if "Location" in answer.headers else ""
        raise Invalid(f"The address answered {answer.code}.{moved} Give the document's own address, or save it first.")
    return answer.body
