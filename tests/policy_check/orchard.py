"""A small service with the habits of real ones, and a policy that is right for it."""

import itertools
import json
from urllib.parse import urlencode

from tornado.web import Application, Finish, RequestHandler

PAGE = 10
MISSING = {"detail": "No such record."}

POLICY = """
strict = true
base = "api/"

[collections]
field = { ids = "integer", list_limit = 10 }
task = { ids = "integer", list_limit = 10 }

[paging]
page = "query.page"
total = "answer.count"
next = "answer.next"
previous = "answer.previous"

[routes]
"GET fields/" = { shows.field = "answer.results[*].id", query = ["search"] }
"POST fields/" = { creates.field = "answer.id", body = ["name"], example = { name = "north" } }
"GET fields/{id}/" = { uses.field = "path.id" }
"GET fields/{id}/workload/" = { uses.field = "path.id" }
"DELETE fields/{id}/" = { deletes.field = "path.id" }
"PATCH tasks/{id}/" = { changes.task = "path.id", uses.field = "body.field?", body = ["title"] }

[routes."GET tasks/"]
shows.task = "answer.results[*].id"
shows.field = "answer.results[*].embedded.id"
query = ["expand"]

[routes."POST tasks/"]
creates.task = "answer.id"
uses.field = "body.field"
body = ["title", "priority"]
example = { title = "prune", priority = 1 }
"""


class Orchard(Application):
    """A task has a field, may come `after` another task, and has a priority. Deleting a field deletes its tasks."""

    def __init__(self, earlier=0, token=None):
        super().__init__([(r"/api/(fields|tasks)/(?:(\d+)/)?(workload/)?", Records)], log_function=lambda _: None)
        self.tables = {"fields": {}, "tasks": {}}
        self.numbers = {name: itertools.count(1) for name in self.tables}
        self.token = token
        self.deletes = True
        self.counts = False  # whether a record tells how many tasks there are in all
        self.on_create = lambda: None
        for number in range(earlier):
            self.add("fields", {"name": f"old field {number}"})
        for number in range(earlier * 2):
            self.add("tasks", {"title": f"old task {number}", "field": 1, "after": None, "priority": 1})

    def add(self, table, values):
        number = values.get("id") or next(self.numbers[table])
        self.tables[table][number] = record = values | {"id": number}
        return record


class Records(RequestHandler):
    def prepare(self):
        given = self.request.headers.get("Authorization")
        if self.application.token and given != f"Bearer {self.application.token}":
            self.answer({"detail": f"{given} is not known here."}, 401)
        self.name, number, _ = self.path_args
        self.tables = self.application.tables
        self.table = self.tables[self.name]
        self.record = self.table.get(int(number)) if number else None
        if number and not self.record:
            self.answer(MISSING, 404)

    def answer(self, content, status=200):
        self.set_status(status)
        self.set_header("Content-Type", "application/json")
        raise Finish(json.dumps(content, separators=(",", ":")))

    def get(self, name, number, workload):
        if "text/html" in self.request.headers.get("Accept", ""):
            raise Finish("".join(f"<option>{field['name']}" for field in self.tables["fields"].values()))
        if workload:
            self.answer({"tasks": sum(task["field"] == int(number) for task in self.tables["tasks"].values())})
        if number:
            self.answer(self.record | {"total": len(self.tables["tasks"])} if self.application.counts else self.record)
        page, search = int(self.get_argument("page", "1")), self.get_argument("search", "")
        rows = [row for row in self.table.values() if search in row.get("name", "")]
        if name == "tasks" and self.get_argument("expand", "") == "field":
            rows = [row | {"embedded": self.tables["fields"][row["field"]]} for row in rows]
        links = {"next": self.link(page + 1, len(rows)), "previous": self.link(page - 1, len(rows))}
        self.answer({"count": len(rows), **links, "results": rows[(page - 1) * PAGE :][:PAGE]})

    def link(self, page, count):
        url = f"http://{self.request.host}{self.request.path}?{urlencode({'page': page})}"
        return url if 0 <= (page - 1) * PAGE < count else None

    def checked(self, values):
        if self.request.headers.get("Content-Type") != "application/json":
            self.answer({"detail": "Send JSON."}, 415)
        given = json.loads(self.request.body)
        values = values | {key: given[key] for key in values if key in given}
        if self.name == "tasks":
            allowed = {"field": [*self.tables["fields"]], "after": [None, *self.table], "priority": range(1, 1000)}
            for key in (key for key in allowed if values[key] not in allowed[key]):
                self.answer({key: ["This is required, and must exist."]}, 400)
        return values

    def post(self, name, *_):
        blank = {"name": ""} if name == "fields" else {"title": "", "field": None, "after": None, "priority": 1}
        record = self.application.add(name, self.checked(blank | {"id": None}))  # with an id it is an upsert
        self.application.on_create()
        self.answer(record, 201)

    def patch(self, *_):
        self.record |= self.checked(self.record) | {"id": self.record["id"]}
        self.answer(self.record)

    def put(self, *_):
        self.record |= self.checked(self.record | {"field": None}) | {"id": self.record["id"]}
        self.answer(self.record)

    def delete(self, name, number, _):
        if not self.application.deletes:
            self.answer({"detail": "Not allowed."}, 405)
        for doomed in [int(number)] if number else list(self.table):
            del self.table[doomed]
        for task in list(self.tables["tasks"].values()):
            if task["field"] not in self.tables["fields"]:
                del self.tables["tasks"][task["id"]]
        self.answer({})
