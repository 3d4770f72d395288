"""A stand-in with notes and tags, which can page its list in each of the usual ways. It knows nothing of tenants."""

import json
from dataclasses import dataclass
from urllib.parse import urlencode

from tornado.web import Application, RequestHandler

from gatekeeper.core.directory import services
from gatekeeper.core.owners import ledger
from tests.support import http

SIZE, LARGEST = 3, 5  # of a page
METHODS = ("GET", "POST", "PUT", "PATCH", "DELETE")

# How each way of paging is written in a policy.
PAGING = {
    "page": 'page = "query.page", total = "answer.count", next = "answer.next", previous = "answer.previous"',
    "from zero": 'page = "query.page", size = "query.size", pages = "answer.pages", first_page = 0',
    "offset": 'offset = "query.offset", size = "query.size", total = "answer.count", more = "answer.more"',
    "end": 'offset = "query.offset", end = "query.end", total = "header.X-Total-Count"',
    "cursor in a link": 'cursor = "query.after", next = "answer.next"',
    "cursor": 'cursor = ["query.after", "answer.cursor"], size = "query.size"',
    "last id": 'cursor = "query.after", size = "query.size"',
    "headers": 'page = "query.page", total = "header.X-Total-Count", next = "header.Link", last = "header.Link"',
}


@dataclass
class Canned:
    body: object = b""  # bytes, or else sent as JSON
    status: int = 200
    media: str = "application/json"
    headers: tuple = ()


class Notes:
    def __init__(self):
        self.notes = []
        self.style = "page"
        self.ignores = ()  # keys of the query
        self.if_empty = None  # its answer in place of a list with nothing in it
        self.canned = None  # its answer to anything, or a function of the request that gives that
        self.received = []

    def answer(self, request):
        self.received.append(request)
        if self.canned:
            return self.canned(request) if callable(self.canned) else self.canned
        if request.method != "GET" or request.path != "/notes":
            return Canned({"id": 1000 + len(self.received)})
        query = {key: values[-1].decode() for key, values in request.query_arguments.items() if key not in self.ignores}
        found = [note for note in self.notes if query.get("search", "") in note["text"]]
        if "ids" in query:
            found = [note for note in found if str(note["id"]) in query["ids"].split(",")]
        if "sort" in query:
            found.sort(key=lambda note: note[query["sort"].lstrip("-")], reverse=query["sort"].startswith("-"))
        return self._page(found, query, f"http://{request.host}/notes") if found or not self.if_empty else self.if_empty

    def _page(self, found, query, url):
        first = int(self.style != "from zero")
        size, page = min(int(query.get("size", SIZE)), LARGEST), int(query.get("page", first))
        start = int(query.get("offset", (page - first) * size))
        if "after" in query:
            start = [str(note["id"]) for note in found].index(query["after"].removeprefix("c")) + 1
        if self.style == "end":
            size = min(int(query["end"]) - start, LARGEST)
        elif self.style == "whole":
            size = len(found) + 1
        if self.style == "page" and page > 1 and start >= len(found):
            return Canned({"detail": "No such page."}, 404)
        shown, more = found[start : start + size], start + size < len(found)
        cursor = f"c{shown[-1]['id']}" if more else None
        step = {"after": cursor} if self.style == "cursor in a link" else {"page": page + 1}
        link = f"{url}?{urlencode(query | step)}" if more else None
        body = {"kind": "notes", "count": len(found), "pages": -(-len(found) // size), "more": more, "size": size}
        headers = {"X-Total-Count": len(found), "Link": f'<{link}>; rel="next"' * more, "Content-Language": "en"}
        return Canned(body | {"next": link, "cursor": cursor, "results": shown}, headers=tuple(headers.items()))


class _Handler(RequestHandler):
    def get(self):
        answer = self.settings["notes"].answer(self.request)
        self.set_status(answer.status)
        for name, value in (("Content-Type", answer.media), *answer.headers):
            self.set_header(name, value)
        if answer.body != b"":
            self.write(answer.body if isinstance(answer.body, bytes) else json.dumps(answer.body))

    post = put = patch = delete = get


class Tenants:
    """A gateway with the clients `ours`, `theirs` and `admin`, whose paths begin at one service."""

    async def start(self, running, url, codes=("ours", "theirs")):
        self.running, self.url = running, url
        await running.apply(
            tenants=[{"code": code, "farms_apart": len(codes) > 1} for code in codes],
            users=[{"username": "admin", "platform_admin": True}, *({"username": one, "tenant": one} for one in codes)],
            services=[{"code": "NOTES", "proxy_name": "notes", "access": "open"}],
        )
        self.service_id = next(service.id for service in running.view.services if service.code == "NOTES")
        await self.register("*")
        for name in (*codes, "admin"):
            setattr(self, name, await running.client(name, "/api/proxy/notes/"))
        return self

    def register(self, *endpoints, methods=METHODS):
        return self.running.register(self.url, "notes", [(endpoint, methods) for endpoint in endpoints])

    def set_policy(self, text):
        return self.running.change(services.update, self.service_id, {"policy": text})


class Desk(Tenants, Notes):
    """The stand-in behind such a gateway."""

    async def open(self, running, cleanup, **options):
        return await self.start(running, http.serve(Application([(".*", _Handler)], notes=self), cleanup), **options)

    async def describe(self, routes, top="", note=""):
        """As a strict policy, in which note 1 and tag 1 are ours, and note 2 and tag 2 are theirs."""
        collections = f'note = {{ ids = "integer", list_limit = {SIZE}{note} }}\ntag = {{ ids = "integer" }}'
        await self.set_policy(f"strict = true\n{top}\n[collections]\n{collections}\n[routes]\n{routes}")
        for collection in ("note", "tag"):
            await self.give(collection, ours=[1], theirs=[2])

    async def give(self, collection, **ids):
        for code in (code for code in ids if hasattr(self, code)):
            tenant_id = self.running.view.tenants.named(code).id
            await self.running.change(ledger.assign, self.service_id, collection, ids[code], tenant_id)

    async def fill(self, pattern):
        """Adds a note for each letter: o is ours, and t theirs. Returns our ids."""
        ids = {"o": [], "t": []}
        for letter in pattern:
            ids[letter].append(number := 100 + len(self.notes))
            self.notes.append({"id": number, "text": "ours" if letter == "o" else "hush", "rank": number * 7 % 11})
        await self.give("note", ours=ids["o"], theirs=ids["t"])
        return ids["o"]

    async def refused(self, asking):
        """The answer to a request that must not reach the service."""
        self.received.clear()
        answer = await asking
        assert self.received == [], answer
        return answer
