"""The `user` command as a process, beside a gateway that is serving."""

import os
import pty
import subprocess

from gatekeeper.core.auth.one_time_links import links
from tests.support.gateways import PASSWORD
from tests.support.http import eventually
from tests.support.processes import GATEKEEPER, environment
from tests.support.workbooks import xlsx

NEW_PASSWORD = " a new pässword "


async def login(world, name, password=PASSWORD):
    await world.gateway.state.catch_up()
    return (await world.anonymous.post("/api/login/", {"username": name, "password": password})).status


async def test_add_takes_the_password_from_stdin_or_the_environment(world, command):
    flags = ("--email", "zoe@example.org", "--tenant", "OLIVES", "--read-only", "--first-name", "Zoë")
    assert (await command("user", "add", "zoe", *flags, stdin=f"{NEW_PASSWORD}\r\n")).stdout == "Added zoe.\n"
    await command("user", "add", "robot", "--may-register", "pdm", "--password-env", "ITS", ITS=NEW_PASSWORD)
    await command("user", "add", "boss", "--platform-admin", GATEKEEPER_PASSWORD=NEW_PASSWORD)
    assert [await login(world, name, NEW_PASSWORD) for name in ("zoe@example.org", "robot", "boss")] == [200] * 3

    listed = [" ".join(line.split()) for line in (await command("user", "list")).stdout.splitlines()]
    assert "zoe zoe@example.org olives read-only user active" in listed
    assert {"robot - - service account active", "boss - - platform admin active"} < set(listed)
    only_bees = (await command("user", "list", "--tenant", "bees")).stdout
    assert [line.split()[0] for line in only_bees.splitlines()] == ["NAME", "bees_admin"]


async def test_list_tells_an_ended_user_from_a_disabled_one(world, command):
    ended = {"expires_at": "2020-01-31"}
    await world.apply(users=[{"username": "picker", **ended}, {"username": "leaver", "active": False, **ended}])
    states = {line.split()[0]: line.split()[-1] for line in (await command("user", "list")).stdout.splitlines()}
    assert (states["picker"], states["leaver"]) == ("ended", "disabled")


def test_at_a_terminal_the_password_is_asked_for_twice_and_not_shown(tmp_path):
    ours, theirs = pty.openpty()
    streams = {"stdin": theirs, "stdout": theirs, "stderr": theirs, "start_new_session": True}
    with subprocess.Popen([*GATEKEEPER, "user", "add", "zoe"], cwd=tmp_path, env=environment(tmp_path), **streams):
        os.close(theirs)
        screen = b""
        for prompt in (b"Password: ", b"Again: ", b"Added zoe."):
            while prompt not in screen:
                screen += os.read(ours, 1000)
            if prompt.endswith(b": "):
                os.write(ours, f"{PASSWORD}\n".encode())
    os.close(ours)
    assert PASSWORD.encode() not in screen


async def test_a_refusal_changes_nothing(world, command):
    before = list(world.view.users)
    for arguments, stdin, said in [
        ("add VIEWER", PASSWORD, "already taken"),
        ("add zoe --tenant olivs", PASSWORD, "Did you mean olives?"),
        ("add zoe", "", "No password was given"),
        ("passwd viewer", "short", "at least 10 characters"),
        ("disable admin", "", "last active platform admin"),
    ]:
        done = await command("user", *arguments.split(), stdin=stdin)
        assert done.returncode == 1
        assert said in done.stderr
    await world.gateway.state.catch_up()
    assert list(world.view.users) == before


async def test_passwd_and_disable_end_sessions_in_the_running_gateway(world, command):
    viewer, editor = await world.client("viewer"), await world.client("editor")
    await command("user", "passwd", "viewer@example.org", stdin=NEW_PASSWORD)
    await command("user", "disable", "editor")

    async def both_refused():
        return [(await client.get("/api/me/")).status for client in (viewer, editor)] == [401, 401]

    await eventually(both_refused)
    assert (await login(world, "viewer"), await login(world, "viewer", NEW_PASSWORD)) == (401, 200)
    assert await login(world, "editor") == 401
    await command("user", "enable", "editor")
    assert await login(world, "editor") == 200
    assert await both_refused()


async def test_unlock_lifts_the_throttle(world, command):
    assert [await login(world, "viewer", "wrong") for _ in range(6)] == [401] * 5 + [429]
    assert (await command("user", "list")).stdout.count("throttled") == 1
    await command("user", "unlock", "viewer")
    assert await login(world, "viewer") == 200


async def test_import_reads_what_excel_saves(world, command, tmp_path):
    table = f"New members\r\n\r\nTenant Code;User name;E-mail;Password\r\nbees;zoë;z@example.org;{PASSWORD}\r\n;;;\r\n"
    (tmp_path / "users.csv").write_bytes(table.encode("cp1252"))
    dry = await command("user", "import", "users.csv", "--tenant-admins", "--dry-run")
    assert dry.stdout == "create tenant admin zoë <z@example.org>\nDry run: 1 change not made.\n"
    assert "Windows-1252" in dry.stderr
    assert await login(world, "zoë") == 401
    assert (await command("user", "import", "users.csv", "--tenant-admins")).returncode == 0
    assert await login(world, "zoë") == 200
    again = await command("user", "import", "users.csv")
    assert (again.returncode, again.stdout) == (0, "Nothing to change.\n")


async def test_import_asks_for_the_encoding_and_prints_password_links(world, command, tmp_path):
    (tmp_path / "users.csv").write_bytes("User name;Surname\r\njoanna;Dąbrowska\r\n".encode("cp1250"))
    refused = await command("user", "import", "users.csv", "--tenant", "bees")
    assert (refused.returncode, refused.stdout) == (1, "")
    assert "--encoding windows-1250  Dąbrowska" in refused.stderr
    arguments = ("user", "import", "users.csv", "--tenant", "bees", "--encoding", "windows-1250")
    created, *_, last = (await command(*arguments)).stdout.splitlines()
    assert created == "create user joanna Dąbrowska"
    await world.gateway.state.catch_up()
    assert links.find(world.view, last.partition("?token=")[2], setup=False).user_id == world.user("joanna").id


async def test_a_links_file_is_new_and_private_or_nobody_is_created(world, command, tmp_path):
    (tmp_path / "users.xlsx").write_bytes(xlsx(Users=[["Username"], ["ana"]]))
    file, arguments = tmp_path / "links.csv", ("user", "import", "users.xlsx", "--links")
    assert "cannot be created" in (await command(*arguments, "users.xlsx", "--tenant", "bees")).stderr
    assert "It has no tenant" in (await command(*arguments, "links.csv")).stderr
    assert not file.exists()
    done = await command(*arguments, "links.csv", "--tenant", "bees")
    assert (done.returncode, "token=" in done.stdout) == (0, False)
    assert (file.stat().st_mode & 0o777, file.read_text().count("/set-password/?token=")) == (0o600, 1)


async def test_import_takes_a_list_with_headings_of_its_own(world, command, tmp_path):
    (tmp_path / "list.csv").write_text("No.;Holding;Until\n17;A;01/02/2090\n18;Nowhere;\n")
    columns = [f"--column={pair}" for pair in ("No.=username", "Holding=farm", "Until=last day")]
    done = await command(
        "user", "import", "list.csv", "--tenant=olives", "--role=Manager", "--dates=day-first", *columns
    )
    assert done.stdout.splitlines()[:2] == ["create user 17 until 2090-02-01", "  17: Manager on A until 2090-02-01"]
    assert done.stderr == "Row 3: Nothing is granted. This tenant has no farm 'Nowhere'.\n"
    listed = await command("user", "list", "--tenant=olives", "--without=access")
    assert [line.split()[0] for line in listed.stdout.splitlines()] == ["NAME", "18", "nobody"]
