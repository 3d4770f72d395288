"""The pages that every section has: its list, its export, its forms and its steps."""

from collections.abc import Iterator
from functools import cached_property
from itertools import compress
from typing import Any, ClassVar

from gatekeeper.core.directory import listing
from gatekeeper.core.errors import Invalid
from gatekeeper.core.memory.draft import Draft
from gatekeeper.handlers.base import Access
from gatekeeper.handlers.pages import edits
from gatekeeper.handlers.pages.base import PageHandler
from gatekeeper.handlers.pages.console.section import Section, chosen_tenant_id, tenant_options
from gatekeeper.handlers.pages.forms import FormPage, Question, ask, confirmed
from gatekeeper.handlers.pages.widgets import Row, counted, page_of


class SectionPage(PageHandler):
    access = Access.ADMIN
    section_type: ClassVar[type[Section[Any]]]

    @cached_property
    def section(self) -> Section[Any]:
        return self.section_type(self)

    def found(self) -> list[Any]:
        tenant_id = chosen_tenant_id(self) if self.section.by_tenant else None
        return self.section.filtered(listing.search(self.authority, self.section.table, self.asked("q"), tenant_id))


class ListPage(SectionPage, FormPage):
    async def show(self, *path: str) -> None:
        section, page = self.section, page_of(self.found(), self.asked("page"))
        # A tenant admin has one tenant, so its column would say nothing.
        kept = [self.authority.platform or heading != "Tenant" for heading in section.headings]
        self.render(
            "console/list.html",
            section=section,
            page=page,
            headings=list(compress(section.headings, kept)),
            rows=[Row(record.id, list(compress(section.cells(record), kept))) for record in page.items],
            tenants=tenant_options(self) if self.authority.platform and section.by_tenant else [],
        )

    async def submit(self, *path: str) -> None:
        """One of the section's steps, on the ticked objects: on all of them, or on none."""
        section, ids = self.section, dict.fromkeys(self.sent_all("ids"))
        step = next((step for step in section.steps if step.name == self.sent("step")), None)
        chosen = [self.authority.find(section.table, record_id) for record_id in ids]
        if step is None or not chosen:
            raise Invalid(f"Tick one or more {section.noun}s first.")

        def edit(draft: Draft) -> None:
            for record_id in ids:
                step.edit(draft, record_id)

        named = len(chosen) == 1 and "edit" in section.pages
        what = f"the {section.noun} “{section.title(chosen[0])}”" if named else counted(len(chosen), section.noun)
        back = section.link(chosen[0]) if named and self.sent("stay") else self.with_query()
        back = section.after_step() or back
        if step.name == "enable":
            await self.gateway.state.change(self.actor, edit)
        elif not await confirmed(self, Question(f"{step.verb} {what}?", step.verb, back, step.notes, ids), edit):
            return
        self.go(section.after_step() or (self.with_query() if step.name == "delete" else back), f"{step.done} {what}.")


class Export(SectionPage):
    async def get(self) -> None:
        section = self.section
        self.begin_csv(section.name, section.export_headings())
        # Between two slices a record may be deleted, with what its row would name.
        await self.write_rows(
            self.found(), lambda record: section.exported(record) if section.table.get(record.id) else None
        )


class NewPage(SectionPage, FormPage):
    async def show(self, *path: str) -> None:
        section = self.section
        fields, back = section.fields(None), f"/admin/{section.name}/"
        self.show_form(section.new_label, fields, f"Create {section.noun}", back, section.about)

    async def submit(self, *path: str) -> None:
        record = await self.section.save(None)
        self.go(self.section.link(record), f"Created the {self.section.noun} “{self.section.title(record)}”.")


class EditPage(SectionPage, FormPage):
    async def show(self, *path: str) -> None:
        section = self.section
        record = self.authority.find(section.table, path[0])
        fields = section.fields(record) if section.may_change else []
        self.render(
            section.template,
            section=section,
            record=record,
            title=section.title(record),
            facts=list(zip(section.headings, section.cells(record), strict=True))[1:],
            fields=fields,
            hidden={edits.BEGAN_WITH: edits.began_with(self, fields)},
            **section.extras(record),
        )

    async def submit(self, *path: str) -> None:
        section = self.section
        record = self.authority.find(section.table, path[0])
        if section.may_change:
            edits.bring_up_to_date(self, section.fields(record))
        if section.may_change and not self.sent("confirmed") and (warning := section.warning(record)):
            ask(self, Question(f"Change “{section.title(record)}”?", "Save", section.link(record), [warning]))
        else:
            self.go(section.link(await section.save(record)), "Saved.")


def handlers_for(section: type[Section[Any]]) -> Iterator[tuple[str, type[PageHandler]]]:
    """Each with its path below /admin/SECTION/."""
    pages: dict[str, type[SectionPage]] = {"": ListPage}
    if section.exports:
        pages["export.csv"] = Export
    if "new" in section.pages:
        pages["new/"] = NewPage
    if "edit" in section.pages:
        pages["{id}/"] = EditPage
    for below, page in pages.items():
        access = Access.PLATFORM_ADMIN if page is NewPage and section.platform_only else Access.ADMIN
        yield (below, type(f"{section.__name__}{page.__name__}", (page,), {"section_type": section, "access": access}))
