from tornado.web import Application

from tests.support import http
from tests.support.django_dumps import USER, DjangoDump, old_token


async def test_a_dump_is_previewed_imported_and_then_changes_nothing(command, start, cleanup, tmp_path):
    dump = DjangoDump(http.serve(Application(), cleanup))
    dump.rows[USER, "figaro"]["status"] = 2
    (tmp_path / "dump.json").write_text(dump.text(), encoding="utf-16")

    dry = (await command("import-django", "dump.json", "--dry-run", JWT_SIGNING_KEY="")).stdout
    assert "users 4" in " ".join(dry.split())
    assert "Left out:\n  user figaro: It was deleted.\nDry run" in dry
    assert "Serve with the old JWT_SIGNING_KEY" in dry
    assert (await command("import-django", "dump.json")).stdout.startswith("Brought over:")
    assert (await command("import-django", "dump.json")).stdout.endswith("Nothing to change.\n")

    client = http.Client((await start()).url, old_token("access", "ines", jti="any", rjti="live"))
    assert (await client.get("/api/me/")).json["user"]["tenant_code"] == "vines"
