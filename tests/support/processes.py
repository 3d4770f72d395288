"""The `gatekeeper` command, and other programs, as processes of their own."""

import os
import re
import shutil
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
GATEKEEPER = (sys.executable, str(ROOT / "gatekeeper.py"))


def free_port():
    with socket.socket() as sock:
        sock.bind(("127.0.0.1", 0))
        return sock.getsockname()[1]


def program(name):
    """Its path. Without it the test is skipped, which in CI is a failure."""
    found = shutil.which(name, path=f"{os.environ.get('PATH', '')}:/usr/sbin")
    return found or pytest.skip(f"{name} is not installed, so this test cannot run.")


def wait_for(check, process, seconds=60):
    """The first true result of `check`, while the process lives."""
    deadline = time.monotonic() + seconds
    while not (result := check()):
        assert process.poll() is None, f"{process.args} exited with {process.returncode}"
        assert time.monotonic() < deadline, f"{process.args} did not get ready"
        time.sleep(0.02)
    return result


def is_listening(port):
    with socket.socket() as sock:
        return sock.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def listening(port, command, **options):
    """Runs a server, from when it listens on the port. `options` are Popen's."""
    process = subprocess.Popen(command, **options)
    try:
        wait_for(lambda: is_listening(port), process)
        yield process
    finally:
        process.kill()
        process.wait()


def environment(folder, **variables):
    """None of the developer's own variables, and a home in which nothing real is."""
    return {"PATH": os.environ.get("PATH", ""), "HOME": str(folder), "LANG": "C.UTF-8", **variables}


def run(folder, *arguments, stdin="", command=GATEKEEPER, **variables):
    """Run one command to its end, in `folder`. Keyword arguments are its environment."""
    done = subprocess.run(
        [*command, *map(str, arguments)],
        cwd=folder,
        env=environment(folder, **variables),
        input=stdin,
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert "Traceback" not in done.stderr, done.stderr
    return done


class Served:
    """`with Served(folder, GATEKEEPER_STORE=...) as served:` runs `gatekeeper serve` on a free port."""

    def __init__(self, folder, *arguments, command=GATEKEEPER, **variables):
        self._output = Path(folder, f"output-{time.monotonic_ns()}.txt")
        with self._output.open("w") as output:
            self.process = subprocess.Popen(
                [*command, *(arguments or ("serve",))],
                cwd=folder,
                env=environment(folder, **{"APP_PORT": "0", "GATEKEEPER_PROXY_CHECK_SECONDS": "0"} | variables),
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=subprocess.STDOUT,
            )

    def output(self):
        return self._output.read_text()

    def __enter__(self):
        try:
            found = wait_for(
                lambda: re.search(r"(?:Listening on|demo is at) (https?://[\d.]+:(\d+))", self.output()), self.process
            )
        except AssertionError as error:
            self.__exit__()
            raise AssertionError(self.output()) from error
        self.url, self.port = found[1], int(found[2])
        return self

    def __exit__(self, *_):
        self.process.terminate()
        try:
            self.process.wait(20)
        finally:
            self.process.kill()
