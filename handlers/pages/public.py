"""Pages and files that need no sign-in."""

from gatekeeper.core.directory.authority import has_platform_admin
from gatekeeper.core.errors import NotFound
from gatekeeper.core.languages import Text
from gatekeeper.handlers.base import Access
from gatekeeper.handlers.http import compression
from gatekeeper.handlers.pages import assets
from gatekeeper.handlers.pages.base import PageHandler

# An SVG that is opened by itself is a document. It gets no script, no requests and no share in our origin.
_PICTURE_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:; font-src data:; sandbox"


class HomePage(PageHandler):
    access = Access.ANYONE

    def get(self) -> None:
        targets = sorted(self.gateway.settings.login.targets)
        self.render("home.html", targets=targets, has_admin=has_platform_admin(self.view))


class File(PageHandler):
    access = Access.ANYONE

    async def prepare(self) -> None:
        """The same for everyone, and needed by the error page while the store is away."""

    def set_headers_of(self, asset: assets.Asset) -> None:
        self.set_header("Content-Type", asset.media_type)
        if self.asked("v") == asset.version:
            self.set_header("Cache-Control", "public, max-age=31536000, immutable")


class Robots(File):
    def get(self) -> None:
        self.set_header("Content-Type", "text/plain; charset=utf-8")
        self.finish("User-agent: *\nDisallow: /\n")


class StaticFile(File):
    def get(self, name: str) -> None:
        asset = assets.STATIC.get(name)
        if asset is None:
            raise NotFound(Text("There is no such file."))
        self.set_headers_of(asset)
        self.set_header("Vary", "Accept-Encoding")
        if compression.wish_in(self.request.headers).is_worth_it(len(asset.content)):
            self.set_header("Content-Encoding", "gzip")
            self.finish(assets.compressed(name))
        else:
            self.finish(asset.content)


class SiteLogo(File):
    def get(self) -> None:
        asset = assets.site_logo(self.gateway.settings.site.logo)
        self.set_headers_of(asset)
        self.set_header("Content-Security-Policy", _PICTURE_POLICY)
        self.finish(asset.content)


class NoSuchPage(File):
    async def prepare(self) -> None:
        raise NotFound(Text("There is no page at this address."))
