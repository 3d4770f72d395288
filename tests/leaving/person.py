"""Maria, who has left a trace of every kind, and the people who might be taken for her."""

from msgspec.structs import replace

from gatekeeper.core.auth import api_keys
from gatekeeper.core.auth.one_time_links import invitations, links
from gatekeeper.core.directory import users
from gatekeeper.core.mail import letters, unsent
from gatekeeper.core.memory.draft import Actor
from gatekeeper.stores.records import Identity, Owner, Ownership, Passkey, SecondFactor, Share
from tests.support.gateways import PASSWORD
from tests.support.http import Client
from tests.support.world import CALENDAR

HOME, PHONE, OFFICE = "198.51.100.77", "2001:db8:77::7", "203.0.113.5"
TRACES = ("mpapad", "kowalczyk", "papadaki", "μαρία", "μαρια", "maiden.example", "sso-4711", HOME, "2001:db8:77")
SECRET = "hush"


def from_(address):
    return {"X-Forwarded-For": address}


async def log_in(world, name, address, password=PASSWORD):
    answer = await world.anonymous.post("/api/login/", {"username": name, "password": password}, headers=from_(address))
    return Client(world.url, answer.json.get("access"))


async def live(world):
    """Returns her id."""
    state, olives, bees = world.gateway.state, world.tenant_id("olives"), world.tenant_id("bees")
    office = Actor("olives_admin", world.user("olives_admin").id, OFFICE)
    first = {"username": "mkowalczyk", "email": "m@maiden.example", "first_name": "Μαρία", "last_name": "Kowalczyk"}
    scope = {"service": "FC", "role": "Manager", "scope": f"farm:{world.ids['A']}", "may_share": True}
    await world.apply(
        users=[first | {"tenant": "olives", "groups": ["crew"]}], grants=[{"user": "mkowalczyk", **scope}]
    )
    user_id = world.user("mkowalczyk").id
    await log_in(world, "mkowalczyk", HOME)
    await world.gateway.password_links.send(office, [user_id])
    await world.gateway.mailer.finish()
    married = {"username": "mpapad", "email": "Papadaki@example.org", "last_name": "Papadaki"}
    await world.change(users.update, user_id, married)
    await log_in(world, "mpapad", PHONE, "wrong")
    await log_in(world, "mpapadd", HOME)
    client = await log_in(world, "papadaki@example.org", PHONE)
    await client.post(
        f"{CALENDAR}FarmAnimals/", {"name": "Goat", "hasAgriParcel": world.ref("a1")}, headers=from_(HOME)
    )
    await client.get(f"{CALENDAR}Farm/", headers=from_(HOME))
    await world.gateway.read_log.save()
    await client.get("/api/admin/users/mpapad/", headers=from_(HOME))
    await world.gateway.password_links.send(office, [user_id])
    _, secret = await world.change(invitations.create, {"tenant_id": bees, "email": "work@maiden.example"})
    await state.change(Actor("mpapad", user_id, HOME), invitations.accept, secret)
    await world.apply(tenants=[{"code": "figs", "name": "Figs"}])
    await world.change(invitations.create, {"tenant_id": world.tenant_id("figs"), "email": "papadaki@example.org"})
    await world.gateway.mailer.finish()

    def furnish(draft):
        api_keys.create(draft, user_id, "MPapad's tractor")
        links.for_password(draft, user_id, 1)
        draft.put(SecondFactor(id=user_id, secret=SECRET, recovery_hashes=(SECRET,)))
        draft.put(Passkey(id="p", user_id=user_id, name="Μαρίας phone", credential_id=SECRET, public_key=SECRET))
        draft.put(Identity(id=user_id, issuer="https://sso.test", subject="sso-4711", email="sso@maiden.example"))
        [grant], neighbour = draft.grants.where(user_id=user_id), world.user("nobody").id
        terms = {"tenant_id": olives, "grant_id": grant.id, "role_id": grant.role_id, "expires_at": 4e9}
        terms |= {"scope_type": "farm", "scope_id": grant.scope_id}
        draft.put(Share(id="given", sharer_id=user_id, user_id=neighbour, **terms))
        theirs = draft.put(replace(grant, id="theirs", user_id=neighbour))
        draft.put(Share(id="taken", sharer_id=neighbour, user_id=user_id, **terms | {"grant_id": theirs.id}))
        draft.put(Owner(id="IRM location 7", tenant_id=olives, maker_id=user_id))
        draft.put(Ownership(id="o", tenant_id=olives, collection="FarmAnimals", maker_id=user_id))
        unsent.note_outcome(draft, letters.password_link(draft.users[user_id], SECRET, 60, "en"), "Refused.")

    await state.change(office, furnish)
    await log_in(world, "olives_admin", OFFICE)
    return user_id
