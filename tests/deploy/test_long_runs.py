"""What happens when the gateway's own files go missing while it runs."""

import fcntl
import os
import shutil
import sys
import threading

import pytest
from tornado.template import Loader

from gatekeeper.core.files import installed, unpacked
from tests.support import gateways
from tests.support.processes import ROOT


@pytest.fixture
def kept(tmp_path, monkeypatch):
    """A keeper, its folder, and a stand-in for the binary. `make binary` tries the real one."""
    monkeypatch.setattr(installed, "some_are_missing", threading.Event())
    fresh, folder, binary = tmp_path / "fresh", tmp_path / "unpacked", tmp_path / "binary"
    (fresh / "deep").mkdir(parents=True)
    (fresh / "deep" / "module.so").write_text("code")
    binary.write_text(
        f"#!{sys.executable}\nimport sys; sys.path.insert(0, {str(ROOT)!r})\n"
        "from gatekeeper.core.files.unpacked import Path, restore\n"
        f"restore(Path({str(fresh)!r}), Path(sys.argv[2]))"
    )
    binary.chmod(0o700)
    return unpacked.Keeper(shutil.copytree(fresh, folder), binary), folder, binary


def is_locked(folder):
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)  # as systemd-tmpfiles asks
    except BlockingIOError:
        return True
    finally:
        os.close(descriptor)
    return False


def test_what_was_unpacked_is_locked_and_put_back(kept):
    keeper, folder, _ = kept
    for remove in ((folder / "deep" / "module.so").unlink, lambda: shutil.rmtree(folder)):
        assert is_locked(folder)
        remove()
        keeper.mend()
        assert (folder / "deep" / "module.so").read_text() == "code" and installed.are_there()
    assert is_locked(folder)


@pytest.mark.parametrize("obstacle", ["another binary", "a planted link"])
async def test_health_fails_while_it_cannot_be_put_back(obstacle, kept, start, tmp_path):
    (keeper, folder, binary), running = kept, await start()
    shutil.rmtree(folder)
    if obstacle == "another binary":
        os.utime(binary, (0, 0))
    else:
        folder.symlink_to(tmp_path)
    keeper.mend()
    answer = await running.anonymous.get("/healthz")
    assert (answer.status, answer.json["code"]) == (503, "files_missing") and not (folder / "deep").exists()


async def test_without_its_templates_it_still_answers_and_is_not_ready(store_url, tmp_path, monkeypatch):
    monkeypatch.setattr(installed, "_ONE_OF_THEM", tmp_path / "error.html")
    monkeypatch.setattr(Loader, "load", lambda *_: (tmp_path / "error.html").read_text())
    with pytest.raises(AssertionError, match=r"The error page of request \w+ failed"):  # as the log must say
        async with gateways.running(store_url) as running:
            answers = [await running.anonymous.get(path) for path in ("/login/", "/nowhere/", "/healthz")]
    assert [answer.status for answer in answers] == [500, 404, 503]
    assert answers[0].headers["X-Request-ID"] in answers[0].text and "text/plain" in answers[0].headers["Content-Type"]
