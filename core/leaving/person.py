"""One person in the audit trail: the entries that are theirs, and how an entry reads without them."""

import re
import time
from collections.abc import Iterable, Iterator
from typing import Any
from urllib.parse import quote

from msgspec.structs import replace

from gatekeeper.core.leaving.history import LAG_SECONDS, Account, History, sides_of, widened
from gatekeeper.core.memory.entries import ERASED, as_a_word
from gatekeeper.core.text.names import other_spellings
from gatekeeper.stores.records import AuditEntry, HeldName, fold

# Only these events have a username for a target. Any other's target may read like one, for admins choose the names.
_ABOUT_USERS = ("user.", "sign_in.", "session.", "second_factor.", "identity.", "invitation.")
ABOUT_MAIL = ("mail.", "invitation.")
_PERSONAL_FIELDS = ("username", "email", "first_name", "last_name", "invited_as", "subject", "name")


def names_of(history: History, account: Account, tenant_ids: tuple[str | None, ...] | None) -> set[HeldName]:
    """`tenant_ids` are those in whose entries an email counts also before and after the account had it.

    An admin can give their user any name. So a name reaches no further than it must, or erasing that user would
    take words out of the trail at will.
    """
    names, now = set(), time.time()
    others = list(history.others(account))
    taken = "\n".join(name for other in others for name in (other.username, *other.full_names))
    namesakes = {
        name: [other for other in others if other.has(name)]
        for name in {name for period in account.periods for name in (period.username, period.email) if name}
    }
    for period in account.periods:
        since, until = period.since, min(period.until, now)
        for name in filter(None, (period.username, period.email)):
            first, last = widened(since, period.until, namesakes[name])
            if name == period.username:
                names.add(
                    HeldName(name, max(first, since - LAG_SECONDS), min(last, until + LAG_SECONDS, now), is_target=True)
                )
            if "@" in name:
                names |= {HeldName(name, since, until), HeldName(name, first, min(last, now), tenant_ids)}
        words = (word for word in (period.username, *period.full_names) if not _pattern(word).search(taken))
        names |= {HeldName(word, since, until, (period.tenant_id,)) for word in words}
    return names


def _is_distinctive(name: str) -> bool:
    """An email or a full name. A single word may as well be a role, a group or a part of a sentence."""
    return "@" in name or " " in name


def _pattern(name: str) -> re.Pattern[str]:
    """Also as a URL or a quotation has it."""
    spellings = (name, *other_spellings(name))
    forms = dict.fromkeys(form for one in spellings for form in (one, quote(one), ascii(one)[1:-1]))
    return re.compile("|".join(map(as_a_word, forms)), re.IGNORECASE if _is_distinctive(name) else 0)


class Person:
    def __init__(self, user_id: str, names: Iterable[HeldName], addresses: Iterable[str] = ()) -> None:
        self.id = user_id
        self._names = sorted(names, key=lambda name: -len(name.text))
        self._patterns = {name.text: _pattern(name.text) for name in self._names}
        self._addresses = set(addresses)

    def is_subject_of(self, entry: AuditEntry) -> bool:
        if user_ids := {side.get(name) for side in sides_of(entry) for name in ("user_id", "sharer_id")} - {None}:
            return self.id in user_ids
        if entry.event.startswith("invitation.") and any(side["email"] for side in sides_of(entry)):
            return False
        return entry.event.startswith(_ABOUT_USERS) and self.had_username(entry.target, entry.at)

    def had_username(self, text: str, at: float) -> bool:
        return any(name.is_target and name.text == text and name.since <= at <= name.until for name in self._names)

    def had_email(self, text: str, at: float, tenant_id: str | None) -> bool:
        return "@" in text and any(fold(name) == fold(text) for name in self._names_at(at, tenant_id))

    def _names_at(self, at: float, tenant_id: str | None, anywhere: bool = False) -> Iterator[str]:
        for name in self._names:
            is_there = anywhere or name.tenant_ids is None or tenant_id in name.tenant_ids
            if is_there and not name.is_target and name.since <= at <= name.until:
                yield name.text

    def rewritten(self, page: list[AuditEntry], within: str | None) -> tuple[list[AuditEntry], bool]:
        """Those of the entries that read differently without the person, and whether nothing of them is left.

        `within` is a tenant whose admin erases. No other trail changes then.
        """
        changed, is_complete = [], True
        for entry in page:
            new = erased = self._erased_from(entry)
            if within and erased != entry:
                new = self._erased_from(entry, only_certain=True) if entry.tenant_id == within else entry
                is_complete &= new == erased
            if new != entry:
                changed.append(new)
        return changed, is_complete

    def _erased_from(self, entry: AuditEntry, only_certain: bool = False) -> AuditEntry:
        """Their id stays: it still tells their deeds from those of others, and leads to nobody.

        `only_certain` leaves a text or an address that merely equals theirs, as an admin can arrange for any.
        """
        acted, is_subject = entry.actor_id == self.id, self.is_subject_of(entry)
        if acted:
            entry = replace(entry, actor=ERASED, address="")
        elif entry.actor_id is None and (is_subject or (entry.address in self._addresses and not only_certain)):
            entry = replace(entry, address="")
        if is_subject:
            # A share names someone else too, who may by now have a former username of theirs.
            names = [one for one in self._patterns if _is_distinctive(one) or self.had_username(one, entry.at)]
            return self._without(names, _without_personal_fields(entry))
        if any("username" in side for side in sides_of(entry)):  # another user's
            return entry
        names = list(self._names_at(entry.at, entry.tenant_id, anywhere=acted))
        if only_certain:
            names = [one for one in names if "@" in one and entry.event.startswith(ABOUT_MAIL)]
        return self._without([one for one in names if _is_distinctive(one) or not any(sides_of(entry))], entry)

    def _without(self, names: list[str], entry: AuditEntry) -> AuditEntry:
        def cleared(value: Any) -> Any:
            if isinstance(value, dict):
                return {field: cleared(inner) for field, inner in value.items()}
            for name in dict.fromkeys(names) if isinstance(value, str) and value != ERASED else ():
                value = self._patterns[name].sub(ERASED, value)
            return value

        return replace(entry, **{one: cleared(getattr(entry, one)) for one in ("target", "detail", "before", "after")})


def _without_personal_fields(entry: AuditEntry) -> AuditEntry:
    """People call their keys and passkeys after themselves, in any spelling."""
    before, after = (
        side and side | {name: ERASED for name in _PERSONAL_FIELDS if side.get(name)}
        for side in (entry.before, entry.after)
    )
    target = ERASED if any(entry.target == side.get("name") for side in sides_of(entry)) else entry.target
    detail = "" if entry.event == "sign_in.passkey_used" else entry.detail
    return replace(entry, target=target, detail=detail, before=before, after=after)
