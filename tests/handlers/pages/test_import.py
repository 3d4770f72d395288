"""Users → Import in the console."""

import asyncio
import base64
import threading

from gatekeeper.core.directory import users
from gatekeeper.core.files import workbook
from tests.handlers.pages.probing import NEW_PASSWORD
from tests.handlers.pages.visitor import Visitor, signed_in
from tests.support.workbooks import ods

URL = "/admin/users/import/"
POLISH = f"username;surname;password\r\njoanna;Dąbrowska;\r\nmw;Wróbel;{NEW_PASSWORD}\r\n".encode("cp1250")


def links_on(page):
    return [element["text"] for element in page.find("code")]


async def test_the_admin_picks_a_reading_and_gets_the_links(world):
    admin = await signed_in(world, "admin")
    question = await admin.upload(URL, POLISH, tenant_id=world.tenant_id("bees"), tenant_admins="on")
    assert (question.offered("encoding")[0], question.ticked("encoding")) == ("windows-1250", [])
    assert "Dąbrowska" in question.text and "windows-1252" in question.offered("encoding")
    assert NEW_PASSWORD.encode() not in question.body + base64.urlsafe_b64decode(question.value("sealed"))
    assert world.user("joanna") is None

    form = question.form("Import") | {"encoding": "windows-1250"}
    other = await signed_in(world, "bees_admin")
    assert "expired" in (await other.post(URL, sealed=form["sealed"], encoding="windows-1250")).errors["file"]
    first, second = await asyncio.gather(admin.post(URL, **form), admin.post(URL, **form))  # a double click
    [link] = links_on(first)
    assert links_on(second) == links_on(await admin.post(URL, **form)) == [link]
    joanna = world.user("joanna")
    assert (joanna.last_name, joanna.tenant_id, joanna.tenant_admin) == ("Dąbrowska", world.tenant_id("bees"), True)
    [download] = first.find("a", download="password-links.csv")
    assert f'"joanna","","","Dąbrowska","{link}"' in base64.b64decode(download["href"].partition(",")[2]).decode()

    visitor, path = Visitor(world), link.removeprefix(world.url)
    await visitor.post(path, token=path.partition("=")[2], password=NEW_PASSWORD, again=NEW_PASSWORD)
    assert (await Visitor(world).log_in("joanna", password=NEW_PASSWORD)).location == "/admin/"


async def test_a_workbook_is_read_off_the_event_loop(world, monkeypatch):
    threads, read = [], workbook.read_shown
    monkeypatch.setattr(
        workbook, "read_shown", lambda *given: threads.append(threading.current_thread()) or read(*given)
    )
    admin = await signed_in(world, "olives_admin")
    page = await admin.upload(URL, ods(Users=[["Username", "Surname"], ["<b>eleni", "Παπαδάκη"]]))
    assert "<b>eleni Παπαδάκη" in page.text
    assert world.user("<b>eleni").tenant_id == world.tenant_id("olives")
    assert threads and threading.current_thread() not in threads


async def test_a_file_of_too_many_users_is_refused_without_reading_its_rest(world):
    admin = await signed_in(world, "olives_admin")
    page = await admin.upload(URL, b"username\n" + b"ann\n" * 1001 + b'"never closed')
    assert "at most 1,000 users" in page.errors["file"] and world.user("ann") is None


async def test_the_export_imports_into_another_gateway_and_into_its_own(world, start, tmp_path):
    await world.change(users.update, world.user("plot").id, {"active": False, "first_name": "=1", "last_name": "Żak"})
    await world.change(users.update, world.user("nobody").id, {"username": "@no", "email": ""})
    admin = await signed_in(world, "admin")
    export = (await admin.get("/admin/users/export.csv")).body
    assert (await admin.upload(URL, export + b",new,,bees")).status == 200
    assert world.user("new").tenant_id == world.tenant_id("bees")

    def people(running):
        return {
            (
                u.username,
                u.email,
                u.first_name,
                u.last_name,
                u.active,
                u.tenant_id and running.view.tenants[u.tenant_id].code,
            )
            for u in running.view.users
            if u.username != "new"
        }

    other = await start(store={"url": f"sqlite:///{tmp_path}/other.db"})
    await other.apply(
        tenants=[{"code": "olives"}, {"code": "bees"}],
        users=[{"username": "admin", "email": "admin@example.org", "platform_admin": True}],
    )
    page = await (await signed_in(other, "admin")).upload(URL, export)
    assert people(other) == people(world)
    assert [user.username for user in other.view.users if users.kind_of(user) != "user"] == ["admin"]
    assert "left unchanged: admin." in page.text and "for: bees_admin, olives_admin, reader." in page.text
    assert len(links_on(page)) == len(people(world)) - 2  # not for the admin, nor for the disabled user


async def test_an_export_tells_a_tenant_admin_nothing_of_another_tenants_user(world):
    viewer, admin = world.user("viewer"), await signed_in(world, "bees_admin")
    page = await admin.upload(URL, f"id,username,email,kind,state\n{viewer.id},viewer,{viewer.email},User,Active")
    assert (page.status, "'viewer' is already taken" in page.text) == (400, True)


async def test_a_member_whose_name_holds_a_comma_can_be_added(world):
    await world.apply(users=[{"username": "Nowak, Ewa", "tenant": "olives"}])
    crew = world.view.groups.named(world.tenant_id("olives"), "crew").id
    admin = await signed_in(world, "olives_admin")
    page = await admin.post(f"/admin/groups/{crew}/members/", names="Nowak, Ewa\r\nplot, nobody")
    assert page.notice == "Added 3 members."
