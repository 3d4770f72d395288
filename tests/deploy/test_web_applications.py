"""Chromium, behind nginx and Caddy, with the settings and the configurations that docs/web-applications.md gives."""

import re
import tomllib

import pytest
from playwright.async_api import async_playwright, expect
from tornado.web import Application, RequestHandler
from tornado.websocket import WebSocketHandler

from gatekeeper.core.languages import Text, translate
from gatekeeper.handlers.identity_headers import OTHERS, OURS, USUAL
from tests.handlers.pages.conftest import OFF_THE_NETWORK
from tests.support import http, wire
from tests.support.caddy import caddy
from tests.support.certificates import Certificates
from tests.support.gateways import PASSWORD
from tests.support.nginx import nginx
from tests.support.processes import ROOT, free_port, program

pytestmark = [pytest.mark.gen_test(timeout=180), pytest.mark.parametrize("proxy", ["nginx", "caddy"])]

AUTH, WIKI, DASHBOARD = "https://auth.example.org", "https://wiki.example.org", "https://dashboard.example.org"
TALK = """([url, protocols]) => new Promise(done => {
    const socket = new WebSocket(url, protocols);
    socket.onopen = () => socket.send("hello");
    socket.onmessage = event => done(event.data);
    socket.onerror = () => done("refused");
})"""


def blocks_of(language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs/web-applications.md").read_text(), re.S)


class Page(RequestHandler):
    SUPPORTED_METHODS = (*RequestHandler.SUPPORTED_METHODS, "PROPFIND")

    def get(self):
        self.settings["seen"].append(self.request)
        self.set_cookie("theme", "dark")
        self.write('<link rel="icon" href="data:,"><h1>Wiki</h1><form method="post"><button>Save</button></form>')

    post = options = propfind = get


class Echo(WebSocketHandler):
    def check_origin(self, origin):
        return True

    def on_message(self, message):
        self.write_message(message.upper())


class Site:
    @classmethod
    async def build(cls, proxy, start, folder, cleanup, **limits):
        site, (settings, document) = cls(), map(tomllib.loads, blocks_of("toml"))
        settings["server"]["cors_origins"] = [DASHBOARD]
        site.running, site.seen, site.port = await start(**settings, limits=limits), [], free_port()
        site.cleanup, site.certificates = cleanup, Certificates(folder)
        site.wiki = http.serve(Application([("/live", Echo), (".*", Page)], seen=site.seen), cleanup)
        await site.running.apply(**document, users=[{"username": "ada"}])

        [text] = blocks_of("nginx" if proxy == "nginx" else "caddyfile")
        text = text.replace("127.0.0.1:8001", f"127.0.0.1:{site.running.port}")
        text = text.replace("127.0.0.1:8009", site.wiki.removeprefix("http://"))
        if proxy == "nginx":
            text = text.replace("listen 443", f"listen 127.0.0.1:{site.port}")
            cleanup.enter_context(nginx(folder / proxy, site.port, text.replace("/etc/ssl/gatekeeper", str(folder))))
        else:
            tls = f"tls {site.certificates.certificate} {site.certificates.key}"
            cleanup.enter_context(caddy(folder / proxy, site.port, text.replace(".org {", f".org {{\n{tls}")))
        return site

    async def open_tab(self):
        rules = f"--host-resolver-rules=MAP *.example.org 127.0.0.1:{self.port}, MAP * ~NOTFOUND"
        arguments = [*(one for one in OFF_THE_NETWORK if "resolver" not in one), rules, "--no-proxy-server"]
        playwright = await self.cleanup.enter_async_context(async_playwright())
        browser = await playwright.chromium.launch(executable_path=program("chromium"), args=arguments)
        self.cleanup.push_async_callback(browser.close)
        return await (await browser.new_context(ignore_https_errors=True)).new_page()

    async def ask(self, method, *headers, body=b""):
        context, host = self.certificates.for_client(), "wiki.example.org"
        context.check_hostname = False
        client = await wire.Wire.to(self.port, self.cleanup, ssl=context, server_hostname=host)
        await client.send(wire.head(f"{method} /a HTTP/1.1", f"Host: {host}", f"Content-Length: {len(body)}", *headers))
        await client.send(body)
        return await client.head()


async def test_a_visitor_signs_in_once_and_is_out_after_signing_out(proxy, start, tmp_path, cleanup):
    site = await Site.build(proxy, start, tmp_path, cleanup)
    tab, page = await site.open_tab(), f"{WIKI}/a%20b/Ol%C3%ADva?q=1+2&next=%2Fx%26y&z=\\&long={'%C3%A9' * 1000}"
    await tab.goto(page)
    await expect(tab.get_by_text("to continue to Wiki")).to_be_visible()
    assert (tab.url.startswith(f"{AUTH}/login/"), site.seen) == (True, [])
    await tab.locator("[name=username]").fill("ada")
    await tab.locator("[name=password]").fill(PASSWORD)
    await tab.get_by_role("button", name="Sign in", exact=True).click()
    await expect(tab.get_by_role("heading")).to_have_text("Wiki")
    assert (tab.url, WIKI + site.seen[0].uri) == (page, page)
    assert "gatekeeper_" not in site.seen[0].headers["Cookie"]

    async with tab.expect_navigation():
        await tab.get_by_role("button").click()
    assert (site.seen[-1].method, site.seen[-1].headers["Cookie"]) == ("POST", "theme=dark")
    forged = dict.fromkeys((*OURS, *USUAL, *OTHERS), "borrowed") | {"Authorization": "Bearer its-own"}
    await tab.evaluate("headers => fetch('/', {method: 'PROPFIND', headers})", forged)
    got = site.seen[-1].headers
    assert [got[name] for name in ("X-Gatekeeper-User", "X-Gatekeeper-Tenant", *USUAL)] == [
        "ada",
        "(none)",
        "ada",
        "ada",
    ]
    assert "borrowed" not in str(got)
    assert (site.seen[-1].method, got["Authorization"].count(".")) == ("PROPFIND", 2)
    assert await tab.evaluate(TALK, ["wss://wiki.example.org/live", []]) == "HELLO"

    await site.running.register(site.wiki, "wiki", [("live", ["GET"])])
    token = (await site.running.tokens("ada")).access
    assert await tab.evaluate(TALK, ["wss://auth.example.org/api/proxy/wiki/live", ["bearer", token]]) == "HELLO"

    neighbour, reached = await tab.context.new_page(), len(site.seen)  # to which the browser does send the cookie
    await neighbour.goto(f"{AUTH}/healthz")
    assert await neighbour.evaluate(TALK, ["wss://wiki.example.org/live", []]) == "refused"
    await neighbour.evaluate("url => fetch(url, {method: 'POST', mode: 'no-cors', credentials: 'include'})", WIKI)
    assert (len(site.seen), site.running.log().count("code=cross_site")) == (reached, 2)

    await site.running.apply(services=[{"code": "WIKI", "access": "roles"}])
    await tab.set_extra_http_headers({"Accept-Language": "el"})
    assert ((await tab.goto(f"{WIKI}/a.png")).status, len(site.seen)) == (403, reached)
    await expect(tab.get_by_role("heading")).to_have_text(translate(Text("Not allowed"), "el"))

    await neighbour.goto(f"{AUTH}/logout/")
    assert [cookie for cookie in await tab.context.cookies() if cookie["name"] == "gatekeeper_apps"] == []
    assert await tab.evaluate("async () => (await fetch('/')).status") == 401
    await tab.goto(WIKI)
    assert (tab.url.startswith(f"{AUTH}/login/"), len(site.seen)) == (True, reached)


async def test_programs_get_preflights_uploads_and_the_request_limit(proxy, start, tmp_path, cleanup):
    site = await Site.build(proxy, start, tmp_path, cleanup, requests_per_minute=1, request_burst=3)
    bearer = f"Authorization: Bearer {(await site.running.tokens('ada')).access}"
    preflight = ("Access-Control-Request-Method: PUT", "X-Gatekeeper-User: admin")
    await site.running.apply(services=[{"code": "WIKI", "basic_challenge": True}])
    unknown = await site.ask("PROPFIND")
    assert (unknown.status, unknown["WWW-Authenticate"]) == (401, 'Basic realm="wiki", charset="UTF-8"')
    assert (await site.ask("OPTIONS", "Origin: https://other.example.org", *preflight)).status == 401
    assert site.seen == []
    assert (await site.ask("OPTIONS", f"Origin: {DASHBOARD}", *preflight)).status == 200
    assert site.seen[-1].headers["X-Gatekeeper-User"] == "(none)"

    upload = b"x" * 2_000_000
    assert (await site.ask("POST", bearer, "X-Forwarded-For: 192.0.2.1", body=upload)).status == 200
    assert (site.seen[-1].body, "192.0.2.1" in site.running.log()) == (upload, False)
    await site.ask("GET", bearer, "X_Gatekeeper_User: admin")
    assert "X_Gatekeeper_User" not in site.seen[-1].headers
    assert (await site.ask("GET", bearer)).status == 200
    refused = await site.ask("GET", bearer)
    assert (refused.status, int(refused["Retry-After"]) > 0) == (429, True)
