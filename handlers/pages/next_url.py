"""Keeps hold of the page that a visitor set out for, whatever steps come between.

From page to page it travels as `next`. A cookie holds it too, for a step that begins at a link in a mail.
"""

import re
from urllib.parse import parse_qsl, quote, unquote

from gatekeeper.core.auth.oidc_server import clients
from gatekeeper.core.directory import public_urls
from gatekeeper.handlers.pages.cookies import WithCookies
from gatekeeper.handlers.proxy.headers import OWN_COOKIES

NEXT_COOKIE = f"{OWN_COOKIES}next"

_SECONDS = 3600
_LONGEST_COOKIE = 1000  # nginx takes 4 KB of headers
# Browsers read a backslash as a slash and skip tabs and newlines, so "/\host" would leave the site.
_LOCAL_PATH = re.compile(r"/(?!/)[^\\\x00-\x20\x7f]*")


def with_next(path: str, wanted: str) -> str:
    return f"{path}{'&' if '?' in path else '?'}next={quote(wanted)}" if wanted else path


def unless_secret(wanted: str) -> str:
    """Nothing in place of a one-time link, such as an invitation."""
    return "" if "token" in wanted else wanted


class WithNextUrl(WithCookies):
    def if_known(self, wanted: str) -> str:
        """The name of a login target, a local path, or a web application's URL. Nothing in place of all else."""
        is_known = wanted in self.gateway.settings.login.targets or _LOCAL_PATH.fullmatch(wanted)
        return wanted if is_known or public_urls.service_at(self.gateway.state.view, wanted) else ""

    def client_at(self, wanted: str) -> str:
        """The name of the OpenID Connect client to which this local path leads on. Empty if there is none."""
        path, _, query = wanted.partition("?")
        if self.application.local_path(path) != clients.AUTHORIZE:
            return ""
        client = clients.find(self.gateway.state.view, dict(parse_qsl(query)).get("client_id", ""))
        return client.name if client else ""

    @property
    def asked_next(self) -> str:
        return self.if_known(self.request.query_arguments.get("next", [b""])[-1].decode(errors="replace").strip())

    @property
    def next_url(self) -> str:
        """For a step that may have been opened with no `next`, as from a mail."""
        return self.asked_next or self.kept_next()

    def kept_next(self, cookie: str = NEXT_COOKIE) -> str:
        return self.if_known(unquote(self.get_cookie(cookie, "")))

    def keep_next(self, wanted: str, cookie: str = NEXT_COOKIE) -> None:
        """In place of any earlier one. Empty forgets it."""
        if 0 < len(value := quote(wanted, safe="/:")) <= _LONGEST_COOKIE:
            self.set_cookie(cookie, value, max_age=_SECONDS)
        elif self.get_cookie(cookie):
            self.clear_cookie(cookie)

    def onward(self, path: str) -> str:
        """Of another step, which is to lead where this one does."""
        return with_next(path, self.asked_next)

    def path_to(self, wanted: str) -> str:
        """For someone who is signed in. Only the sign-in page leads off the gateway."""
        if wanted.startswith("/"):
            return quote(self.application.local_path(wanted), safe="%/?=&:,+;@#")
        return wanted and with_next("/login/", wanted)
