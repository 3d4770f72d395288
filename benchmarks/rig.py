"""The processes of a run: whatever is under test on one core, and everything else on another."""

import asyncio
import json
import os
import re
import subprocess
import sys
import time
import urllib.request
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

from benchmarks import data
from tests.support import mongod
from tests.support.nginx import nginx
from tests.support.processes import GATEKEEPER, Served, free_port, is_listening, program, wait_for

CONNECTIONS = 32
_REPORT = """
done = function(summary, latency)
  local e = summary.errors
  local errors = e.connect + e.read + e.write + e.status + e.timeout
  io.write(string.format('{"requests":%d,"seconds":%f,"bytes":%d,"p99":%f,"errors":%d}',
    summary.requests, summary.duration / 1e6, summary.bytes, latency:percentile(99) / 1e3, errors))
end
"""
_IN_TURN = """
local requests, turn = {}, 0
init = function()
  for number, token in ipairs(tokens) do
    wrk.headers["Authorization"] = "Bearer " .. token
    requests[number] = wrk.format()
  end
end
request = function()
  turn = turn % #requests + 1
  return requests[turn]
end
"""


@dataclass
class Request:
    url: str
    headers: dict = field(default_factory=dict)
    body: str | None = None
    method: str | None = None  # by default GET, or POST with a body
    tokens: tuple = ()  # under load these take turns, in place of the Authorization header

    def send(self):
        body = self.body and self.body.encode()
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(
            urllib.request.Request(self.url, body, self.headers, method=self.method), timeout=120
        ) as answer:
            return answer.read()


def json_request(url, content, headers=None, method=None):
    return Request(url, (headers or {}) | {"Content-Type": "application/json"}, json.dumps(content), method)


def print_table(head, rows):
    """In Markdown, as docs/performance.md has it."""
    for cells in (head, ["---", *["--:"] * (len(head) - 1)], *rows):
        print("|", " | ".join([*cells, *[""] * (len(head) - len(cells))]), "|")


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


def memory_mb(process, which="VmRSS"):
    return int(re.search(rf"{which}:\s+(\d+)", Path(f"/proc/{process.pid}/status").read_text())[1]) * 1024 / 1e6


class Rig(ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.folder = Path(folder)
        cores = sorted(os.sched_getaffinity(0))
        if len(cores) < 2:
            sys.exit("The benchmark needs two cores.")
        self.under_test = ("taskset", "-c", str(cores[0]))
        os.sched_setaffinity(0, {cores[-1]})  # inherited by wrk, the upstream and mongod
        self._upstreams, self._sites = {}, {}

    def upstream(self, scale):
        if scale not in self._upstreams:
            root, port = self.folder / f"files-{scale}", free_port()
            data.write_files(root, scale)
            config = f"""
                sendfile on; default_type application/json; keepalive_requests 1000000;
                server {{ listen 127.0.0.1:{port} backlog=4096; root {root}; try_files ${{uri}}index.json $uri =404;
                    if ($request_method = POST) {{ return 201 '{data.graph([data.activity(0)])}'; }} }}
            """
            self.enter_context(nginx(self.folder / f"upstream-{scale}", port, config))
            self._upstreams[scale] = f"http://127.0.0.1:{port}"
        return self._upstreams[scale]

    def site(self, scale, store="sqlite", sync=True, separate=False):
        key = f"{store}-{scale}-{sync}-{separate}"
        if key not in self._sites:
            url = f"sqlite:///{self.folder}/{key}.db"
            if store == "mongodb":
                url = mongod.with_database(self.enter_context(mongod.Mongod(self.folder / key)).url, "bench")
            self._sites[key] = asyncio.run(data.furnish(url, self.upstream(scale), scale, sync, separate=separate))
        return self._sites[key]

    def gateway(self, store_url, **variables):
        """With its default settings, and its log going to a file."""
        return Served(self.folder, command=(*self.under_test, *GATEKEEPER), GATEKEEPER_STORE=store_url, **variables)

    def start(self, command, port):
        """A server that listens on this port, until the run ends."""
        with (self.folder / f"output-{port}.txt").open("w") as output:
            process = subprocess.Popen(command, stdout=output, stderr=subprocess.STDOUT)
        self.callback(process.wait)
        self.callback(process.kill)
        wait_for(lambda: is_listening(port), process)
        return process

    def bare(self):
        port = free_port()
        process = self.start([*self.under_test, sys.executable, Path(__file__).with_name("bare.py"), str(port)], port)
        return f"http://127.0.0.1:{port}/", process

    def plain_proxy(self):
        port, upstream = free_port(), self.upstream(1).removeprefix("http://")
        config = f"""
            keepalive_requests 1000000;
            upstream files {{ server {upstream}; keepalive 64; }}
            server {{ listen 127.0.0.1:{port};
                location / {{ proxy_pass http://files; proxy_http_version 1.1; proxy_set_header Connection ""; }} }}
        """
        process = self.enter_context(nginx(self.folder / f"proxy-{port}", port, config, before=self.under_test))
        return f"http://127.0.0.1:{port}", process

    def wrk(self, request, seconds):
        """Requests a second, and p99 in ms. Fails on any error, or if the answers' size is not what it should be."""
        size = len(request.send())
        script = self.folder / "wrk.lua"
        posting = f"wrk.method = 'POST'\nwrk.body = [=[{request.body}]=]\n" if request.body else ""
        in_turn = f"local tokens = {{{', '.join(map(repr, request.tokens))}}}{_IN_TURN}" if request.tokens else ""
        script.write_text(_REPORT + posting + in_turn)
        headers = [part for name, value in request.headers.items() for part in ("-H", f"{name}: {value}")]
        command = [
            program("wrk"),
            "-t1",
            f"-c{CONNECTIONS}",
            f"-d{seconds}s",
            "--timeout",
            "10s",
            "-s",
            script,
            *headers,
            request.url,
        ]
        result = json.loads(subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()[-1])
        most = (result["requests"] + CONNECTIONS) * (size + 500)  # with headers, and the answers that were under way
        assert result["errors"] == 0 and result["requests"] * size <= result["bytes"] <= most, (
            f"wrong answers from {request.url}: {result}"
        )
        time.sleep(result["p99"] / 1000)  # or the requests still under way would slow what is measured next
        return result["requests"] / result["seconds"], result["p99"]
