"""Makes the secret of a service that is an OpenID Connect client."""

from gatekeeper.core.auth.oidc_server import clients
from gatekeeper.handlers.base import Access
from gatekeeper.handlers.pages.base import PageHandler
from gatekeeper.handlers.pages.forms import Question, ask


class ClientSecretPage(PageHandler):
    access = Access.PLATFORM_ADMIN

    async def post(self, service_id: str) -> None:
        service = self.authority.find(self.view.services, service_id)
        back = f"/admin/services/{service.id}/"
        if not (clients.is_public(self.view, service) or self.sent("confirmed")):
            notes = [f"Nobody can sign in to {service.name} until it has the new secret."]
            ask(self, Question(f"Replace the client secret of {service.name}?", "Replace", back, notes))
            return
        service, secret = await self.gateway.state.change(self.actor, clients.make_secret, service.id)
        intro = f"Paste it into {service.name}, with the client ID {service.code} and the issuer {self.public_url}."
        title = f"Client secret of {service.name}"
        self.render("secret.html", title=title, intro=intro, label="Client secret", secrets=[secret], back=back)
