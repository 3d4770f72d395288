"""Trouble shows with no user's request, and platform admins hear of it once."""

import asyncio
import tomllib

import pytest
from playwright.async_api import expect

from gatekeeper.core.directory import services
from gatekeeper.core.directory.authority import Authority
from gatekeeper.core.memory.draft import SYSTEM
from gatekeeper.core.operations import alerts, protections
from gatekeeper.core.operations.health import HealthChecks
from gatekeeper.core.transfer import backup
from gatekeeper.stores.interface import AuditQuery
from gatekeeper.stores.records import Certificate
from tests.handlers.pages.test_browser import log_in, press
from tests.handlers.pages.visitor import signed_in
from tests.support.gateways import settings_for
from tests.support.http import eventually
from tests.support.mongod import on_both_stores


def answer(status):
    return b"HTTP/1.1 %d X\r\nContent-Length: 0\r\n\r\n" % status


class Service:
    """Takes connections while it is up, and gives each request `answer`, if there is one."""

    port, answer = 0, answer(404)

    async def start(self, cleanup):
        self.received, self._server = [], await asyncio.start_server(self._serve, "127.0.0.1", self.port)
        self.port = self._server.sockets[0].getsockname()[1]
        cleanup.callback(self.stop)
        return self

    def stop(self):
        self._server.close()

    async def _serve(self, reader, writer):
        while data := await reader.read(65536):
            self.received.append(data)
            writer.write(self.answer)
        writer.close()


async def hives(world, cleanup):
    """A service that only the beekeepers are offered."""
    service = await Service().start(cleanup)
    await world.apply(services=[{"code": "HIVES", "name": "Hives", "access": "open", "tenants": ["bees"]}])
    await world.register(f"http://127.0.0.1:{service.port}", "hives", [("ping/", ["GET"])])
    return service


async def titles(world, name="admin"):
    return [one["title"] for one in (await (await world.client(name)).get("/api/admin/status/")).json["trouble"]]


async def test_a_service_that_is_down_comes_first_for_those_who_may_know_of_it(make_world, cleanup):
    world = await make_world(proxy={"check_seconds": 0.05})
    service = await hives(world, cleanup)
    await eventually(lambda: len(world.gateway.meter.checks) == 2)
    assert await titles(world) == []
    service.stop()
    await eventually(lambda: titles(world))
    seen = {
        name: await (await signed_in(world, name)).get("/admin/") for name in ("admin", "bees_admin", "olives_admin")
    }
    assert seen["admin"].text.partition("Overview Grant access ")[2].startswith("Hives is down.")
    assert [("Hives is down" in page.text, f":{service.port}" in page.text) for page in seen.values()] == [
        (True, True),
        (True, False),
        (False, False),
    ]
    [told] = (await (await world.client("bees_admin")).get("/api/admin/status/")).json["trouble"]
    assert (told["detail"], await titles(world, "olives_admin")) == ("", [])
    assert "\ngatekeeper_troubles 1.0" in (await (await world.client("admin")).get("/metrics")).text
    await world.change(services.update, world.view.services.named("code", "HIVES").id, {"active": False})
    await eventually(lambda: len(world.gateway.meter.checks) == 1)
    assert await titles(world) == []


async def test_a_protection_is_listed_with_its_setting_until_that_is_set(world):
    async def settings_named(name):
        page = await (await signed_in(world, name)).get("/admin/protections/")
        return [code["text"] for code in page.find("code") if " = " in code["text"]]

    named = await settings_named("admin")
    assert "tokens.separate = true" in named and await settings_named("olives_admin") == []
    settings = settings_for("", **tomllib.loads("\n".join(named)))
    assert list(protections.optional(Authority(world.view, SYSTEM), settings)) == []


async def test_what_passes_by_a_wall_that_is_on_is_listed_with_the_protections(world, irrigation):
    async def listed(name="admin"):
        page = await (await signed_in(world, name)).get("/admin/protections/")
        texts = ("olives see, until they have a place: 1.", "unfiltered: GET api/v1/export/.", "is not scoped")
        return [words in page.text.replace("Olive growers", "olives") for words in (*texts, "has no policy")]

    await (await irrigation.as_("editor")).post("dataset/", [{"dataset_id": "soil", "date": "2026-05-01"}])
    await world.register(irrigation.url, "irrigation", [("api/v1/export/", ["GET"])])
    assert await listed() == [False] * 4

    await world.keep_farms_apart()
    await world.change(services.update, "IRM", {"allowed_routes": ("GET api/v1/export",)})
    await world.change(services.update, "FC", {"access": "open"})
    await world.register(irrigation.url, "hives", [("frames/", ["GET"])])
    assert await listed() == [True] * 4
    assert (await listed("olives_admin"), await listed("bees_admin")) == ([True, False, False, False], [False] * 4)


async def test_one_that_takes_connections_but_hangs_is_found_with_no_users_request(make_world, cleanup):
    world = await make_world(proxy={"connect_seconds": 0.5})
    service, checks = await hives(world, cleanup), HealthChecks(world.gateway)
    for service.answer, is_down in [(b"", True), (answer(404), False), (answer(502), True), (answer(401), False)]:
        await checks.run()
        assert ("Hives is down" in await titles(world)) == is_down
    asked = b"HEAD / HTTP/1.1\r\nHost: 127.0.0.1:%d\r\nUser-Agent: gatekeeper-health\r\n\r\n" % service.port
    assert service.received == [asked] * 4


async def test_a_trouble_after_a_restore_is_told_whatever_the_backup_had_told(
    make_world, cleanup, tmp_path, monkeypatch
):
    monkeypatch.setattr(alerts, "ROUND_SECONDS", 3600)
    monkeypatch.setattr(alerts, "LASTING_ROUNDS", 1)
    world = await make_world()
    state, path = world.gateway.state, tmp_path / "backup"

    async def times_told():
        await state.catch_up()
        await alerts.Alerts(world.gateway).run()
        return len(await state.store.audit(AuditQuery(text="trouble.began")))

    (await hives(world, cleanup)).stop()
    await HealthChecks(world.gateway).run()
    assert await times_told() == 1
    await backup.write_from_memory(state, path)
    await backup.restore(state.store, backup.read(path), replace=True)
    assert await times_told() == 1
    await world.change(lambda draft: draft.delete(*draft.alerts))  # that one is long over
    await backup.restore(state.store, backup.read(path), replace=True)
    assert await times_told() == 2


@on_both_stores
async def test_each_trouble_is_mailed_once_over_gateways_restarts_and_flaps(
    make_world, start, server, cleanup, monkeypatch
):
    monkeypatch.setattr(alerts, "ROUND_SECONDS", 3600)
    world = await make_world(**server.settings())
    service = await hives(world, cleanup)
    gateways = [world.gateway, (await start(**server.settings())).gateway]

    async def subjects_after(rounds):
        """Of new mails. Each call is as after a restart."""
        before, watchers = len(server.mails), [alerts.Alerts(gateway) for gateway in gateways]
        for gateway in gateways:
            await gateway.state.catch_up()
            await HealthChecks(gateway).run()
        for _ in range(rounds):
            await asyncio.gather(*(watcher.run() for watcher in watchers))
        await asyncio.gather(*(gateway.mailer.finish() for gateway in gateways))
        return [mail["Subject"] for mail in server.mails[before:]]

    lasting = alerts.LASTING_ROUNDS
    service.stop()
    assert await subjects_after(lasting - 1) == []
    server.refused["admin@example.org"] = "550 Not now"
    assert await subjects_after(lasting) == []
    server.refused.clear()
    assert await subjects_after(lasting) == []
    monkeypatch.setattr(alerts, "RESEND_SECONDS", 0)
    assert await subjects_after(lasting) == ["Trouble: Hives is down"]
    assert server.mails[0].recipients == ["admin@example.org"]
    await service.start(cleanup)
    assert await subjects_after(lasting) == []
    service.stop()
    assert await subjects_after(lasting) == []

    failed = Certificate(
        id=world.gateway.settings.https.certificate_id, domain="gate.test", error="Open port 80.", expires_at=4e9
    )
    await world.change(lambda draft: draft.put(failed))
    assert await subjects_after(lasting) == ["Trouble: No new certificate could be had for gate.test"]
    assert await titles(world, "bees_admin") == ["Hives is down"]

    monkeypatch.setattr(alerts, "QUIET_SECONDS", 0)
    await service.start(cleanup)
    assert await subjects_after(1) == []
    service.stop()
    assert await subjects_after(lasting) == ["Trouble: Hives is down"]
    trail = (await (await world.client("admin")).get("/api/admin/audit/?search=hives+is+down")).json["results"]
    assert [entry["event"] for entry in trail] == ["trouble.began", "trouble.ended", "trouble.began"]


@pytest.mark.gen_test(timeout=180)
async def test_the_office_mends_a_backup_and_a_protection_in_a_browser(
    make_world, server, open_tab, tmp_path, monkeypatch
):
    monkeypatch.setattr(alerts, "ROUND_SECONDS", 0.05)
    in_the_way = tmp_path / "disk"
    in_the_way.touch()
    sections = server.settings() | {"backup": {"folder": str(in_the_way / "backups")}}
    world = await make_world(**sections | {"server": {"public_url": "http://localhost"}})
    [mail] = await eventually(lambda: server.mails)
    assert mail["Subject"] == "Trouble: The backup failed"

    tab = await open_tab(viewport={"width": 390, "height": 800})
    await log_in(tab, f"{world.url}/login/", "admin")
    await expect(tab.get_by_role("alert")).to_contain_text("Not a directory")
    in_the_way.unlink()
    await press(tab, "Back up now")
    await expect(tab.get_by_text("Last backup: just now")).to_be_visible()
    await expect(tab.get_by_role("alert")).to_have_count(0)

    await expect(tab.get_by_text("2 protections are off")).to_be_visible()
    await press(tab, "See what to turn on")
    await expect(tab.get_by_text("login.require_otp_for_admins = true")).to_be_visible()
    assert await tab.evaluate("document.documentElement.scrollWidth") == 390
    await press(tab, "Keep farms apart")
    async with tab.expect_navigation():
        await press(tab, "Turn it on")
    await tab.goto(f"{world.url}/admin/")
    await expect(tab.get_by_text("1 protection is off")).to_be_visible()
