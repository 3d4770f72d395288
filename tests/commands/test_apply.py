import re

from tests.support.gateways import PASSWORD
from tests.support.processes import ROOT


async def test_the_manuals_file_is_previewed_applied_and_then_changes_nothing(command, tmp_path):
    [example] = re.findall(r"```toml\n(.*?)```", (ROOT / "docs/commands.md").read_text(), re.S)
    (tmp_path / "access.toml").write_text(example)

    async def lines(*flags):
        done = await command("apply", "access.toml", *flags, INES_PASSWORD=PASSWORD)
        assert (done.returncode, done.stderr) == (0, "")
        return done.stdout.splitlines()

    *planned, outcome = await lines("--dry-run")
    assert "create user ines in vines" in planned
    assert outcome == f"Dry run: {len(planned)} changes not made."
    assert await lines() == [*planned, f"Made {len(planned)} changes."]
    assert await lines() == ["Nothing to change."]


async def test_long_work_shows_progress(command, tmp_path):
    users = [f"[[users]]\nusername = 'user{number}'\npassword = '{PASSWORD}'\n" for number in range(50)]
    (tmp_path / "many.toml").write_text("".join(users))
    progress = (await command("apply", "many.toml")).stderr.splitlines()
    assert (len(progress), progress[-1]) == (10, "Hashing passwords: 50 of 50")
