"""Clients that share no code with the gateway's own."""

import asyncio
import json as json_module
from dataclasses import dataclass
from urllib.parse import urlencode

from tornado.httpserver import HTTPServer
from tornado.httputil import HTTPHeaders
from tornado.simple_httpclient import SimpleAsyncHTTPClient
from tornado.testing import bind_unused_port

FORM = "application/x-www-form-urlencoded"


@dataclass
class Answer:
    status: int
    headers: HTTPHeaders
    body: bytes

    @property
    def text(self):
        return self.body.decode()

    @property
    def json(self):
        return json_module.loads(self.body)

    @property
    def records(self):
        """Of an answer from the calendar, in either envelope."""
        data = self.json
        return data if isinstance(data, list) else data.get("@graph", [data])


class Client:
    """`await client.get(path)`, and likewise for each method. No status raises, and no redirect is followed."""

    def __init__(self, base_url, token=None):
        self.base_url = base_url
        self.token = token

    async def request(self, method, path, json=None, *, form=None, body=None, headers=None, **options):
        sent = HTTPHeaders({"Authorization": f"Bearer {self.token}"} if self.token else {})
        if json is not None:
            body, sent["Content-Type"] = json_module.dumps(json), "application/json"
        elif form is not None:
            body, sent["Content-Type"] = urlencode(form, doseq=True), FORM
        sent.update(headers or {})
        if body is None and method in ("POST", "PUT", "PATCH") and "body_producer" not in options:
            body = b""
        client = SimpleAsyncHTTPClient(force_instance=True, max_body_size=2**31)
        try:
            response = await client.fetch(
                self.base_url + path,
                method=method,
                headers=sent,
                body=body,
                raise_error=False,
                **{
                    "follow_redirects": False,
                    "decompress_response": False,
                    "allow_nonstandard_methods": True,
                    "request_timeout": 50,
                }
                | options,
            )
        finally:
            client.close()
        return Answer(response.code, response.headers, response.body)

    def __getattr__(self, name):
        if name not in ("get", "head", "options", "post", "put", "patch", "delete"):
            raise AttributeError(name)
        return lambda *arguments, **options: self.request(name.upper(), *arguments, **options)


def multipart(fields, boundary="boundary123"):
    """Options for `Client.request`, from (name, value) pairs."""
    parts = [
        f'--{boundary}\r\nContent-Disposition: form-data; name="{name}"\r\n\r\n{value}\r\n' for name, value in fields
    ]
    return {
        "body": f"{''.join(parts)}--{boundary}--\r\n",
        "headers": {"Content-Type": f"multipart/form-data; boundary={boundary}"},
    }


def serve(application, cleanup, **options):
    """Serve a Tornado application on loopback until `cleanup` closes, and return its URL."""
    sock, port = bind_unused_port()
    server = HTTPServer(application, **options)
    server.add_socket(sock)
    cleanup.push_async_callback(server.close_all_connections)
    cleanup.callback(server.stop)
    return f"{'https' if 'ssl_options' in options else 'http'}://127.0.0.1:{port}"


async def eventually(check, seconds=15):
    """The first true result of `check`, which may be async. The deadline ends a hang; it measures nothing."""
    deadline = asyncio.get_running_loop().time() + seconds
    while True:
        result = check()
        if result := await result if asyncio.iscoroutine(result) else result:
            return result
        assert asyncio.get_running_loop().time() < deadline, "what the test waited for never happened"
        await asyncio.sleep(0.02)
