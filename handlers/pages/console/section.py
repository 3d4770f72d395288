"""What the console must know of one kind of object in order to list, create, edit and delete it."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Generic

from msgspec import Struct

from gatekeeper.core.directory import listing
from gatekeeper.core.memory.draft import Draft
from gatekeeper.core.memory.tables import R, Table
from gatekeeper.handlers.pages.base import PageHandler
from gatekeeper.handlers.pages.widgets import Cell, Field, Options
from gatekeeper.stores.records import Record


class Step(Struct, frozen=True):
    """Something that can be done to one object, or to several at once."""

    verb: str
    done: str  # as in "2 users disabled."
    edit: Callable[[Draft, str], object]
    notes: Sequence[str] = ()  # what it brings about, besides deletions
    asks_first: bool = True


def switches(update: Callable[[Draft, str, Any], object], note: str) -> dict[str, Step]:
    return {
        "enable": Step("Enable", "enabled", lambda draft, i: update(draft, i, {"active": True}), asks_first=False),
        "disable": Step("Disable", "disabled", lambda draft, i: update(draft, i, {"active": False}), [note]),
    }


class Section(Generic[R]):
    """One instance serves one request."""

    name: ClassVar[str]  # in URLs, and as the list's title
    record_type: ClassVar[type[Record]]
    about: ClassVar[str]  # one sentence under the title
    when_empty: ClassVar[str]
    headings: ClassVar[tuple[str, ...]]
    steps: ClassVar[dict[str, Step]]
    platform_only: ClassVar[bool] = False  # tenant admins may look, but not change
    by_tenant: ClassVar[bool] = True
    new_label: ClassVar[str] = ""  # of the button above the list; empty if objects are not made here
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

    def extras(self, record: R) -> dict[str, Any]:
        """More values for `template`."""
        return {}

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
        only = options[0][0] if len(options) == 1 and value is None else ""
        choices = [("", "No tenant" if optional else "Choose…"), *options]
        return [
            Field(
                "tenant_id",
                "Tenant",
                "select",
                value or self.page.asked("tenant") or only,
                options=choices,
                required=not optional,
            )
        ]

    def texts(self, *names: str) -> Any:
        return {name: self.page.sent(name) for name in names}

    def flags(self, *names: str) -> Any:
        return {name: bool(self.page.sent(name)) for name in names}

    async def store(self, create: Callable[..., R], update: Callable[..., R], record: R | None, fields: Any) -> R:
        """A tenant that the form names always goes to `core`, which is what refuses someone else's."""
        change, actor = self.page.gateway.state.change, self.page.actor
        if self.by_tenant and (tenant_id := self.page.sent("tenant_id")):
            fields = fields | {"tenant_id": tenant_id}
        return await (change(actor, update, record.id, fields) if record else change(actor, create, fields))


def tenant_options(page: PageHandler) -> Options:
    return [
        (tenant.id, f"{tenant.name} ({tenant.code})") for tenant in listing.search(page.authority, page.view.tenants)
    ]


def chosen_tenant_id(page: PageHandler) -> str | None:
    """The tenant that a list is narrowed to."""
    wanted = page.asked("tenant")
    return page.authority.find(page.view.tenants, wanted).id if wanted else None
