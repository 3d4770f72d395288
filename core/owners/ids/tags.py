"""A name that a client chooses goes to the service behind a tag, which says whose it is. No client sees the tag."""

import re
from functools import lru_cache
from hashlib import sha256

from gatekeeper.core.access.callers import caller_for
from gatekeeper.core.directory.services import FARM_CALENDAR
from gatekeeper.core.memory.view import View
from gatekeeper.core.wall.replies import Reply
from gatekeeper.stores.records import TAG, Owner, tag_of

_IN_BYTES = re.compile(TAG.pattern.encode())
_BEGUN = re.compile(rb"g(?:k[0-9a-f]{0,22})?\Z")
_LONGEST = 25
PER_MAKER = 256
_LOST_PLACE = "farm:00000000-0000-0000-0000-000000000000"


@lru_cache(4096)
def _hash(record_id: str) -> str:
    return sha256(record_id.encode()).hexdigest()[:10]


def _number_of(place: str) -> int:
    return (int(_hash(place), 16) % PER_MAKER or 1) if place else 0


def tag_for(owner: Owner, number: int = 0) -> str:
    """One maker may have several records of a name. Each place has its own tag, and `number` gives the next ones."""
    maker = f"{_hash(owner.maker_id)}{(_number_of(owner.place) + number) % PER_MAKER:02x}" if owner.maker_id else ""
    return f"gk{_hash(owner.party)}{maker}-"


def bare(record_id: str) -> str:
    return record_id[len(tag_of(record_id)) :]


class Bearers:
    """Reads tags back, for records whose stored owners are lost."""

    def __init__(self, view: View) -> None:
        self._view = view
        self._numbers: dict[tuple[str, str], set[int]] = {}
        self._tenants = {_hash(tenant.id): tenant.id for tenant in view.tenants}
        self._users = {_hash(user.id): user.id for user in view.users}

    def owner(self, key: str, record_id: str) -> Owner:
        """Nobody's, if the tag is of a tenant that the store does not know.

        A tag only hints at a record's place. Unless it fits a place that the maker is still granted, the record is
        like one whose farm is gone.
        """
        found = TAG.match(record_id)
        party, maker = found.groups() if found else ("", None)
        if tenant_id := self._tenants.get(party):  # an unknown maker leaves it to those who may see the whole tenant
            maker_id = maker and self._users.get(maker, maker)
            is_lost = maker_id and int(tag_of(record_id)[-3:-1], 16) not in self._numbers_of(tenant_id, maker_id)
            return Owner(id=key, tenant_id=tenant_id, maker_id=maker_id, place=_LOST_PLACE if is_lost else "")
        return Owner(id=key, user_id=self._users.get(party))

    def _numbers_of(self, tenant_id: str, maker_id: str) -> set[int]:
        if (tenant_id, maker_id) not in self._numbers:
            maker = self._view.users.get(maker_id)
            rights = caller_for(self._view, maker, within=tenant_id).rights_on(FARM_CALENDAR).all if maker else ()
            places = (f"{one.scope_type}:{one.scope_id}" for one in rights if one.live and one.grant_id and one.farm_id)
            self._numbers[tenant_id, maker_id] = {0, *map(_number_of, places)}
        return self._numbers[tenant_id, maker_id]


def may_be_in(reply: Reply) -> bool:
    return b"gk" in reply.body or any("gk" in value for _, value in reply.headers)


def removed(text: bytes) -> bytes:
    return _IN_BYTES.sub(b"", text)


class Remover:
    """The same for an answer that comes in pieces."""

    def __init__(self) -> None:
        self._held = b""

    def __call__(self, piece: bytes, is_last: bool) -> bytes:
        text = self._held + piece
        begun = None if is_last else _BEGUN.search(text, max(len(text) - _LONGEST, 0))
        end = begun.start() if begun else len(text)
        self._held = text[end:]
        return removed(text[:end])
