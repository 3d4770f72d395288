"""A browser without a browser: keeps cookies, sends forms, and reads what a page shows."""

import re
from functools import cached_property
from html.parser import HTMLParser
from http.cookies import SimpleCookie
from urllib.parse import unquote, urlencode

from gatekeeper.handlers.pages.base import NOTICE_COOKIE, SESSION_COOKIE, XSRF_COOKIE
from tests.support.gateways import PASSWORD
from tests.support.http import FORM, Client

XSRF = "00112233445566778899aabbccddeeff"  # any value will do, if cookie and field agree


class Parsed(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.elements, self._texts, self._open = [], [], None
        self.feed(html)
        self.text = " ".join("".join(self._texts).split())

    def handle_starttag(self, tag, attributes):
        self.elements.append({**dict(attributes), "tag": tag, "text": ""})
        self._texts.append(" ")
        self._open = self.elements[-1]

    def handle_endtag(self, tag):
        self._open = None

    def handle_data(self, data):
        self._texts.append(data)
        if self._open:
            self._open["text"] += data


class Page:
    def __init__(self, answer):
        self.status, self.headers, self.body = answer.status, answer.headers, answer.body
        self.location = answer.headers.get("Location")
        self.cookies = SimpleCookie("\n".join(answer.headers.get_list("Set-Cookie")))
        self._html = answer.text if answer.headers.get("Content-Type", "").startswith("text/html") else ""

    @cached_property
    def _parsed(self):
        return Parsed(self._html)

    @property
    def elements(self):
        """Each a dict of its attributes, with "tag" and the "text" that it begins with."""
        return self._parsed.elements

    @property
    def text(self):
        return self._parsed.text

    def find(self, tag=None, **attributes):
        wanted = attributes | ({"tag": tag} if tag else {})
        return [element for element in self.elements if wanted.items() <= element.items()]

    def value(self, name):
        [field] = self.find(name=name)
        return field["text"] if field["tag"] == "textarea" else field["value"]

    def offered(self, name):
        return [field["value"] for field in self.find("input", name=name)]

    def ticked(self, name):
        return [field["value"] for field in self.find("input", name=name) if "checked" in field]

    def form(self, button):
        """What a browser sends when the button with these words is pressed, as lists by name."""
        [pressed, *_] = self.find("button", text=button)
        values, select = {}, None
        for element in self.elements[: self.elements.index(pressed) + 1]:
            tag, name = element["tag"], element.get("name")
            if tag == "form":
                values = {}
            elif tag == "select":
                select = name
            elif tag == "option" and (select not in values or "selected" in element):
                values[select] = [element["value"]]
            elif tag == "textarea":
                values[name] = [element["text"].replace("\n", "\r\n")]
            elif element.get("type") in ("checkbox", "radio"):
                if "checked" in element:
                    values.setdefault(name, []).append(element.get("value", "on"))
            elif name and (tag == "input" or element is pressed):
                values.setdefault(name, []).append(element.get("value", ""))
        return values

    @property
    def errors(self):
        """What is said beside each field, by its name."""
        marks = (re.fullmatch(r"f-(\w+)-error", element.get("id", "")) for element in self.elements)
        return {mark[1]: element["text"] for mark, element in zip(marks, self.elements, strict=True) if mark}

    @property
    def secret(self):
        [field] = self.find("textarea", id="secret")
        return field["text"]

    @property
    def notice(self):
        """What the page after this redirect will say."""
        return unquote(self.cookies[NOTICE_COOKIE].value)


class Visitor:
    def __init__(self, running, headers=None):
        self.cookies = {XSRF_COOKIE: XSRF}
        self._client = Client(running.url)
        self._headers = headers or {}

    async def request(self, method, path, body=None, headers=None):
        cookie = "; ".join(f"{name}={value}" for name, value in self.cookies.items())
        sent = {"Cookie": cookie} | self._headers | (headers or {})
        page = Page(await self._client.request(method, path, body=body, headers=sent))
        self.cookies |= {name: morsel.value for name, morsel in page.cookies.items()}
        self.cookies = {name: value for name, value in self.cookies.items() if value}
        return page

    def get(self, path, headers=None):
        return self.request("GET", path, headers=headers)

    def post(self, url, /, headers=None, **form):
        body = urlencode({"_xsrf": XSRF} | form, doseq=True)
        return self.request("POST", url, body, {"Content-Type": FORM} | (headers or {}))

    def upload(self, url, content, /, **form):
        """`content` is sent as the file in the field "file"."""
        parts = [('"file"; filename="users.csv"', content), ('"_xsrf"', XSRF)]
        for name, values in form.items():
            parts += [(f'"{name}"', value) for value in (values if isinstance(values, list) else [values])]
        body = b"".join(
            f"--cut\r\nContent-Disposition: form-data; name={name}\r\n\r\n".encode()
            + (value if isinstance(value, bytes) else str(value).encode())
            + b"\r\n"
            for name, value in parts
        )
        return self.request("POST", url, body + b"--cut--\r\n", {"Content-Type": "multipart/form-data; boundary=cut"})

    def confirm(self, url, question):
        """Press the button of a page that asks first."""
        form = {}
        for field in question.find("input", type="hidden") + question.find("button", name="confirmed"):
            form.setdefault(field["name"], []).append(field["value"])
        return self.post(url, **form | {"_xsrf": XSRF})

    def log_in(self, name, url="/login/", **form):
        return self.post(url, **{"username": name, "password": PASSWORD} | form)


async def signed_in(running, name):
    """Without the cost of checking a password."""
    visitor = Visitor(running)
    visitor.cookies[SESSION_COOKIE] = await running.change(
        running.gateway.sessions.begin_in_browser, running.user(name)
    )
    return visitor


def stored(running):
    """Every record that a request could change, by kind and id."""
    tables = (table for kind, table in running.view.tables.items() if kind not in ("traffic", "reading", "sync_status"))
    return {(record.kind, record.id): record for table in tables for record in table}
