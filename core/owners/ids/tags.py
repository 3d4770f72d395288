"""A name that a client chooses goes to the service behind a tag, which says whose it is. No client sees the tag."""

import re
from functools import lru_cache
from hashlib import sha256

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


def tag_for(owner: Owner, number: int = 0) -> str:
    """One maker may have several records of a name. Each place has its own tag, and `number` gives the next ones."""
    first = (int(_hash(owner.place), 16) % PER_MAKER or 1) if owner.place else 0
    maker = f"{_hash(owner.maker_id)}{(first + number) % PER_MAKER:02x}" if owner.maker_id else ""
    return f"gk{_hash(owner.party)}{maker}-"


def bare(record_id: str) -> str:
    return record_id[len(tag_of(record_id)) :]


class Bearers:
    """Reads tags back, for records whose stored owners are lost."""

    def __init__(self, view: View) -> None:
        self._tenants = {_hash(tenant.id): tenant.id for tenant in view.tenants}
        self._users = {_hash(user.id): user.id for user in view.users}

    def owner(self, key: str, record_id: str) -> Owner:
        """Nobody's, if the tag is of a tenant that the store does not know.

        A tag tells that a record may have had a place, but not which. It is then like one whose farm is gone.
        """
        found = TAG.match(record_id)
        party, maker = found.groups() if found else ("", None)
        if party in self._tenants:  # an unknown maker leaves it to those who may see the whole tenant
            place = _LOST_PLACE if maker and not tag_of(record_id).endswith("00-") else ""
            maker_id = maker and self._users.get(maker, maker)
            return Owner(id=key, tenant_id=self._tenants[party], maker_id=maker_id, place=place)
        return Owner(id=key, user_id=self._users.get(party))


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
