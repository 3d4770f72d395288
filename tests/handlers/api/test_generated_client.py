"""A client that openapi-python-client makes of /api/openapi.json works."""

import asyncio
import importlib
import inspect
import pkgutil
import subprocess
import sys

from tests.support.gateways import PASSWORD


def generate(url, folder):
    (folder / "config.json").write_text('{"post_hooks": []}')
    command = [sys.executable, "-m", "openapi_python_client", "generate", "--url", f"{url}/api/openapi.json"]
    command += ["--meta", "none", "--output-path", "generated", "--config", "config.json", "--fail-on-warning"]
    done = subprocess.run(command, cwd=folder, env={}, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def needs_no_argument(call):
    parameters = inspect.signature(call).parameters.values()
    return [one.name for one in parameters if one.default is one.empty] == ["client"]


async def test_it_signs_in_administers_and_reads_every_answer(world, cleanup, tmp_path, monkeypatch):
    await asyncio.to_thread(generate, world.url, tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    generated, models, api = (importlib.import_module(f"generated{name}") for name in ("", ".models", ".api.default"))
    calls = {
        module.name: importlib.import_module(f"{api.__name__}.{module.name}").asyncio_detailed
        for module in pkgutil.iter_modules(api.__path__)
    }
    direct = {"trust_env": False}
    client = await cleanup.enter_async_context(generated.Client(world.url, httpx_args=direct))

    async def call(name, status, *arguments, **options):
        answer = await calls[name](*arguments, client=client, **options)
        assert answer.status_code == status, (name, answer.content)
        return answer.parsed

    assert (await call("get_api_me", 401)).code == "not_authenticated"
    tokens = await call("post_api_login", 200, body=models.LoginRequest(username="admin", password=PASSWORD))
    access = (await call("post_api_token_refresh", 200, body=models.RefreshRequest(refresh=tokens.refresh))).access
    client = await cleanup.enter_async_context(generated.AuthenticatedClient(world.url, access, httpx_args=direct))

    tenant = await call("post_api_admin_tenants", 201, body=models.TenantFields(code="vines", name="Vines"))
    changed = await call("patch_api_admin_tenants_id", 200, tenant.id, body=models.TenantFields(name="Wine growers"))
    assert (changed.code, changed.name) == ("vines", "Wine growers")
    await call("delete_api_admin_tenants_id", 204, tenant.id)
    reads = [name for name in calls if name.startswith("get_") and needs_no_argument(calls[name])]
    assert {"get_api_me", "get_api_admin_users", "get_api_admin_audit", "get_metrics"} < set(reads)
    for name in reads:
        about = {"scope": f"farm:{world.ids['A']}"} if name == "get_api_admin_access" else {}  # or about a record
        assert await call(name, 200, **about) is not None
