"""A farm passes to another tenant."""

from tests.handlers.pages.visitor import signed_in
from tests.support.mongod import on_both_stores

LOSERS = ["crewman", "editor", "loner", "mixed", "olives_admin", "plot", "reader", "viewer"]


@on_both_stores
async def test_it_names_who_loses_access_and_neither_tenant_learns_of_the_other(world):
    farm, bees, olives = world.ids["A"], world.tenant_id("bees"), world.tenant_id("olives")
    on_a2 = {"tenant": "olives", "service": "FC", "role": "Viewer", "scope": f"parcel:{world.ids['a2']}"}
    await world.apply(users=[{"username": "loner", "guest_of": ["olives"]}], grants=[{"user": "loner", **on_a2}])
    api, console = await world.client("admin"), await signed_in(world, "admin")

    trial = await api.post("/api/admin/farm-sales/", {"farm_ids": [farm], "tenant_id": bees, "dry_run": True})
    assert [one["username"] for one in trial.json["lose_access"]] == LOSERS
    question = await console.post("/admin/catalog/", ids=farm, tenant_id=bees)
    assert world.view.farms[farm].tenant_id == olives
    done = await console.confirm("/admin/catalog/", question)
    assert world.view.farms[farm].tenant_id == bees
    for page in (question, done):
        assert [
            one["text"] for one in page.find("a") if one["href"].startswith("/admin/users/") and one["text"] != "Users"
        ] == LOSERS

    seller, buyer = [await (await world.client(f"{one}_admin")).get("/api/admin/audit/") for one in ("olives", "bees")]
    sold, bought = ([(e["event"], e["target"]) for e in answer.json["results"]] for answer in (seller, buyer))
    assert ("farm.left", "A") in sold and ("farm.arrived", "A") in bought
    assert sorted(target for event, target in sold if event == "user.lost_access") == LOSERS
    assert [one for one in (bees, "bees", "Beekeepers") if one in seller.text] == []
    assert [one for one in (olives, "olives", "Olive", *LOSERS) if one in buyer.text] == []

    back = await api.post("/api/admin/farm-sales/", {"farm_ids": [farm], "tenant_id": olives})
    assert [one["username"] for one in back.json["lose_access"]] == ["bees_admin"]
    assert world.view.farms[farm].tenant_id == olives
