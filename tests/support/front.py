"""A gateway in front of one scripted upstream, with a signed-in user who speaks raw HTTP."""

from tests.support import wire
from tests.support.http import eventually

ALL_METHODS = ("GET", "POST", "PUT", "PATCH", "DELETE")
FILES = "/api/proxy/files/"


class Front:
    """The service `files` is open to all, and has the routes `{a}` and `{a}/{b}`."""

    def __init__(self, port, upstream, token, cleanup, running=None):
        self.port = port
        self.upstream = upstream
        self.token = token
        self.running = running  # None if the gateway is another process
        self._cleanup = cleanup

    @classmethod
    async def build(cls, running, upstream, cleanup, base_path=""):
        await running.apply(
            tenants=[{"code": "olives", "name": "Olive growers"}],
            services=[{"code": "FILES", "name": "Files", "proxy_name": "files", "access": "open"}],
            users=[{"username": "ada", "email": "ada@example.org", "tenant": "olives"}],
        )
        await running.register(upstream.url + base_path, "files", [("{a}", ALL_METHODS), ("{a}/{b}", ALL_METHODS)])
        return cls(running.port, upstream, (await running.tokens("ada")).access, cleanup, running)

    def head(self, method, target, *headers, version="1.1"):
        """A target that does not begin with a slash is below the service."""
        target = target if target.startswith("/") else FILES + target
        authorization = [f"Authorization: Bearer {self.token}"] if self.token else []
        return wire.head(f"{method} {target} HTTP/{version}", "Host: gateway.test", *authorization, *headers)

    async def connect(self, *pieces, **options):
        client = await wire.Wire.to(self.port, self._cleanup, **options)
        await client.send(*pieces)
        return client

    def begin(self, *request, **options):
        """Send a request's head on a new connection, and return that."""
        return self.connect(self.head(*request, **options))

    async def ask(self, method="GET", target="x", *headers, body=b""):
        """The whole answer. The request is sent to its end before any of that is read."""
        length = [f"Content-Length: {len(body)}"] if body else []
        client = await self.connect(self.head(method, target, *length, *headers) + body)
        answer = await (client.head() if method == "HEAD" else client.whole())
        client.close()
        return answer

    async def logged(self):
        """The one line in the log that is about a request, once there is one."""
        await eventually(lambda: " id=" in self.running.log())
        (line,) = [line for line in self.running.log().splitlines() if " id=" in line]
        return line
