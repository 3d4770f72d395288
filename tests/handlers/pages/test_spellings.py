"""Text that looks the same is the same: in passwords, names, codes and searches."""

import unicodedata
from urllib.parse import quote, unquote, urlsplit

import pytest
from argon2 import PasswordHasher, Type
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from gatekeeper.core.auth import passwords
from gatekeeper.core.auth.mfa import second_factor
from gatekeeper.core.directory import groups, users
from gatekeeper.core.errors import Invalid, Taken
from gatekeeper.core.text import names
from gatekeeper.stores.records import SecondFactor, User
from tests.core.transfer.test_django_import import bring_over
from tests.handlers.pages.test_account import enrol
from tests.handlers.pages.visitor import Visitor, signed_in
from tests.support.django_dumps import DjangoDump
from tests.support.gateways import PASSWORD, password_hash

NFC, NFD = (unicodedata.normalize(form, "zażółć gęślą jaźń") for form in ("NFC", "NFD"))
PUNYCODE = "post@xn--mller-kva.example"


def cheap_hash(password, variant=Type.ID):
    return PasswordHasher(time_cost=1, memory_cost=8, parallelism=1, type=variant).hash(password)


def store_as_it_is(world, name, **fields):
    """As an earlier release could have."""
    return world.change(lambda draft: draft.put(replace(world.user(name), **fields)))


async def status_of(world, username, password=PASSWORD):
    return (await world.anonymous.post("/api/login/", {"username": username, "password": password})).status


async def test_a_password_is_the_same_however_its_accents_are_encoded(world):
    mixed = NFC + NFD
    for stored_hash, typed in [
        (await world.gateway.passwords.hash_new(NFC), [NFD, NFC]),
        (await world.gateway.passwords.hash_new(NFD), [NFC, NFD]),
        (cheap_hash(NFD), [NFC, NFD]),
        (cheap_hash(mixed), [mixed, NFD + NFC]),
    ]:
        await store_as_it_is(world, "viewer", password_hash=stored_hash)
        assert [await status_of(world, "viewer", password) for password in typed] == [200, 200]
    assert await status_of(world, "viewer", "zazolc gesla jazn" * 2) == 401
    with pytest.raises(Invalid, match="at least"):
        world.gateway.passwords.require_strong("e\u0301" * 5)


@pytest.mark.parametrize("variant", [Type.ID, Type.I])
async def test_djangos_argon2_hash_is_applied_verified_and_replaced(start, variant):
    running = await start()
    await running.apply(users=[{"username": "old", "password_hash": "argon2" + cheap_hash(PASSWORD, variant)}])
    assert [await status_of(running, "old", password) for password in ("wrong", PASSWORD)] == [401, 200]
    assert running.user("old").password_hash.startswith("$argon2id$v=19$m=19456")


async def test_a_django_dump_keeps_its_argon2_hashes_and_its_untidy_names_sign_in(start):
    running, dump = await start(), DjangoDump("http://calendar.invalid/")
    dump.user("Jose\u0301\u200b", "vines", email="", password="argon2" + cheap_hash(NFD))
    await bring_over(running, dump)
    assert [await status_of(running, name, NFC) for name in ("José", "Jose\u0301\u200b")] == [200, 200]


def test_no_part_of_a_hash_crashes_the_check_or_passes_it():
    for whole in ("argon2" + cheap_hash("x"), cheap_hash("x"), "pbkdf2_sha256$1000$salt$" + "A" * 43 + "="):
        assert passwords.is_hash(whole)
        verdicts = [passwords.is_hash(whole[:end]) for end in range(len(whole))]
        assert not any(verdicts[: whole.rindex("$") + 2])


@pytest.mark.parametrize(
    ("typed", "stored"),
    [
        ("\ufeffma\u00adria\u200b\u200e", "maria"),
        ("ma\u200dria\ufe0f\U000e0041", "maria"),
        ("Anna\u00a0 Maria\u3000", "Anna Maria"),
        ("Jose\u200b\u0301", "José"),
        ("\u3164", ""),
        ("علی\u200cرضا", "علی\u200cرضا"),
        ("👩\u200d🌾", "👩\u200d🌾"),
    ],
)
def test_a_name_loses_what_cannot_be_seen_and_keeps_what_shapes_it(typed, stored):
    assert names.tidy(typed) == stored


@given(st.lists(st.sampled_from([*"a@.ü\u0301\u200b\u200d\u00a0 \u0644\ud800", "xn--"])).map("".join))
def test_a_tidy_name_stays_as_it_is_and_is_found_by_what_was_typed(text):
    tidied = names.tidy(text)
    assert names.tidy(tidied) == tidied
    assert tidied in (text, *names.other_spellings(text))


async def test_a_name_that_looks_like_a_taken_one_is_taken(world):
    olives = world.tenant_id("olives")
    await world.change(users.create, {"username": "Anna Maria", "email": "post@müller.example"})
    for create, fields in [
        (users.create, {"username": "viewer\u200b"}),
        (users.create, {"username": "Anna  Maria"}),
        (users.create, {"username": "other", "email": PUNYCODE}),
        (groups.create, {"name": "cr\u00adew", "tenant_id": olives}),
    ]:
        with pytest.raises(Taken):
            await world.change(create, fields)
    for fields in ({"username": "\u200b"}, {"username": "a\u202eb"}, {"username": "a", "email": "<a@example.org>,"}):
        with pytest.raises(Invalid):
            await world.change(users.create, fields)


async def test_any_spelling_signs_in_and_counts_towards_one_throttle(make_world):
    world = await make_world(login={"throttle_attempts": 2})
    await store_as_it_is(world, "viewer", email=PUNYCODE)
    assert [await status_of(world, name) for name in ("Post@MÜLLER.example", "\ufeffviewer\u200b")] == [200, 200]
    for box in ("post", "unknown"):
        spellings = (f"{box}@müller.example", f"{box}@xn--mller-kva.example", f"{box}\u200b@müller.example")
        assert [await status_of(world, name, "wrong") for name in spellings] == [401, 401, 429]


async def test_a_name_that_was_stored_untidy_still_signs_in_and_can_be_saved(world):
    twin = User(id="twin", username="viewer\u200b", email="a,b@example.org", password_hash=password_hash())
    await world.change(lambda draft: draft.put(twin))
    admin, visitor, url = await signed_in(world, "admin"), Visitor(world), "/admin/users/twin/"
    await admin.post(url, **(await admin.get(url)).form("Save") | {"last_name": "Nowak"})
    assert world.view.users["twin"] == replace(twin, last_name="Nowak")
    await visitor.log_in(twin.username)
    assert "Nowak" in (await visitor.get("/account/")).text


async def test_searches_ignore_accents_and_know_first_and_last_names(world):
    await world.change(users.update, world.user("viewer").id, {"first_name": "Γιώργος", "last_name": "Łącki-Weiß"})
    await signed_in(world, "viewer")
    admin = await signed_in(world, "olives_admin")
    for search in ("lacki", "ΓΙΩΡΓΟΣ weiss", "Ła\u0328cki\u200b", "viéwer lacki"):
        for section in ("users", "grants", "sessions"):
            assert len((await admin.get(f"/admin/{section}/?q={quote(search)}")).offered("ids")) == 1, (section, search)
        assert len((await admin.get(f"/admin/grants/new/?find_who={quote(search)}")).offered("who")) == 1


async def test_a_pasted_recovery_code_works_whatever_is_between_its_letters(world):
    _, codes = await enrol(await signed_in(world, "viewer"))
    pasted = "\u200e" + codes[0].upper().replace("-", "\u2011")
    assert (await Visitor(world).log_in("viewer", otp=pasted)).location == "/account/"


def test_a_username_cannot_break_the_label_in_an_authenticator_app():
    uri = second_factor.provisioning_uri(SecondFactor(id="", secret="A" * 32), User(id="", username="a:b/c?", email=""))
    assert unquote(urlsplit(uri).path) == "/GateKeeper:a_b_c?"
