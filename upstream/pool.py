"""Opens connections, and keeps the idle ones. It never makes a request wait for a free slot.

A connection serves one caller all its life. uvicorn closes it whenever work that an earlier request left behind
fails, and whatever is on it by then is lost. That must never be someone else's.
"""

import asyncio
import ipaddress
import socket
import ssl
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from gatekeeper.upstream import tls
from gatekeeper.upstream.connection import Connection, Origin, unmapped
from gatekeeper.upstream.errors import UpstreamError

MAX_IDLE = 256  # over all origins and callers
IDLE_SECONDS = 1  # or the connections of callers who have gone would fill a server: waitress takes only 100
RECENT_SECONDS = 0.5  # servers keep an idle connection for longer: gunicorn 2 s, uvicorn and Node.js 5 s
WARY_SECONDS = 600  # how long an upstream that did not is given a new connection for each write
MAX_LOOKUPS = 64  # of different names at once


def is_link_local(address: str) -> bool:
    """True for the addresses at which clouds hand out a machine's credentials."""
    ip = unmapped(address)
    return ip.is_link_local or str(ip) == "fd00:ec2::254"


class Pool:
    def __init__(self, connect_seconds: float, silence_seconds: float, ca_file: str) -> None:
        self.loop = asyncio.get_running_loop()
        self.silence_seconds = silence_seconds
        self._connect_seconds = connect_seconds
        self._ca_file = ca_file
        self._idle: dict[Connection, None] = {}  # oldest first
        self._idle_of: dict[tuple[Origin, str], list[Connection]] = {}  # the same, by origin and caller
        self._wary_until: dict[Origin, float] = {}
        self._resolving: dict[str, asyncio.Future[list[str]]] = {}
        # Threads of its own, so that a name server that hangs holds up no other work.
        self._resolver = ThreadPoolExecutor(MAX_LOOKUPS, "resolver")
        self._tls_context: ssl.SSLContext | None = None
        self._sweep: asyncio.TimerHandle | None = None
        self._watched: set[Callable[[], None]] = set()
        self._watch: asyncio.TimerHandle | None = None
        self._closed = False

    def take(self, origin: Origin, caller: str = "") -> Connection | None:
        while idle := self._idle_of.get((origin, caller)):
            self._remove(connection := idle[-1])
            if not connection.transport.is_closing():
                return connection
            self.note_lost(connection)
        return None

    def take_recent(self, origin: Origin, caller: str = "") -> Connection | None:
        """For a request that cannot be sent again: only a connection that the upstream is not about to close."""
        connection, now = self.take(origin, caller), self.loop.time()
        if connection is None:
            return None
        if self._wary_until.get(origin, 0) <= now < connection.recent_until and connection.is_quiet():
            return connection
        self.note_lost(connection)
        connection.reset()  # a new one takes its place, or a run of writes would fill the pool
        return None

    def note_lost(self, connection: Connection) -> None:
        """A pooled connection has turned out to be of no use. If it was a recent one, the next may be no better."""
        now = self.loop.time()
        if self._wary_until.get(connection.origin, 0) <= now < connection.recent_until:
            self._wary_until = {origin: until for origin, until in self._wary_until.items() if until > now}
            self._wary_until[connection.origin] = now + WARY_SECONDS

    def give_back(self, connection: Connection, after_error: bool = False) -> None:
        if self._closed:
            connection.close()
            return
        connection.listener = None
        connection.idle_since = self.loop.time()
        # uvicorn hangs up a moment after it has answered 500, and does not say that it will.
        connection.recent_until = 0 if after_error else connection.idle_since + RECENT_SECONDS
        self._idle[connection] = None
        self._idle_of.setdefault((connection.origin, connection.caller), []).append(connection)
        if len(self._idle) > MAX_IDLE:
            self._remove(oldest := next(iter(self._idle)))
            oldest.reset()
        if self._sweep is None:
            self._sweep = self.loop.call_later(IDLE_SECONDS, self._close_old)

    def watch(self, check_silence: Callable[[], None]) -> None:
        """Have it called a few times in each `silence_seconds`, until `unwatch`. This spares each request a timer."""
        self._watched.add(check_silence)
        if self._watch is None:
            self._watch = self.loop.call_later(min(1, self.silence_seconds / 10), self._check_watched)

    def unwatch(self, check_silence: Callable[[], None]) -> None:
        self._watched.discard(check_silence)

    def _check_watched(self) -> None:
        watched, self._watched, self._watch = self._watched, set(), None
        for check_silence in watched:
            self.watch(check_silence)
            check_silence()

    async def connect(self, origin: Origin) -> Connection:
        if self._closed:
            raise UpstreamError("the client is closed")
        try:
            async with asyncio.timeout(self._connect_seconds):
                *others, last = await self.resolve(origin.host)
                for address in others:
                    try:
                        async with asyncio.timeout(self._connect_seconds / (len(others) + 1)):
                            return await self._connect_to(origin, address)
                    except OSError:
                        continue
                return await self._connect_to(origin, last)
        except (OSError, UnicodeError) as error:
            raise UpstreamError(f"cannot connect to {origin.authority}: {str(error) or 'timed out'}") from error

    async def resolve(self, host: str) -> list[str]:
        """Never cached, as containers change address; shared, so that a slow name holds one thread."""
        try:
            return [str(ipaddress.ip_address(host))]
        except ValueError:
            pass
        if host not in self._resolving:
            self._resolving[host] = self.loop.run_in_executor(self._resolver, _addresses_of, host)
            self._resolving[host].add_done_callback(lambda _: self._end_lookup(host))
        return await asyncio.shield(self._resolving[host])

    def _end_lookup(self, host: str) -> None:
        lookup = self._resolving.pop(host)
        if not lookup.cancelled():
            lookup.exception()  # or asyncio logs it, when all who asked have given up

    async def _connect_to(self, origin: Origin, address: str) -> Connection:
        if is_link_local(address):
            raise OSError(f"{address} is link-local")
        connection = await self._new_connection(origin)
        await self.loop.create_connection(lambda: connection, address, origin.port)
        try:
            await connection.ready()
        except BaseException:
            connection.close()
            raise
        return connection

    async def take_over(self, tunnel: Connection, origin: Origin) -> Connection:
        """A connection to the origin, on the socket of one that a proxy has put through to it."""
        connection = await self._new_connection(origin)
        if tunnel.transport.is_closing():
            raise ConnectionResetError("it closed the tunnel")
        tunnel.transport.set_protocol(connection)
        connection.connection_made(tunnel.transport)
        await connection.ready()
        return connection

    async def _new_connection(self, origin: Origin) -> Connection:
        if origin.scheme != "https":
            return Connection(origin, self._lost)
        if self._tls_context is None:
            self._tls_context = await asyncio.to_thread(tls.client_context, self._ca_file)
        return tls.SecureConnection(origin, self._lost, self._tls_context)

    def _lost(self, connection: Connection) -> None:
        if connection in self._idle:
            self._remove(connection)
            self.note_lost(connection)

    def _remove(self, connection: Connection) -> None:
        key = connection.origin, connection.caller
        del self._idle[connection]
        self._idle_of[key].remove(connection)
        if not self._idle_of[key]:
            del self._idle_of[key]

    def _close_idle_before(self, moment: float) -> None:
        for connection in [one for one in self._idle if one.idle_since <= moment]:
            self._remove(connection)
            connection.close()

    def _close_old(self) -> None:
        self._close_idle_before(self.loop.time() - IDLE_SECONDS)
        self._sweep = self.loop.call_later(IDLE_SECONDS / 10, self._close_old) if self._idle else None

    def close(self) -> None:
        self._closed = True
        if self._sweep is not None:
            self._sweep.cancel()
        self._close_idle_before(float("inf"))
        self._resolver.shutdown(wait=False)


def _addresses_of(host: str) -> list[str]:
    found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
    return list(dict.fromkeys(str(address[0]) for *_, address in found))
