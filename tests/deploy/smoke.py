"""Tries an installed `gatekeeper` as a user would: from an empty folder, with an empty environment.

`python -m tests.deploy.smoke dist/gatekeeper` tries the binary, on both stores, and checks its size.
"""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
import uuid
from contextlib import ExitStack
from pathlib import Path
from urllib.parse import urlencode
from urllib.request import ProxyHandler, Request, build_opener

import pytest
from passlib.hash import django_pbkdf2_sha256

from tests.support import mongod
from tests.support.processes import Served, free_port, run, wait_for
from tests.support.workbooks import xlsx

PASSWORD = "a password for the smoke test"
LARGEST_BINARY = 35_000_000


def fetch(url, token=None, **form):
    """The body of a success. Any other status raises."""
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    request = Request(url, urlencode(form).encode() or None, headers)
    with build_opener(ProxyHandler({})).open(request, timeout=30) as answer:
        return answer.read().decode()


def sign_in(served, username, password):
    return json.loads(fetch(f"{served.url}/api/login/", username=username, password=password))["access"]


def bare(program):
    return (shutil.which("env"), "-i", str(program))


def try_demo(program, folder):
    """Signs in, opens a page with its stylesheet, and reads through the proxy."""
    with Served(folder, "demo", "--port", "0", command=bare(program)) as served:
        page = fetch(f"{served.url}/login/")
        assert 'name="password"' in page
        assert "Κωδικός πρόσβασης" in fetch(f"{served.url}/login/?lang=el")
        assert "{" in fetch(served.url + re.search(r'href="(/static/[^"]*\.css[^"]*)"', page)[1])
        token = sign_in(served, "viewer", re.search(r"password (demo-\w+)", served.output())[1])
        parcels = json.loads(fetch(f"{served.url}/api/proxy/farmcalendar/api/v1/FarmParcels/?format=json", token))
        assert sorted(parcel["identifier"] for parcel in parcels) == ["north-1", "north-2"]
    assert "Traceback" not in served.output(), served.output()


def try_store(program, folder, store_url):
    """A key pair, a Django password and each kind of answer that needs a library. Returns the seconds to start."""
    password_hash = django_pbkdf2_sha256.using(rounds=1000).hash(PASSWORD)
    admin = f"[[users]]\nusername = 'root'\nplatform_admin = true\npassword_hash = '{password_hash}'"
    Path(folder, "admin.toml").write_text(admin)
    Path(folder, "own.toml").write_text(f"store.url = '{store_url}'\ntokens.algorithm = 'EdDSA'")
    Path(folder, "own.env").write_text("GATEKEEPER_CONFIG=own.toml")
    applied = run(folder, "apply", "admin.toml", "--env-file", "own.env", command=bare(program))
    assert applied.returncode == 0, applied.stderr
    began = time.monotonic()
    with Served(folder, "serve", "--config", "own.toml", "--port", "0", command=bare(program)) as served:
        assert json.loads(fetch(f"{served.url}/healthz"))["status"] == "ready"
        seconds = time.monotonic() - began
        sign_in(served, "root", PASSWORD)
        token = sign_in(served, "root", PASSWORD)  # by now against an argon2 hash
        assert json.loads(fetch(f"{served.url}/api/me/", token))["user"]["is_platform_admin"]
        assert "# TYPE" in fetch(f"{served.url}/metrics", token)
        assert "/api/login/" in json.loads(fetch(f"{served.url}/api/openapi.json"))["paths"]
    assert served.process.returncode == 0, served.output()
    return seconds


def try_ordering(program, folder):
    """From an authority that is not there: to find that out, the ACME library has to load."""
    https = f"directory = 'https://127.0.0.1:{free_port()}/dir'\nhttp_port = {free_port()}"
    Path(folder, "https.toml").write_text(f"store.url = 'sqlite:///https.db'\n[https]\n{https}")
    flags = ("--config", "https.toml", "--domain", "farm.example.org", "--host", "127.0.0.1", "--port", "0")
    with Served(folder, "serve", *flags, command=bare(program)) as served:
        wait_for(lambda: "The next try" in served.output(), served.process)
    assert "does not answer. Check https.directory" in served.output(), served.output()


def try_losing_files(program, folder):
    """Removes all that the binary has unpacked, and then asks for what it had not yet loaded."""
    (temporary := Path(folder, "temporary")).mkdir()
    command = (shutil.which("env"), "-i", f"TMPDIR={temporary}", str(program))
    with Served(folder, "serve", "--config", "own.toml", "--port", "0", command=command) as served:
        [unpacked] = temporary.iterdir()
        shutil.rmtree(unpacked)
        wait_for(lambda: "have been put back" in served.output(), served.process)
        assert "Κωδικός πρόσβασης" in fetch(f"{served.url}/login/?lang=el")
        assert "# TYPE" in fetch(f"{served.url}/metrics", sign_in(served, "root", PASSWORD))
        assert json.loads(fetch(f"{served.url}/healthz"))["status"] == "ready"
    assert not list(temporary.iterdir())
    Path(folder, "users.xlsx").write_bytes(xlsx(One=[["username"], ["#N/A"]]))
    assert "in cell A2" in run(folder, "user", "import", "users.xlsx", "--config", "own.toml", command=command).stderr


def start_mongod(folder, stack):
    """Its URL, or None if there is none that runs on this system."""
    try:
        subprocess.run([mongod.binary(), "--version"], check=True, capture_output=True)
    except (pytest.skip.Exception, subprocess.CalledProcessError, OSError):
        return None
    return stack.enter_context(mongod.Mongod(folder)).url


def main(binary):
    size = binary.stat().st_size
    assert size < LARGEST_BINARY, f"{binary} has {size:,} bytes"
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        try_demo(binary, folder)
        seconds = try_store(binary, folder, "sqlite:///store.db")
        try_losing_files(binary, folder)
        try_ordering(binary, folder)
        print(f"{binary.name}: {size / 1e6:.1f} MB. The demo and SQLite work, and it was ready in {seconds:.2f} s.")
        if not (server := os.environ.get("MONGODB_URL") or start_mongod(Path(folder, "mongod"), stack)):
            print("MongoDB was NOT tried, as no mongod runs here. To try it, install one or set MONGODB_URL.")
            return
        url = mongod.with_database(server, f"smoke_{uuid.uuid4().hex}")
        stack.callback(mongod.drop, url)
        print(f"MongoDB works, and it was ready in {try_store(binary, folder, url):.2f} s.")


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
