"""Why may this person do this on a farm, a parcel or a record, or make this request? Or why not?"""

from contextlib import suppress
from urllib.parse import urlencode

from gatekeeper.core.directory import listing, scopes
from gatekeeper.core.errors import Invalid, NotFound
from gatekeeper.core.places import placeable
from gatekeeper.core.places.placeable import Item
from gatekeeper.core.proxy.explain import Explanation, explain, explain_place, explain_record, missing_grant
from gatekeeper.core.registry.router import METHODS
from gatekeeper.handlers.base import Access
from gatekeeper.handlers.pages.forms import FormPage
from gatekeeper.handlers.pages.widgets import ACTION_OPTIONS, Cell, Field
from gatekeeper.stores.records import User

EXAMPLE_PATH = "/api/proxy/farmcalendar/api/v1/Farm/"
NAMESAKES_SHOWN = 10

_PERSON_HINT = "A name, a username or an email."


class ExplainPage(FormPage):
    access = Access.ADMIN
    explanation: Explanation | None = None
    item: Item | None = None
    person: User | None = None
    namesakes: tuple[Cell, ...] = ()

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
        found = listing.people_named(self.authority, self.sent(field))
        if not found:
            raise NotFound("No such user.", fields={field: "No such user."})
        if len(found) > 1:
            self.namesakes = tuple(self._choice(user, field) for user in found[:NAMESAKES_SHOWN])
            raise Invalid.field(field, f"{len(found):,} people have that name. Choose one, or write more of it.")
        self.person = found[0]
        return self.person

    def _choice(self, user: User, field: str) -> Cell:
        """It leads to the same question about this user. A guest's own tenant is not the host's to know."""
        kept = ("action", "where", "record") if field == "person" else ("method", "path")
        question = {field: user.username} | {name: self.sent(name) for name in kept if self.sent(name)}
        tenant = self.view.tenants.get(user.tenant_id) if self.authority.platform else None
        marks = (user.username, user.email, tenant.name if tenant else "" if self.authority.covers(user) else "Guest")
        return Cell(
            user.full_name, f"/admin/explain/?{urlencode(question)}", " · ".join(dict.fromkeys(filter(None, marks)))
        )

    def _offer(self) -> Cell | None:
        """A link to the grant form, filled in with what is missing."""
        user, refused = self.person, self.explanation and self.explanation.refused
        missing = missing_grant(self.view, self.actor, user, *refused) if user and refused else None
        if user is None or missing is None:
            return None
        role, place = missing.role, scopes.place_at(self.view, missing.scope)
        form = {"tenant": role.tenant_id, "who": f"user:{user.id}", "role_id": role.id, "where": missing.scope}
        where = (
            scopes.full_name(self.view, place) if place else "the whole tenant" if missing.scope else "a farm or parcel"
        )
        query = urlencode({name: value for name, value in form.items() if value})
        return Cell(f"Grant {role.name} on {where}", f"/admin/grants/new/?{query}")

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
            Field("person", "Person", value=person, hint=_PERSON_HINT, required=True),
            Field("action", "Action", "select", self.asked("action") or "view", options=ACTION_OPTIONS),
        ]
        if self.item is None:
            simple.append(Field("where", "Farm or parcel", value=self._place_in_words(), required=True))
        fields = [
            Field("user", "User", value=person, hint=_PERSON_HINT, required=True),
            Field("method", "Method", "select", self.asked("method") or "GET", options=[(one, one) for one in METHODS]),
            Field(
                "path", "Path", value=self.asked("path") or EXAMPLE_PATH, hint="A whole URL will do too.", required=True
            ),
            Field("body", "Body", "lines", hint="For a write, as JSON. It is checked, and never sent."),
            Field("place", "Place", hint="The farm or parcel that a create asks for."),
        ]
        self.render(
            "console/explain.html",
            simple=simple,
            fields=fields,
            explanation=self.explanation,
            facts=self.explanation.facts_about(self.person) if self.explanation and self.person else [],
            offer=self._offer(),
        )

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
