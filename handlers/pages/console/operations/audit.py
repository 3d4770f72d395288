"""The audit trail."""

import json
import re
from contextlib import suppress
from datetime import UTC, datetime, tzinfo
from typing import Any, get_args
from urllib.parse import urlencode

from msgspec.structs import replace
from tornado.iostream import StreamClosedError

from gatekeeper.core.directory import scopes
from gatekeeper.core.directory.authority import Authority
from gatekeeper.core.errors import Invalid
from gatekeeper.core.memory.entries import describe
from gatekeeper.core.text import expiry
from gatekeeper.handlers.base import Access
from gatekeeper.handlers.pages.base import PageHandler
from gatekeeper.handlers.pages.console.section import chosen_tenant_id, tenant_options
from gatekeeper.handlers.pages.widgets import PAGE_SIZE, Cell, Row, Tone, when
from gatekeeper.stores.interface import AuditQuery
from gatekeeper.stores.records import AuditEntry, Category

CATEGORIES = [("change", "Changes"), ("sign_in", "Sign-ins"), ("write", "Proxied writes"), ("refusal", "Refusals")]
_COLUMNS = ("category", "event", "actor", "target", "detail", "address", "request_id", "count")


class TrailPage(PageHandler):
    access = Access.ADMIN

    def query(self) -> AuditQuery:
        category: Any = self.asked("category") or None
        if category not in (None, *get_args(Category)):
            raise Invalid("There is no such category.")
        since, until = self._day("since"), self._day("until")
        return AuditQuery(
            tenant_id=chosen_tenant_id(self),
            category=category,
            text=self.asked("q")[:200] or None,
            since=since.timestamp() if since else None,
            until=expiry.end_of(until, self.zone) if until else None,
        )

    def _day(self, name: str) -> datetime | None:
        if not self.asked(name):
            return None
        try:
            day = datetime.strptime(self.asked(name), "%Y-%m-%d")
        except ValueError:
            raise Invalid("Write a date as 2026-04-22.") from None
        return day.replace(tzinfo=self.zone)


class AuditPage(TrailPage):
    async def get(self) -> None:
        query = replace(self.query(), before_id=self.asked("before") or None, limit=PAGE_SIZE + 1)
        found = await self.gateway.trail.read(self.actor, query)
        self.render(
            "console/audit.html",
            rows=[Row(entry.id, self._cells(entry)) for entry in found[:PAGE_SIZE]],
            older=found[PAGE_SIZE - 1].id if len(found) > PAGE_SIZE else None,
            categories=CATEGORIES,
            tenants=tenant_options(self) if self.authority.platform else [],
        )

    def _cells(self, entry: AuditEntry) -> list[Cell]:
        tone: Tone = "bad" if entry.category == "refusal" or entry.event.endswith("failed") else "plain"
        moment = datetime.fromtimestamp(entry.at, self.zone)
        return [
            Cell(f"{moment:%H:%M:%S}", note=f"{moment:%Y-%m-%d}"),
            Cell(_event_name(entry), tone=tone),
            Cell(entry.actor or "(unknown)", note="Guest" if entry.by_guest and not entry.address else entry.address),
            self._what(entry),
            self._why(entry),
        ]

    def _what(self, entry: AuditEntry) -> Cell:
        """Names the farms and parcels that the entry gives only by id, if they are this admin's now."""
        note = entry.detail or _difference(self.authority, entry, self.zone)
        record = entry.after or entry.before or {}
        ids = f"{entry.scope} {entry.target} {record.get('place') or record.get('farm_id')}"
        ours = dict.fromkeys(filter(self.authority.covers, scopes.places_in(self.view, ids)))
        said = f"{entry.target} {note}"
        unnamed = [place for place in ours if not re.search(rf"(?<![\w-]){re.escape(place.name)}(?![\w-])", said)]
        names = (f"On {place.kind} {scopes.full_name(self.view, place)}." for place in unnamed if place.name)
        return Cell(entry.target, note=" ".join((note, *names)).strip())

    def _why(self, entry: AuditEntry) -> Cell:
        """The trail has taken the scope out of an entry whose place this admin may not know."""
        place, user = scopes.place_at(self.view, entry.scope), self.view.users.get(entry.actor_id)
        method, _, path = entry.target.partition(" ")
        service = self.view.services.named("proxy", path.partition("/api/proxy/")[2].partition("/")[0])
        is_under_policy = entry.category == "refusal" and service is not None and service.policy
        if not (place or is_under_policy) or user is None or not self.authority.knows(user):
            return Cell("", note=entry.request_id)
        about_place = {"person": user.username, "action": entry.action, "where": entry.scope}
        question = urlencode(about_place if place else {"user": user.username, "method": method, "path": path})
        return Cell("Why?", f"/admin/explain/?{question}", entry.request_id)


def _moment(entry: AuditEntry) -> str:
    return datetime.fromtimestamp(entry.at, UTC).isoformat(timespec="seconds")


def _event_name(entry: AuditEntry) -> str:
    if entry.category == "refusal":
        return "Refused"  # its detail says why
    words = entry.event.replace("sign_in", "sign-in").replace(".", " ").replace("_", " ")
    return words.capitalize().replace("Api key", "API key")


def _difference(authority: Authority, entry: AuditEntry, zone: tzinfo) -> str:
    before, after = entry.before, entry.after
    if after and after.get("waiting_since") != (before or {}).get("waiting_since"):
        return "Waits to be confirmed" if after["waiting_since"] else "Confirmed"
    if before is None or after is None:
        end = after and after.get("expires_at")
        return f"Until {end}" if isinstance(end, str) else ""
    changes = []
    for field, new in after.items():
        if (old := before.get(field)) != new:
            if field.endswith(("_at", "_since")):
                old, new = (when(expiry.read(one), zone) if isinstance(one, str) else one for one in (old, new))
            label = field.partition("_id")[0].replace("_", " ")
            changes.append(f"{label}: {_in_words(authority, field, old)} → {_in_words(authority, field, new)}")
    return "; ".join(changes)


def _in_words(authority: Authority, field: str, value: Any) -> str:
    if value in (None, "", []):
        return "none"
    if isinstance(value, list):
        return ", ".join(_in_words(authority, field, item) for item in value)
    if isinstance(value, bool):
        return "yes" if value else "no"
    table = authority.view.tables.get(field.partition("_id")[0].replace("maker", "user"))
    record = scopes.place_at(authority.view, value) if field == "place" else None if table is None else table.get(value)
    # What has since left the tenant stays an id: its present name is someone else's.
    return describe(authority.view, record) if authority.covers(record) else str(value)


class AuditExport(TrailPage):
    async def get(self) -> None:
        def row(entry: AuditEntry) -> list[object]:
            sides = (json.dumps(side, ensure_ascii=False) if side else "" for side in (entry.before, entry.after))
            return [_moment(entry), *(getattr(entry, name) for name in _COLUMNS), *sides]

        query = replace(self.query(), limit=1000)
        self.begin_csv("audit", ["time", *_COLUMNS, "before", "after"])
        while not self.stream.closed() and (page := await self.gateway.trail.read(self.actor, query)):
            await self.write_rows(page, row)
            with suppress(StreamClosedError):  # the browser has left, which ends the loop
                await self.flush()
            query = replace(query, before_id=page[-1].id)
