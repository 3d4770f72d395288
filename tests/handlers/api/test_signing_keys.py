"""Asymmetric signing, the published keys, and rotation."""

import asyncio
import time
from types import SimpleNamespace

import jwt
import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import rsa

from gatekeeper.core.auth.jwt import key_pairs, keys
from gatekeeper.core.auth.secrets import digest
from gatekeeper.core.errors import Invalid
from tests.support import processes
from tests.support.gateways import SIGNING_KEY
from tests.support.http import Client
from tests.support.mongod import on_both_stores

JWKS = "/.well-known/jwks.json"


async def verified_by_a_service(running, token):
    published = jwt.PyJWKSet.from_dict((await running.anonymous.get(JWKS)).json)
    return jwt.decode(token, published[jwt.get_unverified_header(token)["kid"]])


def let_pass(monkeypatch, seconds):
    """For the choice of the key only."""
    monkeypatch.setattr(keys, "time", SimpleNamespace(time=lambda: time.time() + seconds))


def key_id(token):
    return jwt.get_unverified_header(token)["kid"]


def command(tmp_path, store_url, *arguments, **variables):
    return asyncio.to_thread(processes.run, tmp_path, "keys", *arguments, GATEKEEPER_STORE=store_url, **variables)


@pytest.mark.parametrize("algorithm", ["RS256", "ES256", "EdDSA"])
async def test_services_verify_with_the_public_key_and_cannot_forge(make_world, algorithm):
    world = await make_world(tokens={"algorithm": algorithm})
    viewer = await world.as_("viewer")
    claims = await verified_by_a_service(world, viewer.token)
    assert claims["username"] == "viewer" and len(viewer.token) < 1024
    assert (await viewer.get("Farm/")).status == 200
    [published] = (await world.anonymous.get(JWKS)).json["keys"]
    assert set(published) <= {"kty", "kid", "alg", "use", "n", "e", "crv", "x", "y"}
    assert (await Client(world.url, jwt.encode(claims, SIGNING_KEY)).get("/api/me/")).status == 401


async def test_a_shared_key_is_never_published(world):
    assert (await world.anonymous.get(JWKS)).json == {"keys": []}


@on_both_stores
@pytest.mark.parametrize("algorithm", ["HS256", "ES256"])
async def test_rotation_signs_nobody_out(start, store_url, tmp_path, monkeypatch, algorithm):
    running = await start(tokens={"algorithm": algorithm, "signing_key": ""})
    await running.apply(users=[{"username": "someone"}])
    old, old_key = await running.tokens("someone"), running.gateway.keys.for_services()
    assert (await command(tmp_path, store_url, "rotate", JWT_ALG=algorithm)).returncode == 0
    let_pass(monkeypatch, keys.NOTICE_SECONDS)

    new, new_key = await running.tokens("someone"), running.gateway.keys.for_services()
    assert new_key != old_key and new_key in (await command(tmp_path, store_url, "show", JWT_ALG=algorithm)).stdout
    refreshed = (await running.anonymous.post("/api/token/refresh/", {"refresh": old.refresh})).json["access"]
    for token, key in ((old.access, old_key), (new.access, new_key), (refreshed, new_key)):
        assert (await Client(running.url, token).get("/api/me/")).status == 200
        assert jwt.decode(token, key, [algorithm])["username"] == "someone"
        assert algorithm == "HS256" or await verified_by_a_service(running, token)


async def test_a_configured_key_is_not_rotated(store_url, tmp_path):
    refused = await command(tmp_path, store_url, "rotate", JWT_SIGNING_KEY=SIGNING_KEY)
    assert (refused.returncode, "JWT_SIGNING_KEY" in refused.stderr) == (1, True)


async def test_a_configured_private_key_must_fit_the_algorithm(start):
    pem = keys.generate("EdDSA").secret
    assert (await start(tokens={"algorithm": "EdDSA", "signing_key": pem})).gateway.keys.public_jwks()[0][
        "crv"
    ] == "Ed25519"
    for algorithm in ("RS256", "ES256"):
        with pytest.raises(Invalid, match=algorithm):
            await start(tokens={"algorithm": algorithm, "signing_key": pem})


async def test_a_generated_key_is_kept_and_a_short_one_gets_a_warning(start):
    first, second = [(await start(tokens={"signing_key": ""})).gateway.keys.for_services() for _ in range(2)]
    assert first == second and len(first) >= 64
    log = (await start(tokens={"signing_key": "tiny-key"})).log()
    assert "JWT_SIGNING_KEY is short" in log and "tiny-key" not in log


async def test_a_revoked_key_verifies_nothing_and_is_not_published(start, store_url, tmp_path):
    running = await start(tokens={"algorithm": "EdDSA", "signing_key": ""})
    await running.apply(users=[{"username": "someone"}])
    old = await running.client("someone")
    assert (await old.get("/api/me/")).status == 200
    await command(tmp_path, store_url, "rotate", "--revoke", JWT_ALG="EdDSA")
    [published] = (await running.anonymous.get(JWKS)).json["keys"]
    assert published["kid"] != jwt.get_unverified_header(old.token)["kid"]
    assert (await old.get("/api/me/")).status == 401
    assert key_id((await running.tokens("someone")).access) == published["kid"]


async def test_a_client_that_has_just_fetched_the_keys_refuses_no_token_after_a_rotation(start, monkeypatch):
    running = await start(tokens={"algorithm": "ES256", "signing_key": ""})
    await running.apply(users=[{"username": "someone"}])
    service = jwt.PyJWKClient(running.url + JWKS)

    async def signer_after(seconds):
        let_pass(monkeypatch, seconds)
        monkeypatch.setattr(jwt.jwks_client, "time", SimpleNamespace(monotonic=lambda: time.monotonic() + seconds))
        token = (await running.tokens("someone")).access
        assert jwt.decode(token, await asyncio.to_thread(service.get_signing_key_from_jwt, token))
        return key_id(token)

    old, second, third = await signer_after(0), keys.generate("ES256"), keys.generate("ES256")
    await running.change(keys.rotate, running.gateway.settings.tokens, second)
    assert await signer_after(0) == old
    let_pass(monkeypatch, 40)
    await running.change(keys.rotate, running.gateway.settings.tokens, third)
    assert [await signer_after(seconds) for seconds in (40, 61, 101)] == [old, second.id, third.id]


async def test_the_old_key_outlives_a_session_that_begins_before_the_new_one_signs(start, monkeypatch):
    running = await start(tokens={"algorithm": "EdDSA", "signing_key": ""})
    await running.apply(users=[{"username": "someone"}])
    await running.change(keys.rotate, running.gateway.settings.tokens, keys.generate("EdDSA"))
    refresh = (await running.tokens("someone")).refresh
    let_pass(monkeypatch, 30 * 86400)
    assert running.gateway.tokens.read(refresh)
    let_pass(monkeypatch, 31 * 86400)
    assert running.gateway.tokens.read(refresh) is None


def test_a_key_is_named_by_its_thumbprint():
    example = {"kty": "OKP", "crv": "Ed25519", "x": "11qYAYKxCrfVS_7TyWQHOg7hcvPapiMlrwIaaPcHURo"}  # RFC 8037, A.3
    assert key_pairs.thumbprint(jwt.PyJWK(example).key, "EdDSA") == "kPrK_qmxVWaYVA9wwBF6Iuo3vVzz7TxHCTwXBygrS4k"
    key = keys.generate("ES256")
    public = serialization.load_pem_private_key(key.secret.encode(), None).public_key()
    assert key.id == key_pairs.thumbprint(public, "ES256")


async def test_tokens_with_a_configured_keys_earlier_id_still_verify(start):
    key = keys.generate("ES256")
    running = await start(tokens={"algorithm": "ES256", "signing_key": key.secret})
    await running.apply(users=[{"username": "someone"}])
    token = (await running.tokens("someone")).access
    assert key_id(token) == key.id
    claims = await verified_by_a_service(running, token)
    earlier = jwt.encode(claims, key.secret, "ES256", {"kid": digest(key.secret)[:10]})
    assert await verified_by_a_service(running, earlier) == claims
    assert (await Client(running.url, earlier).get("/api/me/")).status == 200


async def test_a_short_rsa_key_gets_one_warning(start):
    encoding = (serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    pem = rsa.generate_private_key(65537, 1024).private_bytes(*encoding).decode()
    running = await start(tokens={"algorithm": "RS256", "signing_key": pem})
    assert running.log().count("has only 1024 bits") == 1


async def test_the_next_key_is_shown_before_it_signs(start, store_url, tmp_path):
    running, upcoming = await start(tokens={"algorithm": "EdDSA", "signing_key": ""}), keys.generate("EdDSA")
    await running.change(keys.rotate, running.gateway.settings.tokens, upcoming)
    current, following = (await command(tmp_path, store_url, "show", JWT_ALG="EdDSA")).stdout.split("The next one")
    assert running.gateway.keys.for_services() in current
    assert upcoming.id in following and running.gateway.keys.for_services(running.gateway.keys.upcoming) in following
