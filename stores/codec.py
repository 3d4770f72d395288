"""Records and audit entries as the JSON text that every store holds."""

import msgspec

from gatekeeper.stores.interface import UnavailableError, UnstorableError
from gatekeeper.stores.records import KINDS, AuditEntry, Record

_DECODERS = {kind: msgspec.json.Decoder(record_type) for kind, record_type in KINDS.items()}


def encode(value: Record | AuditEntry) -> str:
    """Only what reads back is written: one unreadable record would keep every gateway from loading the store."""
    try:
        text = msgspec.json.encode(value)
        msgspec.json.decode(text, type=type(value))
    except UnicodeEncodeError:
        raise not_unicode() from None
    except msgspec.ValidationError as error:
        raise UnstorableError(f"A value cannot be stored: {error}.") from None
    return text.decode()


def not_unicode() -> UnstorableError:
    return UnstorableError("A text is not valid Unicode.")


def decode(kind: str, text: str) -> Record:
    try:
        return _DECODERS[kind].decode(text)
    except (KeyError, msgspec.DecodeError):
        raise _damaged(f"a record of the kind {kind!r}") from None


def decode_entry(text: str) -> AuditEntry:
    try:
        return msgspec.json.decode(text, type=AuditEntry)
    except msgspec.DecodeError:
        raise _damaged("an audit entry") from None


def _damaged(what: str) -> UnavailableError:
    return UnavailableError(f"The store is damaged: {what} cannot be read. Restore a backup into a new store.")
