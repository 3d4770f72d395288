"""Gathers settings. A flag beats the environment, which beats the file, which beats the default."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, get_origin

import msgspec

from gatekeeper.core.errors import Invalid, TooLarge
from gatekeeper.core.files import tables, text
from gatekeeper.core.files.mistakes import MistakeList
from gatekeeper.core.settings import checks
from gatekeeper.core.settings.schema import LimitSettings, Settings

DEFAULT_FILE = Path("settings.toml")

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

_VERBATIM = {"tokens.signing_key", "admin.password"}  # spaces in these are part of the value

Flags = Mapping[str, str | None]  # by key, such as "server.port"


def load(file: Path | None, environment: Mapping[str, str], flags: Flags) -> Settings:
    """With no `file`, settings.toml is read if there is one. Raises Mistakes, with every one that there is."""
    loader = _Loader()
    if file is not None or os.path.exists(DEFAULT_FILE):
        loader.read_file(file or DEFAULT_FILE)
    loader.read_environment(environment)
    loader.read_flags(flags)
    return loader.finish(environment)


def from_flags(flags: Flags) -> Settings:
    """The defaults and these flags, whatever files and variables there are."""
    loader = _Loader()
    loader.read_flags(flags)
    return loader.finish({})


class _Loader:
    """What is read later replaces what was read before."""

    def __init__(self) -> None:
        self._values: dict[str, Any] = {}
        self._sources: dict[str, str] = {}  # of the values that are not from the file
        self._mistakes = MistakeList()

    def read_file(self, file: Path) -> None:
        try:
            document = text.read_toml(file, LimitSettings().file_bytes)
        except (Invalid, TooLarge) as error:
            self._mistakes.add(error.message)
            return
        for name, table in document.items():
            if name in SECTIONS:
                checked = tables.check(table, SECTIONS[name], name, self._mistakes, elsewhere=TYPES)
                self._values.update({f"{name}.{key}": value for key, value in checked.items()})
            else:
                hint = tables.did_you_mean(VARIABLES.get(name.upper(), name), SECTIONS, TYPES)
                self._mistakes.add(f"{name}: no such section.{hint}")

    def read_environment(self, environment: Mapping[str, str]) -> None:
        for name, key in VARIABLES.items():
            self._read_text(key, environment.get(name), name)
        for name, target in TARGET_VARIABLES.items():
            if url := environment.get(name, "").strip():
                self._values["login.targets"] = self._values.get("login.targets", {}) | {target: url}
                self._sources[f"login.targets.{target}"] = name
        for mistake in _misspelt_variables(environment):
            self._mistakes.add(mistake)

    def read_flags(self, flags: Flags) -> None:
        for key, value in flags.items():
            self._read_text(key, value, "the command line")

    def _read_text(self, key: str, value: str | None, source: str) -> None:
        if value is None or not value.strip():
            return
        self._sources[key], kind = source, TYPES[key]
        try:
            value.encode()  # bytes that are not UTF-8 arrive as halves of surrogate pairs
            if get_origin(kind) is tuple:
                self._values[key] = tuple(item.strip() for item in value.split(",") if item.strip())
            else:
                self._values[key] = tables.convert(value if key in _VERBATIM else value.strip(), kind)
        except UnicodeError:
            self._complain(key, "must be UTF-8 text.")
        except msgspec.ValidationError:
            self._complain(key, f"must be {tables.expectation(kind)}.")

    def _complain(self, key: str, problem: str) -> None:
        source = f" (from {self._sources[key]})" if key in self._sources else ""
        self._mistakes.add(f"{key}{source}: {problem}")

    def finish(self, environment: Mapping[str, str]) -> Settings:
        sections: dict[str, dict[str, Any]] = {name: {} for name in SECTIONS}
        for key, value in self._values.items():
            section, _, name = key.partition(".")
            sections[section][name] = value
        settings = Settings(**{name: SECTIONS[name](**values) for name, values in sections.items()})
        for key, problem in checks.problems(settings, environment):
            self._complain(key, problem)
        self._mistakes.raise_any()
        return settings


def _misspelt_variables(environment: Mapping[str, str]) -> Iterator[str]:
    """Only near misses count: the services that share an environment file have GATEKEEPER_ variables too."""
    for name, value in environment.items():
        if name.startswith("GATEKEEPER_") and name not in VARIABLES and value.strip():
            unset = [known for known in VARIABLES if known not in environment]
            if hint := tables.did_you_mean(name, unset, cutoff=0.95):
                yield f"{name}: no such variable.{hint}"
