"""Port 80 of a gateway that has https.domain."""

from gatekeeper.core.errors import NotFound, Refusal
from gatekeeper.core.https import certificates
from gatekeeper.handlers import refusals
from gatekeeper.handlers.api.base import ApiHandler
from gatekeeper.handlers.base import Access

CHALLENGES = "/.well-known/acme-challenge/"


class HttpPortHandler(ApiHandler):
    """Answer the authority's challenge, and send every other request to https."""

    access = Access.ANYONE

    async def prepare(self) -> None:
        request = self.request
        if request.path.startswith(CHALLENGES):
            token, request.path = request.path.removeprefix(CHALLENGES), CHALLENGES  # the path goes into the log
            await self._answer(token)
        elif refusals.VALIDATE_TOKEN in request.path:  # a service would take a redirect to mean "valid"
            raise Refusal(f"Call {self.public_url}, or https.internal_address.", code="https_required")
        else:
            path = self.application.local_path(f"/{request.path}")
            self.redirect(f"{self.public_url}{path}{request.query and '?'}{request.query}", status=308)

    async def _answer(self, token: str) -> None:
        state = self.gateway.state
        await state.catch_up_unless_away()  # another gateway may have stored it a moment ago
        answer = certificates.answer_to(state.view, token)
        if answer is None:
            raise NotFound("There is no such challenge.")
        self.answer_headers.update({"Content-Type": "text/plain", "Cache-Control": "no-store"})
        self.finish(answer)
