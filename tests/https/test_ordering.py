"""Real gateways and a real authority."""

import asyncio
import http.client
import re
import signal
import time
from contextlib import closing

import pytest
from msgspec.structs import replace
from tornado import web

from gatekeeper.core.https import certificates
from gatekeeper.core.https.certificates import OrderFailed
from gatekeeper.core.https.order import Order
from gatekeeper.handlers.pages.widgets import when
from gatekeeper.stores.interface import AuditQuery, UnavailableError
from tests.handlers.pages.visitor import signed_in
from tests.support import gateways, processes
from tests.support import pebble as pebbles
from tests.support.certificates import Certificates
from tests.support.http import Client, eventually, serve
from tests.support.mongod import on_both_stores
from tests.support.pebble import DOMAIN
from tests.support.processes import free_port

PUBLIC_URL = f"https://{DOMAIN}"


@pytest.fixture(scope="module")
def pebble(tmp_path_factory):
    with pebbles.running(tmp_path_factory.mktemp("pebble")) as running:
        yield running


def settings(pebble, **https):
    return {"https": pebble.https | https, "server": {"public_url": PUBLIC_URL}}


def record(running):
    return certificates.record_for(running.view, running.gateway.settings.https)


def edit(running, **fields):
    return running.change(lambda draft: draft.put(replace(record(running), **fields)))


def status(connection, path="/healthz"):
    connection.request("GET", path)
    answer = connection.getresponse()
    answer.read()
    return answer.status


def served(pebble, port, domain=DOMAIN):
    """The serial number of a certificate that a client accepts, or None."""
    try:
        with closing(pebble.connect(port, domain)) as connection:
            return status(connection) == 200 and connection.sock.getpeercert()["serialNumber"]
    except OSError:
        return None


def serial(pebble, running):
    return asyncio.to_thread(served, pebble, running.port)


def test_one_command_serves_https_and_a_restored_store_orders_nothing(pebble, tmp_path):
    port, before = free_port(), pebble.orders
    variables = {f"GATEKEEPER_HTTPS_{key.upper()}": str(pebble.https[key]) for key in pebble.https.keys() - {"domain"}}
    command = ("serve", "--domain", "Bücher.example.org.", "--host", "127.0.0.1", "--port", str(port), "--data-dir")
    name = "xn--bcher-kva.example.org"
    with processes.Served(tmp_path, *command, "old", **variables) as first:
        number = processes.wait_for(lambda: served(pebble, port, name), first.process)
        assert f"https://{name}:{port}/setup/?token=" in first.output()
    processes.run(tmp_path, "backup", "saved", "--data-dir", "old")
    processes.run(tmp_path, "restore", "saved", "--data-dir", "new")
    with processes.Served(tmp_path, *command, "new", PYTHONPROFILEIMPORTTIME="1", **variables) as second:
        assert served(pebble, port, name) == number
    assert pebble.orders == before + 1
    assert "gatekeeper.core.https.renewal" in second.output() and "acme" not in second.output()


@on_both_stores
async def test_one_gateway_orders_another_answers_and_both_renew_under_an_open_connection(pebble, start, monkeypatch):
    before, challenges, loop = pebble.orders, set(), asyncio.get_running_loop()
    ordering = await start(**settings(pebble, http_port=free_port(), email="admin@example.org"))
    ordering.gateway.state.on_change([type(record(ordering))], lambda: challenges.add(record(ordering).challenge))
    collect, both_listen = Order.collect, asyncio.Event()

    def collect_later(order):
        asyncio.run_coroutine_threadsafe(both_listen.wait(), loop).result()
        return collect(order)

    monkeypatch.setattr(Order, "collect", collect_later)
    await eventually(lambda: record(ordering).tries)
    assert await serial(pebble, ordering) is None
    answering = await start(**settings(pebble))  # the only one that the authority can reach
    both_listen.set()
    first = await eventually(lambda: serial(pebble, answering))
    assert await serial(pebble, ordering) == first and pebble.orders == before + 1
    old = record(ordering)
    assert (old.error, old.challenge, round((old.not_after - old.renew_at) / 86400)) == ("", "", 30)

    with closing(await asyncio.to_thread(pebble.connect, ordering.port)) as kept:
        await edit(ordering, renew_at=time.time())

        async def both_have_another():
            numbers = {await serial(pebble, ordering), await serial(pebble, answering)}
            assert None not in numbers
            return first not in numbers

        await eventually(both_have_another)
        assert await asyncio.to_thread(status, kept) == 200
    new = record(answering)
    assert pebble.orders == before + 2 and new.account_key == old.account_key and new.key != old.key
    told = ordering.log() + answering.log() + str(await ordering.gateway.state.store.audit(AuditQuery()))
    secrets = [part for one in challenges - {""} for part in one.split(".")]
    assert secrets and not [one for one in (*secrets, "BEGIN") if one in told]


async def test_a_failure_says_what_to_check_and_waits_through_a_restart_while_the_old_one_serves(
    pebble, store_url, start
):
    async with gateways.running(store_url, **settings(pebble)) as running:
        number = await eventually(lambda: serial(pebble, running))
        await eventually(lambda: record(running).chain)
    internal = free_port()
    unreachable = settings(pebble, http_port=free_port(), internal_address=f"127.0.0.1:{internal}")
    async with gateways.running(store_url, **unreachable) as running:
        await edit(running, renew_at=0, tries=3)
        error = await eventually(lambda: record(running).error)
        assert f"every address of {DOMAIN}" in error and "port 80" in error and "acme-challenge/..." in error
    before, running = pebble.orders, await start(**unreachable)
    assert await serial(pebble, running) == number
    assert f"{error} The next try is in " in running.log() and record(running).retry_at > time.time() + 2000
    assert await running.change(certificates.begin_try, running.gateway.settings.https) is None
    assert pebble.orders == before

    await running.apply(users=[{"username": "root", "platform_admin": True}])
    running.url, end = f"http://127.0.0.1:{internal}", record(running).not_after
    metrics = (await (await running.client("root")).get("/metrics")).text
    assert float(re.search(r"^gatekeeper_certificate_end_timestamp_seconds (.*)", metrics, re.M)[1]) == end > 0
    overview = await (await signed_in(running, "root")).get("/admin/")
    assert f"The certificate of {DOMAIN} ends on {when(end)}." in overview.text


def test_sighup_tries_again_at_once_and_never_turns_tls_off(tmp_path):
    port, nowhere = free_port(), f"https://127.0.0.1:{free_port()}/dir"
    variables = {"GATEKEEPER_HTTPS_DIRECTORY": nowhere, "GATEKEEPER_HTTPS_HTTP_PORT": str(free_port())}
    command = ("serve", "--domain", DOMAIN, "--host", "127.0.0.1", "--port", str(port))
    with processes.Served(tmp_path, *command, **variables) as gateway:
        for tries in (1, 2, 3):  # the second wait alone is longer than this test's patience
            processes.wait_for(lambda tries=tries: gateway.output().count("does not answer") == tries, gateway.process)
            gateway.process.send_signal(signal.SIGHUP)
        with pytest.raises((OSError, http.client.HTTPException)):
            status(http.client.HTTPConnection("127.0.0.1", port))


async def test_one_that_is_issued_while_the_store_is_away_is_served_and_stored_later(pebble, start, monkeypatch):
    running = await start(**settings(pebble))
    store, is_away = running.gateway.state.store, True
    commit = store.commit

    async def refuse_a_chain(batch, *arguments):
        if is_away and any(getattr(one, "chain", "") for one in batch.puts):
            raise UnavailableError("The disk is full.")
        return await commit(batch, *arguments)

    monkeypatch.setattr(store, "commit", refuse_a_chain)
    await eventually(lambda: running.gateway.state.write_fault)
    with closing(await asyncio.to_thread(pebble.connect, running.port)):
        assert not record(running).chain
    before, is_away = pebble.orders, False
    await eventually(lambda: record(running).chain)
    assert pebble.orders == before


async def test_a_fault_of_the_gateways_own_is_stored_as_a_failure(pebble, store_url, monkeypatch):
    monkeypatch.setattr(Order, "place", lambda order: 1 / 0)
    with pytest.raises(AssertionError, match="ZeroDivisionError"):  # in the log
        async with gateways.running(store_url, **settings(pebble)) as running:
            await eventually(lambda: record(running).error)
    assert "Check its log" in record(running).error


class Authority(web.RequestHandler):
    def get(self, kind):
        if kind == "page":
            self.finish("<h1>Welcome</h1>")
        else:
            self.set_status(429)
            self.set_header("Retry-After", "86400")
            self.finish({"type": "urn:ietf:params:acme:error:rateLimited", "detail": "too\nmany"})


async def test_each_other_failure_says_what_to_check(pebble, cleanup, tmp_path):
    other, url = Certificates(tmp_path), serve(web.Application([("/(.*)", Authority)]), cleanup)
    for https, advice, hold_seconds in [
        ({"directory": f"https://127.0.0.1:{free_port()}/dir"}, "does not answer. Check https.directory", 0),
        ({"directory": f"{url}/page"}, "does not answer as an ACME authority", 0),
        ({"directory": f"{url}/limited"}, "as long as the authority asks. It said: too many.", 86400),
        ({"ca_file": other.authority}, "is not trusted. Check https.ca_file", 0),
        ({"ca_file": other.key}, "https.ca_file must be", 0),
        ({"email": "not an address"}, "Check https.email", 0),
    ]:
        with pytest.raises(OrderFailed, match=advice) as failure:
            await asyncio.to_thread(Order(gateways.settings_for("", **settings(pebble, **https)), "").place)
        assert failure.value.hold_seconds == hold_seconds


async def test_the_http_port_serves_no_route_and_services_have_an_address_of_their_own(pebble, start):
    port, internal = free_port(), free_port()
    nowhere = f"https://127.0.0.1:{free_port()}/dir"
    running = await start(
        **settings(pebble, directory=nowhere, http_port=port, internal_address=f"127.0.0.1:{internal}")
    )
    await running.apply(users=[{"username": "root", "platform_admin": True}])
    token = (await running.tokens("root")).access
    outside, inside = Client(f"http://127.0.0.1:{port}", token), Client(f"http://127.0.0.1:{internal}", token)
    for method, path, expected in [
        ("GET", "/", "/"),
        ("GET", "/login/?next=%2Fa&b", "/login/?next=%2Fa&b"),
        ("GET", "//other.example/", "/other.example/"),
        ("GET", "/api/me/", "/api/me/"),
        ("POST", "/api/proxy/farmcalendar/api/v1/Farm/", "/api/proxy/farmcalendar/api/v1/Farm/"),
    ]:
        answer = await outside.request(method, path, headers={"Host": "other.example"})
        assert (answer.status, answer.headers["Location"]) == (308, PUBLIC_URL + expected)
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    writer.write(b"GET @other.example HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n")
    assert f"Location: {PUBLIC_URL}/@other.example\r\n".encode() in await reader.read()
    writer.close()
    for path in ("", "unknown", "."):
        assert (await outside.get(f"/.well-known/acme-challenge/{path}")).status == 404

    question = {"token": token, "token_type": "access"}
    assert (await outside.post("/api/validate_token/", question)).status == 400
    assert (await inside.post("/api/validate_token/", question)).status == 200
    assert "Secure" in (await inside.get("/login/")).headers["Set-Cookie"]
