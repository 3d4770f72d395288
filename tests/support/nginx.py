"""A real nginx on loopback, with all of its files in one folder."""

import subprocess
from contextlib import contextmanager
from pathlib import Path

from tests.support.processes import is_listening, program, wait_for


@contextmanager
def nginx(folder, port, http_block, before=()):
    """`http_block` is what stands inside http { }, and listens on `port`. `before` may be a taskset command."""
    folder = Path(folder)
    folder.mkdir(exist_ok=True)
    scratch = "".join(
        f"{name}_temp_path {folder}/{name};" for name in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    (folder / "nginx.conf").write_text(
        f"daemon off; master_process off; pid {folder}/pid; events {{ worker_connections 4096; }}\n"
        f"http {{ access_log off; {scratch}\n{http_block}\n}}"
    )
    process = subprocess.Popen(
        [*before, program("nginx"), "-p", folder, "-e", folder / "error.log", "-c", folder / "nginx.conf"]
    )
    try:
        wait_for(lambda: is_listening(port), process)
        yield process
    finally:
        process.kill()
        process.wait()
