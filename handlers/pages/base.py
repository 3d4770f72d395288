"""What the pages share: the session cookie, XSRF, security headers, input and output."""

import asyncio
import re
from collections.abc import Callable, Collection, Sequence
from functools import cached_property, partial
from typing import Any, TypeVar
from urllib.parse import quote, unquote, urlencode

from tornado.web import HTTPError

from gatekeeper.core.access.callers import Caller
from gatekeeper.core.auth.mfa import second_factor
from gatekeeper.core.auth.secrets import new_secret
from gatekeeper.core.concurrency.pacing import in_slices
from gatekeeper.core.directory import users
from gatekeeper.core.directory.authority import Authority, is_admin
from gatekeeper.core.errors import Forbidden, Invalid, Mistakes, Refusal
from gatekeeper.core.files import spreadsheet
from gatekeeper.core.languages import ENGLISH, Plural, Text, translate
from gatekeeper.core.memory.view import View
from gatekeeper.handlers.base import Access, methods_of
from gatekeeper.handlers.pages import assets, widgets
from gatekeeper.handlers.pages.cookies import XSRF_COOKIE
from gatekeeper.handlers.pages.idempotency import ONCE_HTML, Idempotent
from gatekeeper.handlers.pages.locale import ZONE_COOKIE, WithLocale
from gatekeeper.handlers.pages.next_url import WithNextUrl, with_next
from gatekeeper.handlers.pages.widgets import Field
from gatekeeper.handlers.proxy.headers import OWN_COOKIES
from gatekeeper.stores.records import Session

T = TypeVar("T")

SESSION_COOKIE = f"{OWN_COOKIES}session"
NOTICE_COOKIE = f"{OWN_COOKIES}notice"
BROWSER_COOKIE = f"{OWN_COOKIES}browser"
CHOOSE_COOKIE = f"{OWN_COOKIES}choose"

# For a form that leads off the gateway. Chromium holds every later redirect to form-action, whoever sends it.
LEAVING_POLICY = (
    "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self'; connect-src 'self'; "
    "base-uri 'none'; frame-ancestors 'none'"
)
POLICY = f"{LEAVING_POLICY}; form-action 'self'"
SECOND_FACTOR = "/account/second-factor/"
NEW_PASSKEY = "/account/passkeys/new/"

_CHOICE_SECONDS = 90 * 86400
_FROM_ELSEWHERE = ("cross-site", "same-site")
_SECRET = re.compile(r"[\w-]{43}", re.A)


class PageHandler(Idempotent, WithLocale, WithNextUrl):
    carried_sessions: Sequence[Session] = ()  # `session`, and any that a cookie from earlier settings still holds
    caller: Caller  # set if the route is not for anyone
    rejection: Refusal | None = None  # of the form that was just sent
    expired_template = ""  # of a page that a one-time link opens: it offers a new link by mail

    def set_default_headers(self) -> None:
        self.set_header("Content-Type", "text/html; charset=utf-8")
        self.set_header("Content-Security-Policy", POLICY)
        self.set_header("X-Frame-Options", "DENY")
        self.set_header("X-Content-Type-Options", "nosniff")
        self.set_header("Referrer-Policy", "same-origin")
        self.set_header("Cache-Control", "no-store")

    async def prepare(self) -> None:
        await self._find_session()
        await self._note_switch()
        is_post = self.request.method == "POST"
        submission = self.recognise_form() if is_post else None
        if submission and submission.is_repeat:  # ahead of access: the first may have ended the session
            self._require_own_form()
            await self.repeat_answer(submission)
            return
        if self.access is not Access.ANYONE:
            self._require_access()
        if is_post and not self.is_finished:
            self._require_own_form()
            if submission:
                self.guard_post(submission)

    async def _find_session(self) -> None:
        found = [await self.gateway.sessions.in_browser(cookie) for cookie in self.cookie_values(SESSION_COOKIE)]
        if live := list(filter(None, found)):
            self.session, self.caller = live[0]
            self.user = self.caller.user
            self.carried_sessions = [session for session, _ in live]

    async def _note_switch(self) -> None:
        """Mails follow the switch too, if it was pressed on a page of ours."""
        user = self.user
        if user and not self.is_from_elsewhere and self.switched_to not in ("", user.language):
            await self.gateway.state.change(self.actor, users.note_language, user.id, self.switched_to)

    def _require_access(self) -> None:
        if self.user is None:
            login, home = ("/login/", "/account/") if self.access is Access.USER else ("/admin/login/", "/admin/")
            notice = Text("Your session had ended, so that was not done. Sign in, and try again.")
            self.go(with_next(login, self.reopened or home), notice if self.request.method == "POST" else "")
        elif self.must_enrol and self.route not in (SECOND_FACTOR, NEW_PASSKEY):
            self.go(with_next(SECOND_FACTOR, self.reopened))
        elif self.access is not Access.USER:
            authority = self.authority  # which refuses all but admins
            if self.access is Access.PLATFORM_ADMIN:
                authority.require_platform("do this")

    @property
    def reopened(self) -> str:
        """The page to come back to: this one or, if it only takes a form, the one that had the form."""
        if "GET" in methods_of(type(self)):
            return self.if_known(self.application.local_path(str(self.request.uri)))
        referrer = self.request.headers.get("Referer", "")
        path = referrer.removeprefix(self.public_url) if referrer.startswith(f"{self.public_url}/") else ""
        return "" if path.partition("?")[0] == self.application.local_path(self.request.path) else self.if_known(path)

    def _require_own_form(self) -> None:
        try:
            # A neighbouring host or port can plant cookies, and so forge the token. Browsers tell of that.
            if self.is_from_elsewhere:
                raise HTTPError(403)
            self.check_xsrf_cookie()
        except HTTPError:
            raise Forbidden(self._why_not_own(), code="xsrf") from None

    def _why_not_own(self) -> str:
        """Where the cookie cannot come at all, a reload would not help."""
        configured, headers = self.gateway.settings.server.public_url, self.request.headers
        if self.get_cookie(XSRF_COOKIE) or self.is_from_elsewhere:
            return Text("This form has expired, or came from another site. Go back, reload the page, and try again.")
        if configured.lower().startswith("https:") and headers.get("Origin", "").startswith("http:"):
            return Text(
                "This page came over plain http, but signing in needs https. Open {url}/ instead.", url=self.public_url
            )
        return Text(
            "This form has expired, or your browser keeps no cookie for this page. Allow cookies, open {url}/ at "
            "just that address, and try again.",
            url=self.public_url,
        )

    @property
    def is_from_elsewhere(self) -> bool:
        return self.request.headers.get("Sec-Fetch-Site") in _FROM_ELSEWHERE

    @property
    def view(self) -> View:
        return self.gateway.state.view

    @property
    def authority(self) -> Authority:
        return Authority(self.view, self.actor)

    @property
    def must_enrol(self) -> bool:
        return second_factor.must_enrol(self.view, self.gateway.settings.login, self.caller.user)

    @cached_property
    def browser_secret(self) -> str:
        """Ties a challenge to this browser. It is kept, so that a second tab does not spoil the first one's."""
        secret: str = self.get_cookie(BROWSER_COOKIE, "")
        if not _SECRET.fullmatch(secret):
            self.set_cookie(BROWSER_COOKIE, secret := new_secret())
        return secret

    # Input

    def sent_all(self, name: str) -> list[str]:
        """Exactly as typed: Tornado's own getters would trim a password, and alter control characters."""
        source = self.request.body_arguments if self.request.method == "POST" else self.request.query_arguments
        return [_text(value) for value in source.get(name, ())]

    def sent(self, name: str) -> str:
        return next(reversed(self.sent_all(name)), "")

    def asked(self, name: str) -> str:
        """From the query, whatever the method."""
        return _text(self.request.query_arguments.get(name, [b""])[-1]).strip()

    def shown_values(self, field: Field) -> Sequence[str]:
        if field.kind in ("password", "file"):
            return [""]
        return self.sent_all(field.name) if self.request.method == "POST" else field.values

    def problems(self, marked: Collection[str]) -> list[str]:
        """What stands above a rejected form: all that is not said beside one of the `marked` fields."""
        rejection = self.rejection
        if rejection is None:
            return []
        if isinstance(rejection, Mistakes):
            return rejection.lines
        if not rejection.fields:
            return [rejection.in_language(rejection.message, self.language)]
        others = [problem for name, problem in self.field_problems.items() if name not in marked]
        return others or [self.say(Text("That did not go through. See what is marked below."))]

    @property
    def field_problems(self) -> dict[str, str]:
        if (rejection := self.rejection) is None:
            return {}
        return {name: rejection.in_language(problem, self.language) for name, problem in rejection.fields.items()}

    # Output

    def url(self, path: str) -> str:
        return self.application.prefix + path

    def with_query(self, path: str = "", **changes: object) -> str:
        """This page's path, or another, with this page's query and some changes to it."""
        query = {name: self.asked(name) for name in self.request.query_arguments} | changes
        kept = urlencode({name: value for name, value in query.items() if value})
        path = path or self.application.local_path(self.request.path)
        return f"{path}?{kept}" if kept else path

    def go(self, path: str, notice: str = "") -> None:
        if notice:
            self.leave_notice(path, notice)
        self.redirect(self.url(path), status=302)

    def leave_notice(self, path: str, notice: str) -> None:
        to_console = path.startswith("/admin/") and not path.startswith("/admin/login/")
        notice = translate(notice, ENGLISH if to_console else self.own_language or self.gateway.settings.site.language)
        self.set_cookie(NOTICE_COOKIE, quote(notice[:300], safe=""), max_age=60)

    def allow_leaving(self, wanted: str) -> None:
        """For a page whose form may lead there."""
        if wanted and (not wanted.startswith("/") or self.client_at(wanted)):
            self.set_header("Content-Security-Policy", LEAVING_POLICY)

    def offer_choice_of_account(self, stage: str = "due") -> None:
        """At this browser's next sign-in through the provider, which would otherwise pick the same one unasked."""
        if self.gateway.settings.oidc.issuer:
            self.set_cookie(CHOOSE_COOKIE, stage, max_age=_CHOICE_SECONDS)

    def language_links(self) -> list[tuple[str, str, str]]:
        """None on an answer that could not be had again, such as one that shows a secret."""
        if self.in_console or (self.request.method == "POST" and not self.rejection):
            return []
        return self.in_each_language(*self.address_to_reopen())

    def address_to_reopen(self) -> tuple[str, dict[str, list[bytes]]]:
        """A path and a query that draw this page afresh."""
        return self.application.local_path(self.request.path), self.request.query_arguments

    def finish(self, chunk: str | bytes | dict[Any, Any] | None = None) -> "asyncio.Future[None]":
        self.keep_switch()  # only now, for an error page begins by dropping what was set
        return super().finish(chunk)

    def take_notice(self) -> str:
        notice = self.get_cookie(NOTICE_COOKIE, "")
        if notice:
            self.clear_cookie(NOTICE_COOKIE)
        return unquote(notice)

    def get_template_path(self) -> str:
        return str(assets.ROOT)

    def get_template_namespace(self) -> dict[str, Any]:
        user = self.user
        return {
            "handler": self,
            "url": self.url,
            "here": lambda path="", **changes: self.url(self.with_query(path, **changes)),
            "with_next": lambda path, wanted: self.url(with_next(path, wanted)),
            "static": lambda name: self.url(f"/static/{name}?v={assets.STATIC[name].version}"),
            "logo": self.url(assets.logo_path(self.gateway.settings.site.logo)),
            "xsrf": lambda: self.xsrf_form_html() + ONCE_HTML,
            "part": lambda name, /, **values: self.render_string(f"parts/{name}.html", **values),
            "settings": self.gateway.settings,
            "me": user,
            "is_admin": user is not None and is_admin(user),
            "is_platform": user is not None and user.platform_admin,
            "errors": self.field_problems,
            "say": self.say,
            "_": lambda source, /, **values: self.say(Text(source, **values)),
            "_n": lambda one, many, count, /, **values: self.say(Plural(one, many, count, **values)),
            "zone_cookie": self.names_for(ZONE_COOKIE)[-1],
            "when": partial(widgets.when, zone=self.zone),
            "until": partial(widgets.until, zone=self.zone),
            **{name: getattr(widgets, name) for name in ("ago", "client_of", "counted", "in_order")},
        }

    def write_refusal(self, refusal: Refusal) -> None:
        self.set_status(refusal.status)
        self.answer_headers.update(refusal.headers)
        can_mail = refusal.code == "link_not_valid" and self.gateway.mailer.is_set_up
        self.render((can_mail and self.expired_template) or "error.html", refusal=refusal)

    def begin_csv(self, name: str, headings: Sequence[str]) -> None:
        self.set_header("Content-Type", "text/csv; charset=utf-8")
        self.set_header("Content-Disposition", f'attachment; filename="{name}.csv"')
        self.write(b"\xef\xbb\xbf" + spreadsheet.write([headings]))  # without the mark, Excel guesses a code page

    async def write_rows(self, items: Sequence[T], row_of: Callable[[T], Sequence[object] | None]) -> None:
        async for some in in_slices(items):
            self.write(spreadsheet.write(filter(None, map(row_of, some))))


def _text(value: bytes) -> str:
    try:
        return value.decode()
    except UnicodeDecodeError:
        raise Invalid(Text("The request holds text that is not UTF-8."), code="parse_error") from None
