"""The tables of a policy's file, and their keys. docs/policy-format.md describes each."""

from typing import Annotated, Any, Literal

from msgspec import Meta, Struct

from gatekeeper.core.policies.ids import IdType
from gatekeeper.core.policies.paging import Several
from gatekeeper.stores.records import Action

Status = Annotated[int, Meta(ge=200, le=499)]


class Missing(Struct, frozen=True, forbid_unknown_fields=True):
    """How the service says that there is no such record."""

    status: Status = 404
    body: str | None = None  # JSON; None: the gateway's own words


class FileTable(Struct):
    strict: bool = False
    base: str = ""
    accept: str = ""
    headers: tuple[str, ...] = ()
    missing: Status | Missing | None = None
    missing_reference: Status | Missing | None = None
    paging: dict[str, Any] = {}
    id_filter: dict[str, Any] = {}
    collections: dict[str, Any] = {}
    routes: dict[str, Any] = {}
    question: Several = ()


class CollectionTable(Struct):
    ids: IdType
    seeded: Annotated[int, Meta(ge=0, le=10**5)] = 0
    list_limit: Annotated[int, Meta(ge=0, le=10**9)] = 0
    parent: str = ""
    keep_days: Annotated[float, Meta(ge=0, le=10**5)] = 0
    url: str = ""
    fingerprint: tuple[str, ...] = ()
    seeded_names: tuple[str, ...] = ()
    tag: bool = False
    kind: Literal["farm", "reference"] = "farm"  # only where it is given
    missing: Status | Missing | None = None
    missing_reference: Status | Missing | None = None
    question: Several = ()


class RouteTable(Struct):
    action: Action = "view"
    uses: dict[str, Several] = {}
    changes: dict[str, Several] = {}
    deletes: dict[str, Several] = {}
    creates: dict[str, str] = {}
    shows: dict[str, Several] = {}
    parcels: Several = ()
    query: Several = ()
    body: Several = ()
    takes: str = ""
    file: bool = False
    keeps: tuple[str, ...] = ()
    paging: dict[str, Any] | None = None
    id_filter: dict[str, Any] | None = None
    missing: Status | Missing | None = None
    missing_reference: Status | Missing | None = None
    find_by: str = ""
    all_if_empty: str = ""
    masks: dict[str, str] = {}
    admins_only: str = ""
    shared: str = ""
    example: dict[str, Any] | list[Any] | None = None
    question: Several = ()
