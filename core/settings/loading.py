"""Gathers settings. A flag beats the environment, which beats the file, which beats the default."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, get_origin

import msgspec

from gatekeeper.core.errors import Mistakes
from gatekeeper.core.files import tables, text
from gatekeeper.core.settings import checks
from gatekeeper.core.settings.schema import LimitSettings, Settings

DEFAULT_FILE = Path("settings.toml")

# Besides these, each key outside a table of its own has a variable GATEKEEPER_SECTION_KEY.
VARIABLES = {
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
_VERBATIM = {"tokens.signing_key", "admin.password"}  # spaces in these are part of the value
_TRUTH = {"yes": "true", "on": "true", "no": "false", "off": "false"}


def load(file: Path | None, environment: Mapping[str, str], flags: Mapping[str, str | None]) -> Settings:
    """`flags` are by key, such as "server.port". Raises Mistakes, with every one that there is."""
    mistakes: list[str] = []
    return _combined(_from_file(file, mistakes), environment, flags, mistakes)


def from_flags(flags: Mapping[str, str | None]) -> Settings:
    """The defaults and these flags, whatever files and variables there are."""
    return _combined({}, {}, flags, [])


def _combined(
    values: dict[str, Any], environment: Mapping[str, str], flags: Mapping[str, str | None], mistakes: list[str]
) -> Settings:
    sources: dict[str, str] = {}
    variables = {
        f"GATEKEEPER_{key.replace('.', '_').upper()}": key
        for key, kind in TYPES.items()
        if get_origin(kind) is not dict
    }
    given = [(name, key, environment.get(name)) for name, key in (variables | VARIABLES).items()]
    given += [("the command line", key, value) for key, value in flags.items()]
    for source, key, value in given:
        if value and value.strip():
            sources[key] = source
            try:
                values[key] = _from_text(key, value)
            except msgspec.ValidationError:
                mistakes.append(f"{key} (from {source}): must be {tables.expectation(TYPES[key])}.")
    for name, target in TARGET_VARIABLES.items():
        if url := environment.get(name, "").strip():
            values["login.targets"] = values.get("login.targets", {}) | {target: url}
            sources[f"login.targets.{target}"] = name

    settings = Settings(
        **{
            name: section(**{key.partition(".")[2]: v for key, v in values.items() if key.startswith(f"{name}.")})
            for name, section in SECTIONS.items()
        }
    )
    for key, problem in checks.problems(settings, environment):
        mistakes.append(f"{key} (from {sources[key]}): {problem}" if key in sources else f"{key}: {problem}")
    if mistakes:
        raise Mistakes(mistakes)
    return settings


def _from_file(file: Path | None, mistakes: list[str]) -> dict[str, Any]:
    if file is None and not DEFAULT_FILE.exists():
        return {}
    values = {}
    for name, table in text.read_toml(file or DEFAULT_FILE, LimitSettings().file_bytes).items():
        if name in SECTIONS:
            checked = tables.check(table, SECTIONS[name], name, mistakes, elsewhere=TYPES)
            values.update({f"{name}.{key}": value for key, value in checked.items()})
        else:
            meant = VARIABLES.get(name.upper(), name)
            mistakes.append(f"{name}: no such section.{tables.did_you_mean(meant, SECTIONS, TYPES)}")
    return values


def _from_text(key: str, value: str) -> Any:
    kind = TYPES[key]
    if get_origin(kind) is tuple:
        return tuple(item.strip() for item in value.split(",") if item.strip())
    if kind is bool:
        value = _TRUTH.get(value.strip().lower(), value)
    return msgspec.convert(value if key in _VERBATIM else value.strip(), kind, strict=False)
