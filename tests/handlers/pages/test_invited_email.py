"""A host can open its own invitation, and so make an account with someone else's email."""

from gatekeeper.core.auth import api_keys
from gatekeeper.core.auth.one_time_links import invitations, links
from tests.handlers.pages import test_passkeys as passkeys
from tests.handlers.pages import test_provider as sso
from tests.handlers.pages.probing import NEW_PASSWORD
from tests.handlers.pages.visitor import Visitor
from tests.handlers.pages.ways_in import as_user
from tests.support.gateways import PASSWORD
from tests.support.providers import StandIn

EMAIL = "adviser@example.org"


async def made_by_the_host(world):
    _, secret = await as_user(world, "bees_admin", invitations.create, {"email": EMAIL})
    host = Visitor(world)
    await host.post(invitations.path(secret), username="adviser", password=PASSWORD, again=PASSWORD)
    assert world.user("adviser").email == EMAIL
    return host


async def reset_by_mail(world):
    _, secret = await world.change(links.on_request, EMAIL, 60)
    assert (await Visitor(world).post(links.path(secret), password=NEW_PASSWORD, again=NEW_PASSWORD)).status == 302


async def test_the_provider_leads_nobody_into_it_until_a_mail_has_proved_the_email(make_world, cleanup):
    provider = StandIn(cleanup)
    world = await make_world(oidc=provider.settings)
    await made_by_the_host(world)
    assert await sso.arrives_as(world, provider, email=EMAIL) == 400
    await reset_by_mail(world)
    assert await sso.arrives_as(world, provider, email=EMAIL) == "adviser"


async def test_the_first_mailed_link_takes_its_makers_ways_in_away(make_world, cleanup):
    provider = StandIn(cleanup)
    world = await make_world(**passkeys.settings(), oidc=provider.settings)
    await sso.link(await made_by_the_host(world), provider, sub="the host's")
    device, view = await passkeys.device_of(world, "adviser"), world.view
    key = (api_keys.create, world.user("adviser").id, "a key", None, None, ["view"])
    await as_user(world, "adviser", *key)
    assert (len(view.identities), len(view.api_keys)) == (1, 1)
    await reset_by_mail(world)
    assert (await passkeys.arrives_as(world, device), len(view.identities), len(view.api_keys)) == (400, 0, 0)
    await as_user(world, "adviser", *key)
    await reset_by_mail(world)
    assert len(view.api_keys) == 1
