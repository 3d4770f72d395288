"""Why may this person do this on a farm, a parcel or a record, or make this request? Or why not?"""

from contextlib import suppress

from gatekeeper.core.directory import scopes
from gatekeeper.core.errors import Invalid, NotFound
from gatekeeper.core.explain import Explanation, explain, explain_place, explain_record
from gatekeeper.core.places import placeable
from gatekeeper.core.places.placeable import Item
from gatekeeper.core.registry.router import METHODS
from gatekeeper.handlers.base import Access
from gatekeeper.handlers.pages.forms import FormPage
from gatekeeper.handlers.pages.widgets import ACTION_OPTIONS, Field
from gatekeeper.stores.records import User

EXAMPLE_PATH = "/api/proxy/farmcalendar/api/v1/Farm/"


class ExplainPage(FormPage):
    access = Access.ADMIN
    explanation: Explanation | None = None
    item: Item | None = None

    async def get(self, *path: str) -> None:
        """A question about a place is in the URL, so that the audit trail can link to it."""
        try:
            action = self.asked("action") or "view"
            if self.asked("record"):
                self.item = item = placeable.managed(self.gateway, self.authority, self.asked("record"))
                if self.asked("person"):
                    self.explanation = explain_record(self.gateway, self.authority, self._user("person"), action, item)
            elif self.asked("person") and self.asked("where"):
                user, place = self._user("person"), scopes.named(self.authority, self.asked("where"), "where")
                self.explanation = explain_place(self.authority, user, action, place)
        except (Invalid, NotFound) as refusal:
            self.rejection = refusal
            self.set_status(refusal.status)
        await self.show()

    def _user(self, field: str) -> User:
        user = self.view.users.named(self.sent(field).strip())
        if user is None or not self.authority.knows(user):
            raise NotFound("No such user.", fields={field: "No such user."})
        return user

    def _place_in_words(self) -> str:
        """A link gives the scope. Show the name instead, unless that would be ambiguous."""
        place = scopes.place_at(self.view, self.asked("where"))
        if place is not None and self.authority.covers(place):
            with suppress(Invalid, NotFound):
                return scopes.full_name(self.view, scopes.named(self.authority, scopes.full_name(self.view, place), ""))
        return self.asked("where")

    async def show(self, *path: str) -> None:
        person = self.asked("person") or self.asked("user")
        simple = [
            Field("person", "Person", value=person, hint="A username or an email.", required=True),
            Field("action", "Action", "select", self.asked("action") or "view", options=ACTION_OPTIONS),
        ]
        if self.item is None:
            simple.append(Field("where", "Farm or parcel", value=self._place_in_words(), required=True))
        fields = [
            Field("user", "User", value=person, hint="A username or an email.", required=True),
            Field("method", "Method", "select", self.asked("method") or "GET", options=[(one, one) for one in METHODS]),
            Field(
                "path", "Path", value=self.asked("path") or EXAMPLE_PATH, hint="A whole URL will do too.", required=True
            ),
            Field("body", "Body", "lines", hint="For a write, as JSON. It is checked, and never sent."),
            Field("place", "Place", hint="The farm or parcel that a create asks for."),
        ]
        self.render("console/explain.html", simple=simple, fields=fields, explanation=self.explanation)

    async def submit(self, *path: str) -> None:
        user = self._user("user")
        request = (
            self.sent("method"),
            self.sent("path"),
            self.sent("body").strip().encode(),
            self.sent("place").strip(),
        )
        self.explanation = await explain(self.gateway, self.actor, user.id, *request)
        await self.show()
