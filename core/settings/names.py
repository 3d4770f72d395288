"""The keys of the settings, the variables that set them, and the variables that nearly do."""

import difflib
import re
from collections.abc import Iterator, Mapping
from typing import Any, get_origin

import msgspec

from gatekeeper.core.files import tables
from gatekeeper.core.settings.schema import Settings

PREFIX = "GATEKEEPER_"

SHORT_VARIABLES = {
    "GATEKEEPER_DATA_DIR": "store.data_dir",
    "GATEKEEPER_STORE": "store.url",
    "APP_HOST": "server.host",
    "APP_PORT": "server.port",
    "EXTRA_ALLOWED_HOSTS": "server.allowed_hosts",
    "JWT_SIGNING_KEY": "tokens.signing_key",
    "JWT_ALG": "tokens.algorithm",
    "JWT_ACCESS_TOKEN_MINUTES": "tokens.access_minutes",
    "JWT_REFRESH_TOKEN_DAYS": "tokens.refresh_days",
    "SUPERUSER_USERNAME": "admin.username",
    "SUPERUSER_EMAIL": "admin.email",
    "SUPERUSER_PASSWORD": "admin.password",
    "FARM_CALENDAR_API": "catalog.source",
    "LOGIN_THROTTLE_ATTEMPTS": "login.throttle_attempts",
    "LOGIN_THROTTLE_WINDOW_SECONDS": "login.throttle_window_seconds",
}
TARGET_VARIABLES = {"FARM_CALENDAR_POST_AUTH": "FarmCalendar", "IRM_POST_AUTH": "IrrigationManagement"}

SECTIONS: dict[str, Any] = {section.name: section.type for section in msgspec.structs.fields(Settings)}
TYPES: dict[str, Any] = {
    f"{name}.{setting.name}": setting.type
    for name, section in SECTIONS.items()
    for setting in msgspec.structs.fields(section)
}
# Each key but the tables also has a variable GATEKEEPER_SECTION_KEY. Where both are set, the short one wins.
VARIABLES = {
    f"GATEKEEPER_{key.replace('.', '_').upper()}": key for key, kind in TYPES.items() if get_origin(kind) is not dict
} | SHORT_VARIABLES
# The variables of these keys have a form NAME_FILE, which names a file that holds the value.
FROM_FILES = {
    "tokens.signing_key",
    "tokens.forward_auth_secret",
    "store.url",
    "admin.username",
    "admin.email",
    "admin.password",
    "oidc.client_secret",
    "mail.url",
}
# Every variable that sets something, with what it sets.
KNOWN = (
    VARIABLES
    | {f"{name}_FILE": key for name, key in VARIABLES.items() if key in FROM_FILES}
    | {name: f"login.targets.{target}" for name, target in TARGET_VARIABLES.items()}
    | {"GATEKEEPER_CONFIG": "config", "GATEKEEPER_PASSWORD": "password", "GATEKEEPER_PASSWORD_FILE": "password"}
    | dict.fromkeys(("GATEKEEPER_SERVICE_TOKEN", "GATEKEEPER_SERVICE_TOKEN_FILE"), "service token")
)

_FROM_KUBERNETES = re.compile(r"_SERVICE_(HOST|PORT)|_PORT_\d")  # it sets these for each service in the namespace
_AS_OTHER_PROGRAMS_SAY = {
    "JWT_ALGORITHM": "JWT_ALG",
    **dict.fromkeys(("JWT_KEY", "JWT_SECRET", "JWT_SECRET_KEY", "JWT_PRIVATE_KEY"), "JWT_SIGNING_KEY"),
    **dict.fromkeys(("JWT_KEY_FILE", "JWT_SECRET_FILE", "JWT_PRIVATE_KEY_FILE"), "JWT_SIGNING_KEY_FILE"),
}


def set_by(environment: Mapping[str, str]) -> set[str]:
    """What the variables set, under whichever of their names."""
    return {key for name, key in KNOWN.items() if environment.get(name, "").strip()}


def misspelt(environment: Mapping[str, str]) -> Iterator[str]:
    """Only the nearest misses count: the services that share an environment file have GATEKEEPER_ variables too."""
    return (f"{name}: no such variable.{hint}" for name in _unknown(environment) if (hint := _slip(name, environment)))


def nearly_known(environment: Mapping[str, str]) -> Iterator[str]:
    """A warning for each variable that may be another program's, but looks meant for a setting that is not set."""
    ours, bare = _spellings()
    already = set_by(environment)
    for name in _unknown(environment):
        plain = re.sub(r"[^A-Z0-9]+", "_", name.upper()).strip("_").removeprefix("EXPORT_").removeprefix("DJANGO_")
        spellings = ours if plain.startswith(PREFIX) else bare
        plain = re.sub("_PATH$", "_FILE", plain.removeprefix(PREFIX))
        close = difflib.get_close_matches(plain, spellings, 1, 0.86)
        close = close or [stem for stem in spellings if plain == f"{stem}_FILE"]
        if close and KNOWN[meant := spellings[close[0]]] not in already and not _slip(name, environment):
            yield f"The variable {name!a} is not read. Did you mean {meant}?"


def _unknown(environment: Mapping[str, str]) -> list[str]:
    named = [name for name, value in environment.items() if value.strip()]
    return [name for name in named if name not in KNOWN and not _FROM_KUBERNETES.search(name)]


def _slip(name: str, environment: Mapping[str, str]) -> str:
    if not name.startswith(PREFIX):
        return ""
    return tables.did_you_mean(name, [known for known in VARIABLES if known not in environment], cutoff=0.95)


def _spellings() -> tuple[dict[str, str], dict[str, str]]:
    """What people write for each variable: after GATEKEEPER_, and with no prefix."""
    bare = {name: name for name in KNOWN if not name.startswith(PREFIX)} | _AS_OTHER_PROGRAMS_SAY
    # A key of one word is left out: GATEKEEPER_URL and GATEKEEPER_PORT tell other programs where the gateway is.
    no_section = {word: name for name, key in VARIABLES.items() if "_" in (word := key.partition(".")[2].upper())}
    return no_section | {name.removeprefix(PREFIX): name for name in KNOWN} | bare, bare
