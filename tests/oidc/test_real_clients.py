"""Chromium signs in through two clients that we did not write: Apache, set up as the manual says, and PocketBase."""

import re
import textwrap
import tomllib
from urllib.parse import quote

import pytest
from playwright.async_api import expect
from tornado.web import Application, RequestHandler

from gatekeeper.core.directory import users
from tests.oidc.client import add_people, secret_of
from tests.support import http
from tests.support.apache import apache
from tests.support.gateways import PASSWORD
from tests.support.pocketbase import SUPERUSER, pocketbase
from tests.support.processes import ROOT, free_port

pytestmark = pytest.mark.gen_test(timeout=180)


def block_of(language):
    [block] = re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs/openid-connect.md").read_text(), re.S)
    return textwrap.dedent(block)


class Page(RequestHandler):
    def get(self):
        self.settings["seen"].append(self.request)
        self.write('<link rel="icon" href="data:,"><h1>The application</h1>')


async def sign_in(tab, name):
    await tab.get_by_label("Username or email").fill(name)
    await tab.get_by_label("Password", exact=True).fill(PASSWORD)
    await tab.get_by_role("button", name="Sign in", exact=True).click()


async def test_one_sign_in_opens_apache_and_pocketbase_and_one_sign_out_ends_it(start, open_tab, cleanup, tmp_path):
    port, apache_port, seen = free_port(), free_port(), []
    # The gateway is on another site than the applications, so that browsers hold its cookies back as they would.
    issuer, wiki = f"http://localhost:{port}/gate", f"http://127.0.0.1:{apache_port}"
    running = await start(server={"port": port, "public_url": issuer})
    pages = http.serve(Application([(".*", Page)], seen=seen), cleanup)

    def local(text):
        return text.replace("https://auth.example.org", issuer).replace("https://wiki.example.org", wiki)

    [service] = tomllib.loads(local(block_of("toml")))["services"]
    notes = {"code": "NOTES", "access": "open", "redirect_uris": [f"{pages}/back"]}
    await add_people(running, service | {"access": "roles"}, notes)
    configuration = local(block_of("apache")).replace("THE_SECRET", await secret_of(running, "WIKI"))
    configuration += f"<Location /goodbye.html>\nAuthType None\nRequire all granted\n</Location>\nProxyPass / {pages}/"
    cleanup.enter_context(apache(tmp_path / "apache", apache_port, configuration))

    tab = await open_tab(expected="403")
    await tab.goto(f"{wiki}/harvest?year=2027")
    await sign_in(tab, "bo")
    await expect(tab.get_by_text("You have not been granted access to WIKI.")).to_be_visible()
    assert seen == []
    await tab.get_by_role("link", name="Use another account").click()
    await sign_in(tab, "ada")
    await expect(tab.get_by_role("heading")).to_have_text("The application")
    claims = [seen[0].headers[f"OIDC_CLAIM_{name}"] for name in ("sub", "email", "tenant", "groups", "roles")]
    assert claims == [running.user("ada").id, "ada@example.org", "olives", "olives/crew", "olives/editor"]
    assert tab.url == f"{wiki}/harvest?year=2027"

    await running.change(users.note_email_verified, running.user("ada").id, "ada@example.org")  # PocketBase insists
    base = http.Client(cleanup.enter_context(pocketbase(tmp_path / "pocketbase")) + "/api/collections")
    superuser = {"Authorization": (await base.post("/_superusers/auth-with-password", SUPERUSER)).json["token"]}
    found = (await running.anonymous.get("/.well-known/openid-configuration")).json
    provider = {"name": "oidc", "clientId": "NOTES", "clientSecret": await secret_of(running, "NOTES"), "pkce": True}
    provider |= {"authURL": found["authorization_endpoint"], "tokenURL": found["token_endpoint"]}
    by_id_token = {"userInfoURL": "", "extra": {"jwksURL": found["jwks_uri"], "issuers": [issuer]}}
    for way in (by_id_token, {"userInfoURL": found["userinfo_endpoint"]}):
        oauth2 = {"enabled": True, "providers": [provider | way | {"displayName": "GateKeeper"}]}
        changed = await base.patch("/users", {"oauth2": oauth2}, headers=superuser)
        assert changed.status == 200, changed.text
        [offered] = (await base.get("/users/auth-methods")).json["oauth2"]["providers"]
        await tab.goto(offered["authURL"] + quote(f"{pages}/back", safe=""))  # with no second sign-in
        answer = {name: value.decode() for name, [value] in seen[-1].query_arguments.items()}
        proof = {"code": answer["code"], "codeVerifier": offered["codeVerifier"], "redirectURL": f"{pages}/back"}
        entered = await base.post("/users/auth-with-oauth2", {"provider": "oidc", **proof})
        assert (entered.status, answer["state"]) == (200, offered["state"]), entered.text
        assert (entered.json["meta"]["id"], entered.json["record"]["name"]) == (running.user("ada").id, "Ada")
    bearer = {"Authorization": f"Bearer {entered.json['meta']['accessToken']}"}
    assert (await running.anonymous.get("/oidc/userinfo/", headers=bearer)).status == 200

    await tab.goto(f"{wiki}/callback?logout={quote(f'{wiki}/goodbye.html', safe='')}")
    assert (tab.url, len(running.view.sessions)) == (f"{wiki}/goodbye.html", 0)
    assert (await running.anonymous.get("/oidc/userinfo/", headers=bearer)).status == 401

    await tab.goto(wiki)
    await sign_in(tab, "ada")
    await expect(tab.get_by_role("heading")).to_have_text("The application")
    await tab.goto(f"{found['end_session_endpoint']}?client_id=WIKI&post_logout_redirect_uri={wiki}/goodbye.html")
    await tab.get_by_role("button", name="Sign out").click()
    await expect(tab).to_have_url(f"{wiki}/goodbye.html")
    assert len(running.view.sessions) == 0
