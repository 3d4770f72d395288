"""The pages that every section has: its list, its export, its forms and its steps."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, ClassVar

from gatekeeper.core.audit.entries import describe
from gatekeeper.core.directory import listing
from gatekeeper.core.errors import Invalid
from gatekeeper.core.memory.draft import Draft
from gatekeeper.handlers.base import Access
from gatekeeper.handlers.pages.base import FormPage, PageHandler
from gatekeeper.handlers.pages.console.section import Section, chosen_tenant_id, tenant_options
from gatekeeper.handlers.pages.widgets import Row, counted, page_of


class SectionPage(PageHandler):
    access = Access.ADMIN
    section_type: ClassVar[type[Section[Any]]]

    @cached_property
    def section(self) -> Section[Any]:
        return self.section_type(self)

    def found(self) -> list[Any]:
        return listing.search(self.authority, self.section.table, self.asked("q"), chosen_tenant_id(self))


class ListPage(SectionPage, FormPage):
    async def show(self, *path: str) -> None:
        section, page = self.section, page_of(self.found(), self.asked("page"))
        # A tenant admin has one tenant, so its column would say nothing.
        kept = [self.authority.platform or heading != "Tenant" for heading in section.headings]
        self.render(
            "console/list.html",
            section=section,
            page=page,
            headings=[heading for heading, keep in zip(section.headings, kept, strict=True) if keep],
            rows=[
                Row(r.id, [cell for cell, keep in zip(section.cells(r), kept, strict=True) if keep]) for r in page.items
            ],
            tenants=tenant_options(self) if self.authority.platform and section.by_tenant else [],
        )

    async def submit(self, *path: str) -> None:
        """One of the section's steps, on the ticked objects: on all of them, or on none."""
        section, step = self.section, self.section.steps.get(self.sent("step"))
        chosen = [self.authority.find(section.table, record_id) for record_id in dict.fromkeys(self.sent_all("ids"))]
        if step is None or not chosen:
            raise Invalid(f"Tick one or more {section.noun}s first.")

        def edit(draft: Draft) -> None:
            for record in chosen:
                step.edit(draft, record.id)

        named = len(chosen) == 1 and "edit" in section.pages
        what = f"the {section.noun} “{describe(self.view, chosen[0])}”" if named else counted(len(chosen), section.noun)
        back = section.link(chosen[0]) if named and self.sent("stay") else f"/admin/{section.name}/"
        if not step.asks_first:
            await self.gateway.state.change(self.actor, edit)
        elif not await self.confirmed(
            edit, f"{step.verb} {what}?", step.verb, back, about=self.sent_all("ids"), notes=step.notes
        ):
            return
        still_there = section.table.get(chosen[0].id) is not None
        self.go(back if still_there else f"/admin/{section.name}/", f"{step.done.capitalize()} {what}.")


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
        self.show_form(
            section.new_label, section.fields(None), f"Create {section.noun}", f"/admin/{section.name}/", section.about
        )

    async def submit(self, *path: str) -> None:
        record = await self.section.save(None)
        self.go(self.section.link(record), f"Created the {self.section.noun} “{describe(self.view, record)}”.")


class EditPage(SectionPage, FormPage):
    async def show(self, *path: str) -> None:
        section = self.section
        record = self.authority.find(section.table, path[0])
        self.render(
            section.template,
            section=section,
            record=record,
            title=getattr(record, "name", "") or describe(self.view, record),
            facts=list(zip(section.headings, section.cells(record), strict=True))[1:],
            fields=section.fields(record) if section.may_change else [],
            **section.extras(record),
        )

    async def submit(self, *path: str) -> None:
        record = await self.section.save(self.authority.find(self.section.table, path[0]))
        self.go(self.section.link(record), "Saved.")


def handlers_for(section: type[Section[Any]]) -> Iterator[tuple[str, type[PageHandler]]]:
    """Each with its path below /admin/SECTION/."""
    pages: dict[str, type[SectionPage]] = {"": ListPage, "export.csv": Export}
    if "new" in section.pages:
        pages["new/"] = NewPage
    if "edit" in section.pages:
        pages["{id}/"] = EditPage
    for below, page in pages.items():
        access = Access.PLATFORM_ADMIN if page is NewPage and section.platform_only else Access.ADMIN
        yield (below, type(f"{section.__name__}{page.__name__}", (page,), {"section_type": section, "access": access}))
