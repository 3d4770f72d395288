"""What ends an application's tokens, and what must not bring them back."""

from gatekeeper.core.auth.oidc_server import id_tokens
from gatekeeper.core.directory import services, users
from gatekeeper.core.operations import lost_device
from gatekeeper.core.transfer import backup
from tests.handlers.pages.probing import NEW_PASSWORD
from tests.handlers.pages.visitor import signed_in
from tests.oidc.client import VERIFIER, Application, error_of, s256, secret_of
from tests.oidc.test_protocol import INVALID_GRANT, INVALID_TOKEN
from tests.support.gateways import PASSWORD

INVALID_CLIENT = (401, "invalid_client")


async def test_tokens_end_with_the_session_and_their_records_do_not_pile_up(wiki):
    running, user = wiki.running, wiki.running.user("ada")
    passwords = {"current_password": PASSWORD, "new_password": NEW_PASSWORD, "again": NEW_PASSWORD}
    for end in (
        lambda ada: ada.get("/logout/"),
        lambda _: running.change(lost_device.lock_out, user.id),
        lambda _: running.change(users.set_password, user.id, user.password_hash),
        lambda ada: ada.post("/account/password/", **passwords),
    ):
        ada = await signed_in(running, "ada")
        code, tokens, _ = (await wiki.ask(ada))["code"], await wiki.tokens(ada), await wiki.tokens(ada)
        assert len(running.view.authorizations) == 3  # none is left of the session before
        await end(ada)
        assert error_of(await wiki.userinfo(tokens)) == INVALID_TOKEN
        assert error_of(await wiki.refresh(tokens)) == error_of(await wiki.trade(code)) == INVALID_GRANT
    await running.change(users.delete, user.id)
    assert len(running.view.authorizations) == 0


async def test_a_restore_brings_back_no_replaced_secret_key_or_token(wiki, tmp_path):
    running, state, ada = wiki.running, wiki.running.gateway.state, await signed_in(wiki.running, "ada")
    spent, kept, code = await wiki.tokens(ada), await wiki.tokens(ada), (await wiki.ask(ada))["code"]
    ended = await wiki.tokens(elsewhere := await signed_in(running, "ada"))
    await backup.write(state.store, tmp_path / "saved")
    saved = backup.read(tmp_path / "saved")

    async def restore():
        contents = await backup.restore(state.store, saved, True)
        await state.catch_up()
        return " ".join(contents.to_review)

    _, kept, _ = await wiki.refresh(spent), (await wiki.refresh(kept)).json, await wiki.trade(code)
    renewed, app = [Application(running, one, await secret_of(running, one)) for one in ("WIKI", "APP")]
    await running.change(id_tokens.rotate, key := id_tokens.generate(), 0, True)
    await elsewhere.get("/logout/")
    assert "the backup's" not in await restore()
    assert error_of(await wiki.userinfo(ended)) == INVALID_TOKEN
    assert error_of(await wiki.refresh(kept)) == INVALID_CLIENT
    assert error_of(await renewed.refresh(spent)) == error_of(await renewed.trade(code)) == INVALID_GRANT
    assert (await renewed.refresh(kept)).status == 200
    assert [one["kid"] for one in (await wiki.http.get("/oidc/keys/")).json["keys"]] == [key.id]
    code = (await app.ask(ada, **s256(VERIFIER)))["code"]
    assert error_of(await app.trade(code, code_verifier=VERIFIER, client_secret=None)) == INVALID_CLIENT

    await running.change(services.delete, running.view.services.named("code", "WIKI").id)
    assert "Wiki has the backup's client secret" in await restore()  # and so is not left with none
    assert "id_token" in await wiki.tokens(ada)

    await running.change(lambda draft: [draft.delete(*table) for table in draft.tables.values()])  # as on a new disk
    said = await restore()
    assert "Wiki has the backup's client secret" in said and "keys rotate --id-tokens --revoke" in said
    assert "APP has no client secret" in said and len(running.view.authorizations) == 0
