"""What handlers/http/tornado_private.py relies on, tried on plain Tornado. And that no other file does so."""

import ast
import asyncio
import importlib
import inspect
import socket
import ssl
import tomllib
from functools import cache
from pathlib import Path

import pytest
import tornado
from tornado.httpserver import HTTPServer
from tornado.httputil import HTTPHeaders
from tornado.iostream import IOStream, SSLIOStream
from tornado.netutil import bind_sockets
from tornado.web import Application, HTTPError, RequestHandler, stream_request_body

from gatekeeper.handlers.http import tornado_private
from gatekeeper.handlers.http.tornado_private import ExposedHandler, ExposedStream, QuietSSLStream
from tests.support.certificates import Certificates
from tests.support.processes import ROOT
from tests.support.source import modules

GET = b"GET / HTTP/1.1\r\nHost: here\r\nConnection: close\r\n\r\n"


# Who uses which name


def private_names(tree):
    """Each with what it is looked up on. None for a definition, an import, or a string for getattr and the like."""
    for node in ast.walk(tree):
        match node:
            case ast.Attribute(value=owner, attr=name):
                owner = ast.unparse(owner)
            case ast.FunctionDef(name=name) | ast.AsyncFunctionDef(name=name) | ast.Name(id=name, ctx=ast.Store()):
                owner = "self"
            case ast.Call(func=ast.Name(id="getattr" | "setattr" | "hasattr" | "attrgetter" | "_alias"), args=given):
                name, owner = next((one.value for one in given if isinstance(one, ast.Constant)), ""), None
            case ast.alias(name=name):
                owner = None
            case _:
                continue
        if isinstance(name, str) and name.startswith("_") and name[1:2].isalpha():
            yield name, owner


@cache
def names_of(tornados_class):
    return {name for name, _ in private_names(ast.parse(inspect.getsource(tornados_class)))}


@cache
def all_of_tornado():
    paths = Path(tornado.__file__).parent.glob("*.py")
    return {name for path in paths for name, _ in private_names(ast.parse(path.read_text()))} - {
        "_replace"
    }  # a tuple's


def used_in(tree, namespace):
    """Tornado's private names on other objects, and on self in its subclasses, even those that only clash."""
    found = {name for name, owner in private_names(tree) if owner not in ("self", "super()")} & all_of_tornado()
    for node in tree.body:
        if isinstance(node, ast.ClassDef):
            bases = (base for base in namespace[node.name].__mro__ if base.__module__.startswith("tornado."))
            found |= {name for name, _ in private_names(node)} & set().union(*map(names_of, bases))
    return found


def test_only_one_file_uses_private_names_and_tornado_has_each():
    used = {
        name: used_in(tree, vars(importlib.import_module(f"gatekeeper.{name}"))) for name, tree in modules().items()
    }
    gathered = {name for name, _ in private_names(modules()["handlers.http.tornado_private"])} - {"_alias"}
    assert {module: names for module, names in used.items() if names} == {"handlers.http.tornado_private": gathered}


@pytest.mark.parametrize(
    "source",
    [
        "class Page(ExposedHandler):\n def get(self): return self._finished",
        "class Page(ExposedHandler):\n def _execute(self): pass",
        "def peek(stream): return stream._read_buffer",
        "def peek(stream): return getattr(stream, '_read_buffer')",
        "from tornado.util import _websocket_mask",
    ],
)
def test_a_use_elsewhere_is_noticed(source):
    namespace = {"ExposedHandler": ExposedHandler}
    exec(source, namespace)
    assert len(used_in(ast.parse(source), namespace)) == 1


def test_only_the_tested_minor_version_is_allowed():
    major, minor = tornado.version_info[:2]
    dependencies = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    assert f"tornado>={major}.{minor},<{major}.{minor + 1}" in dependencies


# Handlers and the server


@pytest.fixture
def exchange(cleanup):
    """Sends bytes to a server with this one handler, and returns all that comes back."""

    async def exchange(handler, request=GET, adjust=lambda server: None):
        server, (listener,) = HTTPServer(Application([("/", handler)])), bind_sockets(0, "127.0.0.1")
        adjust(server)
        server.add_socket(listener)
        cleanup.callback(server.stop)
        cleanup.push_async_callback(server.close_all_connections)
        reader, writer = await asyncio.open_connection(*listener.getsockname())
        cleanup.callback(writer.close)
        writer.write(request)
        return await reader.read()

    return exchange


async def test_an_answer_can_be_started_anew_and_read_back(exchange):
    seen = []

    class Page(ExposedHandler):
        def get(self):
            self.set_status(404)
            self.write("dropped")
            self.start_answer(HTTPHeaders({"One": "1"}))
            self.answer_headers["Two"] = "2"
            self.write("kept")
            seen.append((self.unsent_body, self.headers_sent, self.is_finished))
            self.flush()
            seen.append((self.unsent_body, self.headers_sent, self.is_finished))
            self.finish()
            seen.append((self.unsent_body, self.headers_sent, self.is_finished))

    answer = await exchange(Page)
    assert answer.startswith(b"HTTP/1.1 200 OK\r\nOne: 1\r\nTwo: 2\r\n")
    assert answer.endswith(b"\r\n\r\n4\r\nkept\r\n0\r\n\r\n")
    assert seen == [(b"kept", False, False), (b"", True, False), (b"", True, True)]


async def test_an_answer_marked_finished_is_not_given_an_end(exchange):
    class Page(ExposedHandler):
        async def get(self):
            self.write("cut")
            await self.flush()
            self.mark_finished()
            asyncio.get_running_loop().call_soon(self.request.connection.close)

    assert (await exchange(Page)).endswith(b"3\r\ncut\r\n")


async def test_a_request_can_go_on_without_its_prepare(exchange):
    has_body = asyncio.Event()

    @stream_request_body
    class Upload(ExposedHandler):
        async def prepare(self):
            asyncio.get_running_loop().call_soon(self.stop_awaiting_prepare)
            await asyncio.wait_for(has_body.wait(), 20)

        def data_received(self, chunk):
            has_body.set()

        def get(self):
            self.write("done")

    assert (await exchange(Upload, GET[:-2] + b"Content-Length: 1\r\n\r\nx")).endswith(b"done")


async def test_an_error_can_be_handed_in(exchange):
    class Page(ExposedHandler):
        def get(self):
            try:
                raise HTTPError(409)
            except HTTPError as error:
                self.fail(error)

    assert (await exchange(Page)).startswith(b"HTTP/1.1 409 ")


async def test_what_tornado_reads_up_to_and_answers_to_a_malformed_request(exchange, monkeypatch):
    patterns, read = set(), IOStream.read_until_regex
    monkeypatch.setattr(
        IOStream, "read_until_regex", lambda stream, regex, **rest: patterns.add(regex) or read(stream, regex, **rest)
    )
    assert await exchange(RequestHandler, b"nonsense\r\n\r\n") == tornado_private.BAD_REQUEST
    assert patterns == {tornado_private.BLANK_LINE}


@pytest.mark.parametrize(
    ("adjust", "is_timed"), [(lambda server: None, True), (tornado_private.drop_header_timer, False)]
)
async def test_the_header_timer_can_be_dropped(exchange, io_loop, monkeypatch, adjust, is_timed):
    timers, add = [], io_loop.add_timeout
    monkeypatch.setattr(io_loop, "add_timeout", lambda *given: timers.append(given) or add(*given))
    await exchange(RequestHandler, adjust=adjust)
    assert bool(timers) == is_timed


# Streams


async def test_what_is_unread_can_be_seen_and_dropped(cleanup):
    ours, theirs = map(cleanup.enter_context, socket.socketpair())
    stream = ExposedStream(ours)
    cleanup.callback(stream.close)
    theirs.sendall(b"one two")
    await stream.read_until(b" ", max_bytes=50)
    assert (stream.unread, stream.unread_size, stream.header_limit) == (b"two", 3, None)
    stream.drop_unread()
    reading = stream.read_until_regex(b"\n", max_bytes=70)
    assert (stream.unread, stream.unread_size, stream.header_limit) == (b"", 0, 70)
    theirs.sendall(b"three\n")
    assert await reading == b"three\n"


@pytest.mark.parametrize(("stream_type", "is_logged"), [(SSLIOStream, True), (QuietSSLStream, False)])
async def test_a_broken_record_closes_quietly(cleanup, tmp_path, caplog, stream_type, is_logged):
    certificates, closed = Certificates(tmp_path), asyncio.Event()
    ours, theirs = map(cleanup.enter_context, socket.socketpair())
    stream = stream_type(certificates.for_server().wrap_socket(ours, server_side=True, do_handshake_on_connect=False))
    stream.set_close_callback(closed.set)
    plain = cleanup.enter_context(theirs.dup())
    cleanup.enter_context(
        await asyncio.to_thread(certificates.for_client().wrap_socket, theirs, server_hostname="127.0.0.1")
    )
    await stream.wait_for_handshake()
    plain.sendall(b"\x17\x03\x03\x00\x20" + bytes(32))
    await closed.wait()
    assert isinstance(stream.error, ssl.SSLError)
    assert any(record.name.startswith("tornado") for record in caplog.records) == is_logged
