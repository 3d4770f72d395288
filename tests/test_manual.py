"""The manual names every route, its links lead somewhere, and its walk-through works."""

import os
import re
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from gatekeeper.handlers import routes
from gatekeeper.handlers.identity_headers import OTHERS, OURS, USUAL
from tests.support.processes import ROOT, environment, free_port, program
from tests.test_layout import CORE

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_every_route_is_documented():
    text = (ROOT / "docs/api.md").read_text()
    named = set(re.findall(r"`(?:[A-Z]+ )?(/[^`]*)`", text))
    families = tuple(re.findall(r"`(/[^`]+)` and below", text))  # of pages, which the console's own page describes
    assert [
        route.path for route in routes.TABLE if route.path not in named and not route.path.startswith(families)
    ] == []


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in PAGES[0].read_text()] == []


def test_every_link_leads_to_a_file_and_a_heading():
    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name} links to {path}"
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M) if anchor else [""]
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings], (
                page.name,
                anchor,
            )


def test_every_source_file_that_a_page_names_exists():
    text = "".join(page.read_text() for page in PAGES)
    named = re.findall(r"`((?:core|handlers|upstream|stores)/[\w/.]*)`", text)
    for calendars, policies in re.findall(r"^\|[^|]*\| (`\S*\.py`[^|]*)\|(.*)", text, re.M):  # the two engines
        for folder, cell in (("farms", calendars), ("owners", policies)):
            named += [f"core/{folder}/{path}" for path in re.findall(r"`(\S*\.py)`", cell)]
    assert "core/owners/guard.py" in named and [path for path in named if not (ROOT / path).exists()] == []


def test_the_architecture_draws_the_layers_that_are_enforced():
    [drawing] = re.findall(r"```text\n(.*?)```", (ROOT / "docs/architecture.md").read_text(), re.S)
    assert [part for floor in reversed(drawing.splitlines()) for part in floor.split("   ")[0].split()] == CORE


def test_every_nginx_recipe_names_the_client_in_the_same_way():
    text = "".join(page.read_text() for page in PAGES)
    assert set(re.findall(r"proxy_set_header X-Forwarded-For (.*);", text)) == {"$remote_addr"}


def test_traefiks_recipe_replaces_every_identity_header():
    [listed] = re.findall(r"authResponseHeaders: \[(.*?)]", (ROOT / "docs/web-applications.md").read_text(), re.S)
    assert set(re.findall(r"[\w-]+", listed)) == {*OURS, *USUAL, *OTHERS, "Authorization", "Cookie"}


def test_the_first_service_walk_through_works_as_written(tmp_path):
    assert "The harvest begins on Monday.\nallow\n" in output_of("first-service.md", tmp_path)


def test_the_walk_through_for_a_policy_prints_what_it_says(tmp_path):
    promised = re.findall(r"```text\n(.*?)```", (ROOT / "docs/own-service.md").read_text(), re.S)
    output = output_of("own-service.md", tmp_path)
    assert re.search(".*".join(map(re.escape, promised)) + r"\Z", output, re.S), output


def output_of(page, tmp_path):
    program("curl")
    port = str(free_port())
    script = "".join(re.findall(r"```sh\n(.*?)```", (ROOT / "docs" / page).read_text(), re.S))
    script = script.replace(":8001", f":{port}").replace("8009", str(free_port()))
    variables = environment(tmp_path, APP_PORT=port, PATH=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    with subprocess.Popen(
        ["bash", "-ec", script], cwd=tmp_path, env=variables, stdout=subprocess.PIPE, text=True, start_new_session=True
    ) as shell:
        try:
            output = shell.communicate(timeout=90)[0]
        finally:
            with suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)
    assert shell.returncode == 0
    return output
