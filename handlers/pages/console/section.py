"""What the console must know of one kind of object in order to list, create, edit and delete it."""

from collections.abc import Callable, Sequence
from itertools import islice
from typing import Any, ClassVar, Generic, Literal

from msgspec import Struct

from gatekeeper.core.directory import listing, scopes
from gatekeeper.core.memory.draft import Draft
from gatekeeper.core.memory.entries import describe
from gatekeeper.core.memory.tables import R, Table
from gatekeeper.handlers.pages.base import PageHandler
from gatekeeper.handlers.pages.edits import Changed
from gatekeeper.handlers.pages.widgets import Cell, Field, Options
from gatekeeper.stores.records import Record

PLACES_OFFERED = 5


class Step(Struct, frozen=True):
    """Something that can be done to one object, or to several at once."""

    name: Literal["enable", "disable", "delete"]
    verb: str
    done: str  # as in "Disabled 2 users."
    edit: Callable[[Draft, str], object]
    notes: Sequence[str] = ()  # what it brings about, besides deletions


def switches(update: Callable[[Draft, str, Any], object], note: str) -> tuple[Step, Step]:
    return (
        Step("enable", "Enable", "Enabled", lambda draft, i: update(draft, i, {"active": True})),
        Step("disable", "Disable", "Disabled", lambda draft, i: update(draft, i, {"active": False}), [note]),
    )


def deletion(delete: Callable[[Draft, str], object], *notes: str) -> Step:
    return Step("delete", "Delete", "Deleted", delete, notes)


class Section(Generic[R]):
    """One instance serves one request."""

    name: ClassVar[str]  # in URLs, and as the list's title
    record_type: ClassVar[type[Record]]
    about: ClassVar[str]  # one sentence under the title
    when_empty: ClassVar[str]
    headings: ClassVar[tuple[str, ...]]
    steps: ClassVar[tuple[Step, ...]]
    platform_only: ClassVar[bool] = False  # tenant admins may look, but not change
    by_tenant: ClassVar[bool] = True
    new_label: ClassVar[str] = ""  # of the button above the list; empty if objects are not made here
    new_path: ClassVar[str] = ""  # where that button leads, if not to new/
    tabs: ClassVar[tuple[str, ...]] = ()  # the names of the sections that share a place in the navigation
    lacks: ClassVar[Options] = ()  # what its list can be filtered by, as "without"
    exports: ClassVar[bool] = True
    pages: ClassVar[tuple[str, ...]] = ("new", "edit")
    template: ClassVar[str] = "console/object.html"

    def __init__(self, page: PageHandler) -> None:
        self.page = page
        self.view = page.view
        self.authority = page.authority
        self.noun = self.record_type.kind
        self.table: Table[R] = self.view.tables[self.noun]
        self.may_change = self.authority.platform or not self.platform_only

    def cells(self, record: R) -> list[Cell]:
        """One for each heading."""
        raise NotImplementedError

    def exported(self, record: R) -> list[object]:
        return [record.id, *(cell.text for cell in self.cells(record))]

    def export_headings(self) -> list[str]:
        return ["id", *(heading.lower().replace(" ", "_") for heading in self.headings)]

    def fields(self, record: R | None) -> list[Field]:
        """The form for a new object, or for this one."""
        raise NotImplementedError

    async def save(self, record: R | None) -> R:
        """From the form that was sent."""
        raise NotImplementedError

    def warning(self, record: R) -> str:
        """What to say before saving the form that was sent, if it does more than it seems to."""
        return ""

    def extras(self, record: R) -> dict[str, Any]:
        """More values for `template`."""
        return {}

    def filtered(self, found: list[R]) -> list[R]:
        """Those that the list's own filter lets through."""
        return found

    def places(self) -> list[tuple[str, str]]:
        """Farms and parcels to offer above the list, each as its name and its id."""
        return []

    def after_step(self) -> str:
        """The page that asked for a step, if it is neither the list nor the object's own."""
        return ""

    def steps_for(self, record: R) -> list[Step]:
        """Those that its own page offers."""
        pointless = "enable" if getattr(record, "active", True) else "disable"
        return [step for step in self.steps if step.name != pointless]

    def title(self, record: R) -> str:
        return getattr(record, "name", "") or describe(self.view, record)

    # For subclasses

    def link(self, record: R) -> str:
        return f"/admin/{self.name}/{record.id}/"

    def tenant_cell(self, tenant_id: str | None) -> Cell:
        tenant = self.view.tenants.get(tenant_id)
        return Cell(tenant.code if tenant else "")

    def tenant_field(self, value: str | None, optional: bool = False) -> list[Field]:
        """Nothing for a tenant admin, who has no choice."""
        if not self.authority.platform:
            return []
        options = tenant_options(self.page)
        if value is None:  # a new object: the tenant that the list was narrowed to, or the only one
            value = options[0][0] if len(options) == 1 else self.page.asked("tenant")
        hint = "A user with no tenant can be granted farms only as a guest." if optional else ""
        choices = [("", "No tenant" if optional else "Choose…"), *options]
        return [Field("tenant_id", "Tenant", "select", value, hint, choices, required=not optional)]

    def texts(self, *names: str) -> Any:
        return {name: self.page.sent(name) for name in names}

    def flags(self, *names: str) -> Any:
        return {name: bool(self.page.sent(name)) for name in names}

    async def store(self, create: Callable[..., R], update: Callable[..., R], record: R | None, fields: Any) -> R:
        """A tenant that the form names always goes to `core`, which is what refuses someone else's."""
        if self.by_tenant and (tenant_id := self.page.sent("tenant_id")):
            fields = fields | {"tenant_id": tenant_id}
        if record:
            return await self.store_edit(update, record, fields)
        return await self.page.gateway.state.change(self.page.actor, create, fields)

    async def store_edit(self, update: Callable[..., R], record: R, fields: Any) -> R:
        """`fields` holds values of `record` too, so it is good only while the record is still the same."""

        def edit(draft: Draft) -> R:
            if draft.tables[record.kind].get(record.id) not in (record, None):
                raise Changed
            return update(draft, record.id, fields)

        return await self.page.gateway.state.change(self.page.actor, edit)


def tenant_options(page: PageHandler) -> Options:
    tenants = listing.search(page.authority, page.view.tenants)
    return [(tenant.id, f"{tenant.name} ({tenant.code})") for tenant in tenants]


def places_searched(page: PageHandler) -> list[tuple[str, str]]:
    """The first that fit the search, each as its name and its id."""
    found = islice(scopes.search(page.authority, page.asked("q"), page.asked("tenant") or None), PLACES_OFFERED)
    return [(scopes.full_name(page.view, place), place.id) for place in found]


def chosen_tenant_id(page: PageHandler) -> str | None:
    """The tenant that a list is narrowed to."""
    wanted = page.asked("tenant")
    return page.authority.find(page.view.tenants, wanted).id if wanted else None
