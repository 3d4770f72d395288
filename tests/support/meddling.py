"""Makes the sample calendar answer as a test wishes, or hold a request until the test lets it go."""

import asyncio
import json
import re

from gatekeeper.commands.demo.calendar import CalendarHandler, Received


class Gate:
    def __init__(self):
        self.reached = asyncio.Event()
        self.opened = asyncio.Event()

    async def wait(self):
        self.reached.set()
        await self.opened.wait()

    def open(self):
        self.opened.set()


def answer(world, method, path, body, status=200, headers=None):
    """`path` is a pattern for what follows /api/v1/. A body that is not bytes is sent as JSON."""

    async def act(handler):
        request = handler.request
        world.calendar.received.append(Received(request.method, request.uri, request.headers, request.body))
        handler.set_status(status)
        for name, value in ({"Content-Type": "application/json"} | (headers or {})).items():
            handler.set_header(name, value)
        if body != b"":
            handler.write(body if isinstance(body, bytes) else json.dumps(body))

    _meddle(world, method, path, act)


def hold(world, method, path, after_acting=False, status=None, once=False):
    """Such requests wait at the returned gate: before the calendar acts on them, or before it sends its answer."""
    gate = Gate()

    async def act(handler):
        if not after_acting:
            await gate.wait()
        handler.serve()
        await gate.wait()
        if status:
            handler.set_status(status)

    _meddle(world, method, path, act, once)
    return gate


def spoil_once(world, method, path, status):
    """The calendar acts on the next such request. It then answers with this status and no record, or hangs up."""

    async def act(handler):
        handler.serve()
        handler.clear()
        if status:
            handler.set_status(status)
            handler.write("<html>")
        else:
            handler.detach().close()

    _meddle(world, method, path, act, once=True)


def asked(world, path):
    """The calendar's GET requests for this pattern."""
    pattern = re.compile(rf"/api/v1/{path}(\?.*)?")
    return [one for one in world.calendar.received if one.method == "GET" and pattern.fullmatch(one.uri)]


def _meddle(world, method, path, act, once=False):
    """The latest rule that fits a request is the one that counts."""
    if not hasattr(world, "meddling"):
        world.meddling = []
        world.calendar.add_handlers(r".*", [(r".*", _MeddledHandler, {"rules": world.meddling})])
    world.meddling.insert(0, (method, re.compile(f"/api/v1/{path}"), act, once))


class _MeddledHandler(CalendarHandler):
    def initialize(self, rules):
        self.rules = rules

    async def meddle(self):
        for rule in self.rules:
            method, path, act, once = rule
            if method == self.request.method and path.fullmatch(self.request.path):
                if once:
                    self.rules.remove(rule)
                return await act(self)
        return self.serve()

    get = head = options = post = put = patch = delete = meddle
