"""A user's own API keys."""

from msgspec import Struct, convert

from gatekeeper.core.auth import api_keys, sessions
from gatekeeper.core.errors import Forbidden
from gatekeeper.core.memory.draft import Draft
from gatekeeper.handlers.api.base import ApiHandler, operation
from gatekeeper.handlers.base import Access
from gatekeeper.stores.records import ACTIONS, Action, ApiKey, User


class KeyRequest(Struct):
    name: str
    current_password: str  # a token is not enough: every service that the user calls is handed one
    days: float | None = None
    services: list[str] | None = None  # codes
    actions: tuple[Action, ...] = ACTIONS


class KeyListing(Struct):
    id: str
    name: str
    service_ids: tuple[str, ...] | None
    actions: tuple[Action, ...]
    created_at: float
    expires_at: float | None


class NewKey(KeyListing):
    key: str = ""


class OwnKeysHandler(ApiHandler):
    access = Access.USER

    def owner(self) -> User:
        caller = self.caller()
        if caller.key:  # it could outlive its own expiry, and shed its limits
            raise Forbidden("An API key cannot manage keys. Sign in with a password.", code="key_limit")
        return caller.user


class KeysHandler(OwnKeysHandler):
    @operation(answer=list[KeyListing])
    def get(self) -> None:
        """The caller's API keys, without their secrets."""
        keys = self.gateway.state.view.api_keys.where(user_id=self.owner().id)
        self.reply(convert(keys, list[KeyListing], from_attributes=True))

    @operation(body=KeyRequest, answer=NewKey, statuses=(201,))
    async def post(self) -> None:
        """Make an API key. This answer is the only place where it is shown."""
        owner, request = self.owner(), self.parse(KeyRequest)
        session = self.gateway.state.view.sessions[self.claims.rjti]

        def create(draft: Draft, user: User) -> tuple[ApiKey, str]:
            sessions.require_live(draft, session)
            service_ids = None
            if request.services is not None:
                service_ids = [known.id if (known := draft.services.named("code", c)) else c for c in request.services]
            return api_keys.create(draft, user.id, request.name, request.days, service_ids, request.actions)

        key, text = await self.gateway.sign_in.confirm(self.actor, owner, request.current_password, create)
        answer = convert(key, NewKey, from_attributes=True)
        answer.key = text
        self.reply(answer, 201)


class KeyHandler(OwnKeysHandler):
    @operation(statuses=(204,))
    async def delete(self, key_id: str) -> None:
        """Revoke an API key: one's own or, for an admin, a user's."""
        self.owner()
        await self.gateway.state.change(self.actor, api_keys.revoke, key_id)
        self.reply(None, 204)
