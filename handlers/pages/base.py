"""What the pages share: the session cookie, XSRF, security headers, input and output."""

from collections.abc import Callable, Collection, Sequence
from typing import Any, TypeVar
from urllib.parse import quote, unquote, urlencode

from tornado.web import HTTPError

from gatekeeper.core.access.callers import Caller
from gatekeeper.core.auth import second_factor
from gatekeeper.core.directory.authority import Authority, is_admin
from gatekeeper.core.errors import Forbidden, Invalid, Mistakes, Refusal
from gatekeeper.core.files import spreadsheet
from gatekeeper.core.memory.view import View
from gatekeeper.core.pacing import in_slices
from gatekeeper.handlers.base import Access, Handler
from gatekeeper.handlers.pages import assets, widgets
from gatekeeper.handlers.pages.widgets import Field
from gatekeeper.handlers.proxy.headers import OWN_COOKIES
from gatekeeper.stores.records import Session

T = TypeVar("T")

SESSION_COOKIE = f"{OWN_COOKIES}session"
XSRF_COOKIE = f"{OWN_COOKIES}xsrf"
NOTICE_COOKIE = f"{OWN_COOKIES}notice"

POLICY = (
    "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self'; connect-src 'self'; "
    "base-uri 'none'; frame-ancestors 'none'; form-action 'self'"
)
SECOND_FACTOR = "/account/second-factor/"


class PageHandler(Handler):
    session: Session | None = None
    caller: Caller  # set if the route is not for anyone
    rejection: Refusal | None = None  # of the form that was just sent

    def set_default_headers(self) -> None:
        self.set_header("Content-Type", "text/html; charset=utf-8")
        self.set_header("Content-Security-Policy", POLICY)
        self.set_header("X-Frame-Options", "DENY")
        self.set_header("X-Content-Type-Options", "nosniff")
        self.set_header("Referrer-Policy", "same-origin")
        self.set_header("Cache-Control", "no-store")

    async def prepare(self) -> None:
        cookie = self.get_cookie(SESSION_COOKIE)
        if cookie and (found := await self.gateway.sessions.in_browser(cookie)):
            self.session, self.caller = found
            self.user = self.caller.user
        if self.access is not Access.ANYONE:
            self._require_access()
        if self.request.method == "POST" and not self._finished:
            self._require_own_form()

    def _require_access(self) -> None:
        if self.user is None:
            login, home = ("/login/", "/account/") if self.access is Access.USER else ("/admin/login/", "/admin/")
            back = home if self.request.method == "POST" else self.application.local_path(str(self.request.uri))
            self.go(f"{login}?next={quote(back)}")
        elif self.must_enrol and self.route != SECOND_FACTOR:
            self.go(SECOND_FACTOR)
        elif self.access is not Access.USER:
            authority = self.authority  # which refuses all but admins
            if self.access is Access.PLATFORM_ADMIN:
                authority.require_platform("do this")

    def _require_own_form(self) -> None:
        try:
            # A neighbouring host or port can plant cookies, and so forge the token. Browsers tell of that.
            if self.request.headers.get("Sec-Fetch-Site") in ("cross-site", "same-site"):
                raise HTTPError(403)
            self.check_xsrf_cookie()
        except HTTPError:
            message = "This form has expired, or came from another site. Go back, reload the page, and try again."
            raise Forbidden(message, code="xsrf") from None

    @property
    def view(self) -> View:
        return self.gateway.state.view

    @property
    def authority(self) -> Authority:
        return Authority(self.view, self.actor)

    @property
    def must_enrol(self) -> bool:
        return second_factor.must_enrol(self.view, self.gateway.settings.login, self.caller.user)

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
        if self.request.method == "POST":
            return self.sent_all(field.name)
        if isinstance(field.value, bool):
            return ["on"] if field.value else []
        return [field.value] if isinstance(field.value, str) else field.value

    def problems(self, marked: Collection[str]) -> list[str]:
        """What stands above a rejected form: all that is not said beside one of the `marked` fields."""
        rejection = self.rejection
        if rejection is None:
            return []
        if isinstance(rejection, Mistakes):
            return rejection.lines
        if not rejection.fields:
            return [rejection.message]
        others = [problem for name, problem in rejection.fields.items() if name not in marked]
        return others or ["That did not go through. See what is marked below."]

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
            self.set_cookie(NOTICE_COOKIE, quote(notice[:300], safe=""), max_age=60)
        self.redirect(self.url(path), status=302)

    def set_cookie(self, name: str, value: str | bytes, *args: Any, **options: Any) -> None:
        secure = self.request.protocol == "https" or self.public_url.lower().startswith("https:")
        options |= {"path": self.url("/"), "httponly": True, "samesite": "Lax", "secure": secure}
        super().set_cookie(name, value, *args, **options)

    def take_notice(self) -> str:
        notice = self.get_cookie(NOTICE_COOKIE, "")
        if notice:
            self.clear_cookie(NOTICE_COOKIE)
        return unquote(notice)

    def get_template_path(self) -> str:
        return str(assets.ROOT)

    def get_template_namespace(self) -> dict[str, Any]:
        rejection, user = self.rejection, self.user
        return {
            "handler": self,
            "url": self.url,
            "here": lambda path="", **changes: self.url(self.with_query(path, **changes)),
            "static": lambda name: self.url(f"/static/{name}?v={assets.STATIC[name].version}"),
            "xsrf": self.xsrf_form_html,
            "part": lambda name, /, **values: self.render_string(f"parts/{name}.html", **values),
            "me": user,
            "is_admin": user is not None and is_admin(user),
            "is_platform": user is not None and user.platform_admin,
            "errors": rejection.fields if rejection else {},
            **{name: getattr(widgets, name) for name in ("ago", "client_of", "counted", "in_order", "when")},
        }

    def write_refusal(self, refusal: Refusal) -> None:
        self.set_status(refusal.status)
        self._headers.update(refusal.headers)
        self.render("error.html", refusal=refusal)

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
        raise Invalid("The request holds text that is not UTF-8.", code="parse_error") from None
