"""Routes by hand, for a service that does not register its own."""

from gatekeeper.core.registry import routes
from gatekeeper.core.registry.router import METHODS
from gatekeeper.handlers.base import Access
from gatekeeper.handlers.pages.base import PageHandler
from gatekeeper.handlers.pages.forms import FormPage, Question, confirmed
from gatekeeper.handlers.pages.widgets import Field


class NewRoutePage(FormPage):
    access = Access.PLATFORM_ADMIN

    async def show(self, *path: str) -> None:
        service = self.authority.find(self.view.services, path[0])
        base_url = next((route.base_url for route in self.view.routes.where(service_id=service.id)), "")
        address_hint = "As the gateway reaches it, such as http://files:8000/."
        endpoint_hint = "Such as api/reports/{id}/. A {name} covers one segment, and a final * all below."
        fields = [
            Field("base_url", "Address", value=base_url, hint=address_hint, required=True),
            Field("endpoint", "Endpoint", hint=endpoint_hint, required=True),
            Field("methods", "Methods", "checks", ["GET"], options=[(method, method) for method in METHODS]),
        ]
        self.show_form(f"Add a route to {service.name}", fields, "Add route", f"/admin/services/{service.id}/")

    async def submit(self, *path: str) -> None:
        service = self.authority.find(self.view.services, path[0])
        methods = tuple(self.sent_all("methods"))
        registration = routes.Registration(self.sent("base_url"), service.proxy_name, self.sent("endpoint"), methods)
        route, is_new = await self.gateway.registry.register(self.actor, registration, self.own_places)
        self.go(f"/admin/services/{service.id}/", f"{'Added' if is_new else 'Updated'} {route.endpoint}")


class DeleteRoute(PageHandler):
    access = Access.PLATFORM_ADMIN

    async def post(self, route_id: str) -> None:
        route = self.authority.find(self.view.routes, route_id)
        back = f"/admin/services/{route.service_id}/"
        notes = ["Requests for it get 404, until the service registers it again."]
        question = Question(f"Delete the route {route.endpoint}?", "Delete", back, notes, about=[route.id])
        if await confirmed(self, question, routes.delete, route.id):
            self.go(back, "The route is deleted.")
