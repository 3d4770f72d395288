"""The language and the time zone of whoever looks at a page."""

import re
from contextlib import suppress
from datetime import UTC, tzinfo
from functools import cached_property
from urllib.parse import quote, urlencode

from gatekeeper.core import languages
from gatekeeper.core.directory.authority import is_admin
from gatekeeper.handlers.base import Access
from gatekeeper.handlers.pages.cookies import WithCookies
from gatekeeper.handlers.proxy.headers import OWN_COOKIES

LANGUAGE_COOKIE = f"{OWN_COOKIES}language"
ZONE_COOKIE = f"{OWN_COOKIES}zone"  # static/app.js sets it
SWITCH = "lang"  # in the query of any page

_CHOICE_SECONDS = 365 * 86400
_ZONE_NAME = re.compile(r"[A-Z][\w+-]{0,30}(/[A-Z][\w+-]{0,30}){0,2}", re.A)


class WithLocale(WithCookies):
    @property
    def switched_to(self) -> str:
        language = self.request.query_arguments.get(SWITCH, [b""])[-1].decode("latin-1")
        return language if language in languages.NAMES else ""

    @cached_property
    def own_language(self) -> str:
        """The one that they chose, or else their browser's. Empty if neither is known."""
        chosen: str = self.switched_to or self.get_cookie(LANGUAGE_COOKIE, "")
        if chosen in languages.NAMES:
            return chosen
        return languages.best_for(self.request.headers.get("Accept-Language", ""))

    @property
    def in_console(self) -> bool:
        """Whoever is turned away from the console is not in it."""
        return self.access in (Access.ADMIN, Access.PLATFORM_ADMIN) and self.user is not None and is_admin(self.user)

    @property
    def language(self) -> str:
        """Of this page."""
        return languages.ENGLISH if self.in_console else self.own_language or self.gateway.settings.site.language

    def say(self, text: str) -> str:
        return languages.translate(text, self.language)

    def keep_switch(self) -> None:
        if self.switched_to:
            self.set_cookie(LANGUAGE_COOKIE, self.switched_to, max_age=_CHOICE_SECONDS)

    def in_each_language(self, path: str, query: dict[str, list[bytes]]) -> list[tuple[str, str, str]]:
        """The links of the switch, each as a language's code, its own name, and a path on the gateway."""
        path = quote(path, safe="/%", encoding="latin-1")
        return [
            (code, name, f"{path}?{urlencode({**query, SWITCH: [code]}, doseq=True)}")
            for code, name in languages.NAMES.items()
        ]

    @cached_property
    def zone(self) -> tzinfo:
        """UTC, unless the browser has named one that is known here."""
        name = self.get_cookie(ZONE_COOKIE, "")
        if name != "UTC" and _ZONE_NAME.fullmatch(name):
            from zoneinfo import ZoneInfo

            with suppress(KeyError, ValueError, OSError):
                return ZoneInfo(name)
        return UTC
