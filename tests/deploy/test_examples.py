"""The files and pages that operators copy from stay true."""

import re
from urllib.error import HTTPError

import pytest

from gatekeeper.core.settings import loading
from tests.deploy.smoke import PASSWORD, fetch, start_mongod
from tests.support import mongod
from tests.support.nginx import nginx
from tests.support.processes import ROOT, Served, free_port, program

PAGE = (ROOT / "docs/deployment.md").read_text()
RECIPES = (ROOT / "docs/web-applications.md").read_text()


def test_the_image_gets_all_that_the_wheel_is_built_from():
    admitted = set(re.findall(r"^!(\S+)", (ROOT / ".dockerignore").read_text(), re.M))
    folders = re.findall(r'"(\w+)"', re.search(r"FOLDERS = (.*)", (ROOT / "hatch_build.py").read_text())[1])
    files = "README.md", "constraints.txt", "gatekeeper.py", "hatch_build.py", "moved.py", "pyproject.toml"
    assert admitted == {*folders, *files}


@pytest.mark.parametrize("name", ["Dockerfile", "deploy/compose.sqlite.yaml", "deploy/compose.mongodb.yaml"])
def test_the_containers_set_only_variables_that_are_read(name):
    named = set(re.findall(r"^ +(?!MONGO)([A-Z_]+)[:=]", (ROOT / name).read_text(), re.M))
    assert named
    assert named <= set(loading.VARIABLES)


def test_the_manuals_nginx_serves_the_gateway_under_a_prefix(tmp_path):
    settings = re.search(r"under a prefix\n.*?```toml\n(.*?)```", PAGE, re.S)[1]
    (tmp_path / "settings.toml").write_text(settings)
    port = free_port()
    outside = f"http://127.0.0.1:{port}"
    recipe = re.search(r"```nginx\n(.*?)```", RECIPES, re.S)[1].rpartition("server {")[0]  # the first site
    recipe = re.sub(r" +ssl_.*\n", "", recipe).replace("listen 443 ssl", f"listen 127.0.0.1:{port}")
    for prefixed in re.search(r"prefix `/auth`, write `(.*?)` and `(.*?)`", RECIPES).groups():
        recipe = recipe.replace(prefixed.replace("/auth", ""), prefixed)
    with Served(tmp_path, SUPERUSER_USERNAME="root", SUPERUSER_PASSWORD=PASSWORD) as served:
        with nginx(tmp_path / "nginx", port, recipe.replace("127.0.0.1:8001", served.url.removeprefix("http://"))):
            stylesheet = re.search(r'href="([^"]*\.css[^"]*)"', fetch(f"{outside}/auth/login/"))[1]
            assert "{" in fetch(outside + stylesheet)
            assert '"access"' in fetch(f"{outside}/auth/api/login/", username="root", password=PASSWORD)
            with pytest.raises(HTTPError, match="401"):
                fetch(f"{outside}/auth/api/me/")
        assert '"access"' in fetch(f"{served.url}/api/login/", username="root", password=PASSWORD)


def test_the_binarys_check_needs_no_mongod(tmp_path, monkeypatch):
    for binary in (lambda: pytest.skip("There is none."), lambda: program("false")):
        monkeypatch.setattr(mongod, "binary", binary)
        assert start_mongod(tmp_path, None) is None
