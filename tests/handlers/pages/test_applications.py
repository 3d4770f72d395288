"""The account page's links to applications."""

from tests.handlers.pages.visitor import Visitor, signed_in
from tests.handlers.pages.ways_in import TARGETS, handed_over

CONTINUE = {"as_signed_in": "yes"}


async def test_it_links_to_just_what_the_user_may_open(make_world):
    targets = TARGETS | {"Soil & water": "https://soil.example.org/"}
    world = await make_world(login={"targets": targets}, server={"public_url": "https://example.org/auth"})
    services = [("wiki", "open", True), ("books", "roles", True), ("closed", "open", False)]
    await world.apply(
        services=[
            {"code": name, "name": name, "proxy_name": name, "access": access, "active": active}
            | {"browser": True, "public_urls": [f"https://example.org/{name}/"]}
            for name, access, active in services
        ]
    )

    async def links_of(name):
        page = await (await signed_in(world, name)).get("/account/")
        return {link["text"]: link["href"] for link in page.find("a", **{"class": "button primary"})}

    for_all = {"Soil & water": "/auth/login/?next=Soil%20%26%20water", "wiki": "https://example.org/wiki/"}
    calendar = {"FarmCalendar": "/auth/login/?next=FarmCalendar"}
    assert await links_of("nobody") == for_all
    assert await links_of("viewer") == for_all | calendar
    assert await links_of("admin") == for_all | calendar | {"books": "https://example.org/books/"}


async def test_someone_who_is_signed_in_goes_on_to_a_target_with_one_click(make_world):
    world = await make_world(login={"targets": TARGETS, "require_otp_for_admins": True})
    viewer, path = await signed_in(world, "viewer"), "/login/?next=FarmCalendar"
    page = await viewer.get(path)
    assert (page.status, page.location) == (200, None) and page.find("button", text="Continue as viewer")
    assert await handed_over(world, await viewer.post(path, **CONTINUE)) == "viewer"
    others = [Visitor(world), await signed_in(world, "nobody"), await signed_in(world, "admin")]
    before = set(world.view.sessions)
    assert [(await other.post(path, **CONTINUE)).status for other in others] == [400, 403, 400]
    assert (await viewer.post("/login/", **CONTINUE)).status == 400  # which would make an old session count as recent
    assert set(world.view.sessions) == before
