from gatekeeper.core.auth.one_time_links import links
from tests.handlers.pages.visitor import Visitor, signed_in, stored
from tests.support.gateways import PASSWORD

COMMON = "Password123"


async def test_every_form_that_takes_a_new_password_refuses_a_common_one(world):
    link = links.path(await world.change(links.for_password, world.user("viewer").id, 1))
    admin, before = await signed_in(world, "olives_admin"), stored(world)
    for url, field, more in [
        (link, "password", {}),
        ("/account/password/", "new_password", {"current_password": PASSWORD}),
        ("/admin/users/new/", "password", {"username": "ana"}),
    ]:
        page = await admin.post(url, **{field: COMMON, "again": COMMON}, **more)
        assert page.status == 400 and "most common" in page.errors[field]
    page = await admin.upload("/admin/users/import/", "username,password\nana,\nbo,1234567890\n")
    assert "Row 3: That password is one of the most common" in page.text and stored(world) == before


async def test_so_does_the_form_for_the_first_admin(start):
    running = await start()
    url = f"/setup/?token={await running.change(links.for_first_admin)}"
    page = await Visitor(running).post(url, username="admin", password="qwertyuiop", again="qwertyuiop")
    assert "most common" in page.errors["password"] and not len(running.view.users)


async def test_programs_may_still_set_one(world):
    admin, viewer = await world.client("olives_admin"), await world.client("viewer")
    assert (await admin.post("/api/admin/users/", {"username": "ana", "password": COMMON})).status == 201
    answer = await viewer.post("/api/change-password/", {"current_password": PASSWORD, "new_password": COMMON})
    assert answer.status == 200
    assert (await Visitor(world).log_in("viewer", password=COMMON)).location == "/account/"
