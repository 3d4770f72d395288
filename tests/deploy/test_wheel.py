"""The wheel, built from the source distribution and installed in an environment of its own."""

import subprocess
import sys
import venv
import zipfile

import pytest

from tests.deploy import smoke
from tests.support.processes import ROOT


def python(*arguments):
    done = subprocess.run([sys.executable, "-m", *arguments], capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    python("build", "--outdir", folder, ROOT)
    return next(folder.glob("*.whl"))


def test_the_wheel_has_every_source_file_under_one_name(wheel):
    with zipfile.ZipFile(wheel) as archive:
        packed = {name for name in archive.namelist() if ".dist-info/" not in name}
    folders = ("commands", "core", "handlers", "static", "stores", "templates", "upstream")
    sources = [path for folder in folders for path in (ROOT / folder).rglob("*") if path.is_file()]
    expected = {f"gatekeeper/{path.relative_to(ROOT)}" for path in sources if path.suffix != ".pyc"}
    assert packed == {"gatekeeper/__init__.py", "gatekeeper/moved.py", *expected}


@pytest.mark.slow
def test_the_installed_wheel_signs_in_shows_a_page_and_proxies(wheel, tmp_path):
    installed, empty = tmp_path / "venv", tmp_path / "empty"
    venv.create(installed, symlinks=True)
    empty.mkdir()
    constraints = ROOT / "constraints.txt"
    python("pip", "--python", installed / "bin/python", "install", "--no-compile", "--constraint", constraints, wheel)

    smoke.try_demo(installed / "bin/gatekeeper", empty)
    smoke.try_store(installed / "bin/gatekeeper", empty, "sqlite:///store.db")


def test_constraints_are_versions_and_never_addresses():
    for line in (ROOT / "constraints.txt").read_text().splitlines():
        name, _, version = line.partition("==")
        assert line.startswith("#") or (name and version and not set(line) & set(":/@ ")), line
