"""Why may this user make this request, or why not?"""

from gatekeeper.core.errors import NotFound
from gatekeeper.core.explain import Explanation, explain
from gatekeeper.core.registry.router import METHODS
from gatekeeper.handlers.base import Access
from gatekeeper.handlers.pages.forms import FormPage
from gatekeeper.handlers.pages.widgets import Field

EXAMPLE_PATH = "/api/proxy/farmcalendar/api/v1/Farm/"


class ExplainPage(FormPage):
    access = Access.ADMIN
    explanation: Explanation | None = None

    async def show(self, *path: str) -> None:
        fields = [
            Field("user", "User", value=self.asked("user"), hint="A username or an email.", required=True),
            Field("method", "Method", "select", "GET", options=[(method, method) for method in METHODS]),
            Field("path", "Path", value=EXAMPLE_PATH, hint="A whole URL will do too.", required=True),
            Field("body", "Body", "lines", hint="For a write, as JSON. It is checked, and never sent."),
        ]
        self.render("console/explain.html", fields=fields, explanation=self.explanation)

    async def submit(self, *path: str) -> None:
        user = self.view.users.named(self.sent("user").strip())
        if user is None:
            raise NotFound("No such user.", fields={"user": "No such user."})
        request = (self.sent("method"), self.sent("path"), self.sent("body").strip().encode())
        self.explanation = await explain(self.gateway, self.actor, user.id, *request)
        await self.show()
