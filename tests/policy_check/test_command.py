"""The command itself, before real services."""

import json
import os
import pty
import socket
import subprocess
from urllib.request import ProxyHandler, build_opener

import pytest

from tests.support.pocketbase import pocketbase
from tests.support.processes import GATEKEEPER, ROOT, environment, free_port, run
from tests.support.rest_framework_service import rest_framework_service

# It has no route that reads, lists or deletes a task.
SHORT = """
strict = true
base = "api/"
collections = { field = { ids = "integer", list_limit = 10 }, task = { ids = "integer", list_limit = 10 } }
paging = { page = "query.page", total = "answer.count", next = "answer.next", previous = "answer.previous" }

[routes]
"GET fields/" = { shows.field = "answer.results[*].id", query = ["search", "ordering"] }
"POST fields/" = { creates.field = "answer.id", body = ["name"], example = { name = "north" } }
"POST tasks/" = { creates.task = "answer.id", uses.field = "body.field", body = ["title"], example.title = "prune" }
"PATCH tasks/{id}/" = { changes.task = "path.id", uses.field = "body.field?", body = ["title"] }
"""


def fetched(url):
    with build_opener(ProxyHandler({})).open(url, timeout=60) as answer:
        return json.load(answer)


def check(folder, policy, url):
    (folder / "policy.toml").write_text(policy)
    return run(folder, "policy", "check", "policy.toml", "--url", url, "--yes")


def test_a_short_policy_passes_on_django_rest_framework(tmp_path):
    with rest_framework_service(tmp_path / "service") as url:
        done = check(tmp_path, SHORT, url)
        assert (done.returncode, done.stdout.splitlines()[-1]) == (0, "No fault was found."), done.stdout
        assert [fetched(f"{url}/api/{name}/")["count"] for name in ("fields", "tasks")] == [0, 0]


def test_pocketbase_passes_and_fails_once_any_key_may_link(tmp_path):
    policy = (ROOT / "examples/policies/pocketbase.toml").read_text()
    with pocketbase(tmp_path / "service") as url:
        right = check(tmp_path, policy, url)
        wrong = check(tmp_path, policy.replace('body = ["title", "photo"]', 'body = "any"', 1), url)
        assert fetched(f"{url}/api/collections/notes/records")["totalItems"] == 0
    assert (right.returncode, wrong.returncode) == (0, 1), right.stdout
    assert 'FAULT in [routes."POST collections/notes/records"]\n  linked: ' in wrong.stdout
    assert "another tenant's plot at body.plots+" in wrong.stdout


@pytest.mark.parametrize("typed", [None, b"n\n"])
def test_nothing_is_sent_without_a_yes(tmp_path, typed):
    keyboard, terminal = pty.openpty()
    os.write(keyboard, typed or b"")
    with socket.create_server(("127.0.0.1", 0)) as service:
        url = f"http://127.0.0.1:{service.getsockname()[1]}"
        options = {"stdin": terminal if typed else subprocess.DEVNULL, "env": environment(tmp_path), "timeout": 60}
        done = subprocess.run([*GATEKEEPER, "policy", "check", "pdm", "--url", url], capture_output=True, **options)
        service.setblocking(False)
        with pytest.raises(BlockingIOError):
            service.accept()
    os.close(keyboard)
    os.close(terminal)
    assert done.returncode == 1 and b"Nothing was sent." in done.stderr
    assert (b"Go on?" in done.stdout + done.stderr) == bool(typed)


def test_a_service_that_is_not_there_is_said_so(tmp_path):
    done = check(tmp_path, SHORT, f"http://127.0.0.1:{free_port()}")
    assert done.returncode == 1 and "The service cannot be reached" in done.stderr
