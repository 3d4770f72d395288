"""Gathers settings. A flag beats the environment, which beats the file, which beats the default."""

import logging
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, get_origin

import msgspec

from gatekeeper.core.errors import Invalid, TooLarge
from gatekeeper.core.files import tables, text
from gatekeeper.core.files.mistakes import MistakeList
from gatekeeper.core.settings import checks, https, names, values
from gatekeeper.core.settings.names import SECTIONS, TARGET_VARIABLES, TYPES, VARIABLES
from gatekeeper.core.settings.names import SHORT_VARIABLES as SHORT_VARIABLES
from gatekeeper.core.settings.schema import LimitSettings, Settings
from gatekeeper.core.settings.values import Warn

DEFAULT_FILE = Path("settings.toml")

_VERBATIM = {"tokens.signing_key", "admin.password", "oidc.client_secret"}  # spaces in these are part of the value
_PATHS = (
    "store.data_dir",
    "server.tls_certificate",
    "server.tls_key",
    "proxy.ca_file",
    "mail.ca_file",
    "https.ca_file",
    "site.logo",
)

Flags = Mapping[str, str | None]  # by key, such as "server.port"

log = logging.getLogger("gatekeeper")


def load(file: Path | None, environment: Mapping[str, str], flags: Flags, warn: Warn = log.warning) -> Settings:
    """With no `file`, settings.toml is read if there is one. Raises Mistakes, with every one that there is."""
    loader = _Loader(warn)
    if file is not None or os.path.exists(DEFAULT_FILE):
        loader.read_file(file or DEFAULT_FILE)
    loader.read_environment(environment)
    loader.read_flags(flags)
    return loader.finish(environment)


def from_flags(flags: Flags) -> Settings:
    """The defaults and these flags, whatever files and variables there are."""
    loader = _Loader(log.warning)
    loader.read_flags(flags)
    return loader.finish({})


class _Loader:
    """What is read later replaces what was read before."""

    def __init__(self, warn: Warn) -> None:
        self._warn = warn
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
            try:
                value = values.read(environment, name) if key in names.FROM_FILES else environment.get(name, "")
                source = name if environment.get(name, "").strip() else f"{name}_FILE"
                self._read_text(key, self._mended(key, value, source), source)
            except Invalid as error:
                self._mistakes.add(error.message)
        for name, target in TARGET_VARIABLES.items():
            if url := values.mended(environment.get(name, ""), name, self._warn):
                self._values["login.targets"] = self._values.get("login.targets", {}) | {target: url}
                self._sources[f"login.targets.{target}"] = name
        for mistake in names.misspelt(environment):
            self._mistakes.add(mistake)
        for warning in names.nearly_known(environment):
            self._warn(warning)

    def _mended(self, key: str, value: str, source: str) -> str:
        if not value.strip():
            return ""
        if key == "admin.password":
            return values.as_password(value, source, self._warn)
        if key in ("tokens.signing_key", "tokens.forward_auth_secret", "oidc.client_secret"):
            return value if "-----BEGIN" in value else values.as_secret(value, source, self._warn)
        if key in _PATHS and os.path.exists(value.strip()):  # odd or not, it is in use
            return value
        return values.mended(value, source, self._warn)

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
                self._values[key] = values.items(value.strip())
            elif key in _VERBATIM:
                self._values[key] = value
            elif re.search(r"[\x00-\x1f]", value.strip()) and "-----BEGIN" not in value:
                self._complain(key, "holds a control character. Put text that has a backslash in 'single quotes'.")
            else:
                self._values[key] = tables.convert(value.strip(), kind)
        except UnicodeError:
            self._complain(key, "must be UTF-8 text.")
        except msgspec.ValidationError:
            self._complain(key, f"must be {tables.expectation(kind)}.")

    def _complain(self, key: str, problem: str) -> None:
        source = f" (from {self._sources[key]})" if key in self._sources else ""
        self._mistakes.add(f"{key}{source}: {problem}")

    def finish(self, environment: Mapping[str, str]) -> Settings:
        sections: dict[str, dict[str, Any]] = {name: {} for name in SECTIONS}
        if "site.language" in self._values:
            self._values.setdefault("mail.language", self._values["site.language"])
        for key, value in self._values.items():
            section, _, name = key.partition(".")
            sections[section][name] = os.path.expanduser(value) if key in _PATHS else value
        settings = Settings(**{name: SECTIONS[name](**fields) for name, fields in sections.items()})
        settings = https.implied(settings, given=self._values)
        for warning in checks.warnings(settings):
            self._warn(warning)
        for key, problem in checks.problems(settings, environment):
            self._complain(key, problem)
        self._mistakes.raise_any()
        return settings
