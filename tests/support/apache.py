"""A real Apache with mod_auth_openidc on loopback, as one process with all of its files in one folder."""

from pathlib import Path

import pytest

from tests.support.processes import listening, program

MODULES = Path("/usr/lib/apache2/modules")
LOADED = ("mpm_event", "authn_core", "authz_core", "authz_user", "auth_openidc", "proxy", "proxy_http")


def apache(folder, port, configuration):
    if not (MODULES / "mod_auth_openidc.so").exists():
        pytest.skip("libapache2-mod-auth-openidc is not installed, so this test cannot run.")
    folder.mkdir()
    lines = [f"LoadModule {name}_module {MODULES}/mod_{name}.so" for name in LOADED]
    lines += [f"Listen 127.0.0.1:{port}", "ServerName 127.0.0.1", "PidFile pid", "ErrorLog error.log"]
    lines += ["DefaultRuntimeDir .", "User nobody", "Group nogroup", "KeepAlive Off"]
    (folder / "httpd.conf").write_text("\n".join([*lines, configuration, ""]))
    return listening(port, [program("apache2"), "-X", "-d", folder, "-f", "httpd.conf"])
