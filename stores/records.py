"""Everything that GateKeeper stores. Field names are the stored format.

Times are seconds since 1970, UTC. A new field needs a default, so that older data still opens. An older
release drops the fields that it does not know, so one that limits access also needs a new format.
"""

import re
import unicodedata
from typing import Any, ClassVar, Literal

import msgspec

Action = Literal["add", "delete", "edit", "view"]
AccessMode = Literal["open", "roles", "scoped"]
ScopeType = Literal["tenant", "farm", "parcel"]
Reader = Literal["user", "platform_admin", "service_account", "unknown"]

ACTIONS: tuple[Action, ...] = ("add", "delete", "edit", "view")


def fold(text: str) -> str:
    """The form in which names are compared: case and look-alike encodings make no difference."""
    # No name is this long, and normalising takes time that grows with the square of a run of accents.
    if text.isascii() or len(text) > 300:
        return text.casefold()
    return unicodedata.normalize("NFKC", text).casefold()


def unique_name(*parts: str) -> str:
    return "\x1f".join(map(fold, parts))


# What goes before a name that a client chose: hashes of its tenant or user, and perhaps of its maker, with a number.
TAG = re.compile(r"gk([0-9a-f]{10})(?:([0-9a-f]{10})[0-9a-f]{2})?-")


def tag_of(record_id: str) -> str:
    found = record_id.startswith("gk") and TAG.match(record_id)
    return found[0] if found else ""


class Record(msgspec.Struct, frozen=True, kw_only=True, gc=False):
    kind: ClassVar[str]

    id: str

    def unique_names(self) -> tuple[str, ...]:
        """Names that no other record of this kind may have."""
        return ()


class Expiring(Record, frozen=True, kw_only=True):
    """A record that counts for nothing after its time, and is then purged."""

    expires_at: float


class Tenant(Record, frozen=True, kw_only=True):
    kind = "tenant"

    code: str
    name: str
    active: bool = True
    farms_apart: bool = False  # grants on farms and parcels keep its members apart in every service

    def unique_names(self) -> tuple[str, ...]:
        return (unique_name(self.code),)


class TenantDefaults(Record, frozen=True, kw_only=True):
    """What a new tenant starts with. Only a store that began empty has one, under the id "tenants"."""

    kind = "tenant_defaults"

    farms_apart: bool


class User(Record, frozen=True, kw_only=True):
    kind = "user"

    username: str
    email: str
    password_hash: str = ""  # empty: no password has been set, and none is accepted
    first_name: str = ""
    last_name: str = ""
    tenant_id: str | None = None
    group_ids: tuple[str, ...] = ()
    active: bool = True
    platform_admin: bool = False
    tenant_admin: bool = False
    read_only: bool = False
    may_register: tuple[str, ...] = ()  # proxy names
    created_at: float = 0
    expires_at: float | None = None
    admin_access: bool | None = None  # a tenant's admin has at some time set a way in; None: not known
    email_set_by: str | None = None  # the tenant whose admin set the email
    email_unproven: bool = False  # it came with an invitation, which its sender could have opened too
    email_verified: bool = False  # its owner has proven this address, as applications are told
    was_guest: bool = False  # of any tenant, now or earlier
    language: str = ""  # of their mails; empty: not known
    in_doubt: bool = False  # as a guest or a past one, they may share the account with an admin
    confirmed_at: float = 0  # when any host last confirmed them
    listed: tuple[str, ...] = ()  # digests of the grants and groups that member lists have named for them

    @property
    def full_name(self) -> str:
        return f"{self.first_name} {self.last_name}".strip()

    def unique_names(self) -> tuple[str, ...]:
        # One namespace, because either signs in.
        return tuple({unique_name(name) for name in (self.username, self.email) if name})


class Guest(Record, frozen=True, kw_only=True):
    """A user who may hold grants in a tenant that is not their own. The id is "TENANT_ID.USER_ID"."""

    kind = "guest"

    tenant_id: str  # the host
    user_id: str
    invited_as: str = ""  # the address that the invitation was for
    created_at: float = 0
    expires_at: float | None = None
    waiting_since: float | None = None  # set while the host has yet to confirm who holds the account
    confirmed_at: float = 0  # API keys from before it have no rights here


class Invitation(Expiring, frozen=True, kw_only=True):
    """A one-time link that makes a guest, by the hash of its secret."""

    kind = "invitation"

    tenant_id: str
    email: str
    guest_expires_at: float | None = None
    user_id: str | None = None  # a waiting guest: it is then for that account alone
    renewable_until: float = 0  # of one that went by mail: until then it is kept, and once expired can be mailed anew


class Group(Record, frozen=True, kw_only=True):
    kind = "group"

    tenant_id: str
    name: str

    def unique_names(self) -> tuple[str, ...]:
        return (unique_name(self.tenant_id, self.name),)


class Role(Record, frozen=True, kw_only=True):
    kind = "role"

    tenant_id: str
    service_id: str
    name: str
    actions: tuple[Action, ...]

    def unique_names(self) -> tuple[str, ...]:
        return (unique_name(self.tenant_id, self.service_id, self.name),)


class Grant(Record, frozen=True, kw_only=True):
    kind = "grant"

    tenant_id: str
    role_id: str
    user_id: str | None = None  # exactly one of user_id and group_id is set
    group_id: str | None = None
    scope_type: ScopeType
    scope_id: str = ""  # empty for the tenant
    label: str = ""  # shown to clients in place of the role's name, where an imported grant had its own
    expires_at: float | None = None
    may_share: bool = False  # its holder sees who can see and has read its scope, and may share it

    def unique_names(self) -> tuple[str, ...]:
        holder = self.user_id or self.group_id or ""
        return (unique_name(holder, self.role_id, self.scope_type, self.scope_id),)


class Share(Expiring, frozen=True, kw_only=True):
    """Part of a grant, passed on by one who holds it. It gives only what that grant gives the sharer at each moment."""

    kind = "share"

    tenant_id: str
    grant_id: str
    sharer_id: str
    user_id: str  # its holder
    role_id: str
    scope_type: Literal["farm", "parcel"]
    scope_id: str


class Service(Record, frozen=True, kw_only=True):
    kind = "service"

    code: str
    name: str
    proxy_name: str
    access: AccessMode = "roles"
    active: bool = True
    tenant_ids: tuple[str, ...] | None = None  # None: every tenant
    view_posts: tuple[str, ...] = ()  # paths where POST counts as view; a final * covers all below
    allow_encoded_slashes: bool = False
    last_query_value: bool = False
    policy: str = ""  # a shipped policy's name, or the text of its own
    allowed_routes: tuple[str, ...] = ()  # "METHOD SHAPE" of routes that the policy does not describe, open to users
    private_materials: bool = False  # on a scoped service: fertilizers and pesticides are their maker's alone
    browser: bool = False  # a web application behind another proxy, which the apps cookie opens
    public_urls: tuple[str, ...] = ()  # where browsers reach it, each with a final slash
    basic_challenge: bool = False  # forward auth asks a client with no credentials for Basic
    redirect_uris: tuple[str, ...] = ()  # with any, it is an OpenID Connect client
    post_logout_redirect_uris: tuple[str, ...] = ()
    former_policy: str = ""  # the one that was turned off: its owners are still there
    knows_strict: bool = (
        False  # False in a record from before format 3, until `core/registry/upgrades.py` has seen to it
    )

    def unique_names(self) -> tuple[str, ...]:
        return unique_name("code", self.code), unique_name("proxy", self.proxy_name)


class Route(Record, frozen=True, kw_only=True):
    kind = "route"

    number: int  # what clients know as service_id
    service_id: str
    endpoint: str
    shape: str  # the endpoint with its placeholders' names removed
    methods: tuple[str, ...]
    base_url: str
    params: str = ""
    comments: str = ""
    vetted: bool = False  # a platform admin chose base_url

    def unique_names(self) -> tuple[str, ...]:
        return (f"{self.service_id} {self.shape}",)  # paths are case-sensitive


class Mirrored(Record, frozen=True, kw_only=True):
    """The catalog's copy of one of FarmCalendar's records."""

    name: str = ""
    payload: str = "{}"  # the record, as JSON text
    synced_at: float | None = None  # None: named by an admin, not yet seen in FarmCalendar
    gone: bool = False

    @property
    def is_present(self) -> bool:
        """Whether FarmCalendar had it when it was last asked."""
        return self.synced_at is not None and not self.gone


class Farm(Mirrored, frozen=True, kw_only=True):
    kind = "farm"

    tenant_id: str | None = None


class Parcel(Mirrored, frozen=True, kw_only=True):
    kind = "parcel"

    farm_id: str | None = None


class Ownership(Record, frozen=True, kw_only=True):
    """The tenant that a FarmCalendar record belongs to while it has no parcel.

    One that names nobody, or a tenant that is no more, keeps its record hidden. Only such a one is kept for a farm.
    """

    kind = "ownership"

    tenant_id: str
    collection: str
    farm_id: str | None = None  # the farm that it stays with, if it has lost a parcel
    user_id: str | None = None  # with an empty tenant_id: the guest who made it, and whose own it is
    gone: bool = False  # the record was deleted, but a restore of FarmCalendar may bring it back
    maker_id: str | None = None  # in a tenant that kept its farms apart
    place: str = ""  # "farm:UUID" or "parcel:UUID"; in that tenant it counts before `farm_id`
    lendings: int = 0  # writes that named this material in someone else's record: each gateway then looks for those

    @property
    def names_nobody(self) -> bool:
        return not (self.tenant_id or self.farm_id or self.user_id)


class Doubt(Record, frozen=True, kw_only=True):
    """Some of FarmCalendar's records with no owner may be a tenant's: one is being made, or a restore forgot them."""

    kind = "doubt"

    collection: str
    since: float = 0  # a restore's covers the records that were made from then `until` the restore
    until: float  # a create's covers all until it is closed, which is due then
    cleared: frozenset[str] | None = None  # but not these. None: it need hide none, for none would be shown


class Owner(Record, frozen=True, kw_only=True):
    """Whose a record is, in a service with a policy. The id is "SERVICE_ID COLLECTION RECORD_ID"."""

    kind = "owner"

    tenant_id: str | None = None
    user_id: str | None = None  # in place of a tenant: the maker whose own it is
    common: bool = False
    expires_at: float | None = None
    maker_id: str | None = None  # in a tenant that kept its farms apart
    place: str = ""  # "farm:UUID" or "parcel:UUID"
    fingerprint: int | None = None  # of the record, to tell it from another that is given its id

    @property
    def party(self) -> str:
        return self.tenant_id or self.user_id or ("*" if self.common else "-")

    @property
    def party_key(self) -> str:
        """The same for all that one party has in one collection."""
        service_id, collection, _ = self.id.split(" ", 2)
        return f"{service_id} {collection} {self.party}"

    shelf = party_key  # its name in 0.2


class Seeding(Record, frozen=True, kw_only=True):
    """The records that a collection began with have been looked for. The id is "SERVICE_ID COLLECTION".

    With " fingerprints" after that: those of its owners from before format 3 have been taken.
    "SERVICE_ID *": users had records of their own there when a tenant was deleted.
    """

    kind = "seeding"


class Turn(Expiring, frozen=True, kw_only=True):
    """Lets one write at a time, over all gateways, at a name that carries no tag. The id is as for its owner."""

    kind = "turn"

    holder: str = ""  # a request
    party: str = ""  # its caller's tenant or, with none, its caller
    held_until: float = 0
    doubts: tuple[tuple[str, float], ...] = ()  # parties whose earlier write may still take effect, and until when


class Ticket(Expiring, frozen=True, kw_only=True):
    """A create that is under way, or in doubt, in a collection whose new records are told by comparing lists."""

    kind = "ticket"

    collections: tuple[str, ...]  # each as "SERVICE_ID COLLECTION"
    owner: str  # tells apart those whose records would have different owners
    number: int  # its place in the line
    lists: bool  # its own answer gives no id
    begun_at: float | None = None  # None: it waits
    lost: bool = False
    spoiled: bool = False  # a write beside it may have left a record with no owner
    others: tuple[str, ...] = ()  # the records that writes beside it have made, by their owners' ids


class SyncStatus(Record, frozen=True, kw_only=True):
    """The last catalog sync, and the lease that lets one process sync at a time."""

    kind = "sync_status"

    holder: str = ""
    lease_until: float = 0
    attempted_at: float = 0
    succeeded_at: float = 0
    error: str = ""
    farms: int = 0
    parcels: int = 0
    changed: int = 0


class BackupStatus(Record, frozen=True, kw_only=True):
    """The automatic backups into one folder, by its path, and the lease that lets one process make one at a time."""

    kind = "backup_status"

    holder: str = ""
    lease_until: float = 0
    started_at: float = 0  # the last attempt
    error: str = ""  # why that failed
    made_at: float = 0  # the last that was read back
    size: int = 0  # its bytes
    files: tuple[str, ...] = ()  # the names of those that were made from this store, and not yet thinned out


class Alert(Record, frozen=True, kw_only=True):
    """A trouble that has been reported, by that trouble's id."""

    kind = "alert"

    title: str
    seen_at: float  # roughly, by any gateway
    mailed: bool = False


class Session(Expiring, frozen=True, kw_only=True):
    """One sign-in. The id is its refresh token's jti or, in a browser, the hash of its cookie."""

    kind = "session"

    user_id: str
    browser: bool = False
    created_at: float = 0
    address: str = ""
    user_agent: str = ""
    apps_hash: str = ""  # of the secret in its apps cookie, once it has one
    remembered: bool = False  # by the provider, which did not say that it had just asked for proof
    proved_at: float | None = None  # when the provider says that it last had proof
    separate: bool = False  # it began under tokens.separate, so the shared key alone proves nothing of it


class RevokedToken(Expiring, frozen=True, kw_only=True):
    """An access token, by jti, that is refused although its session goes on."""

    kind = "revoked_token"


class LoginFailures(Expiring, frozen=True, kw_only=True):
    kind = "login_failures"

    account: str  # a user's id, a hash of an unknown name, or empty for the address as a whole
    address: str
    times: tuple[float, ...]


class Link(Expiring, frozen=True, kw_only=True):
    """A one-time link, by the hash of its secret: sets a password or, with no user, makes the first admin."""

    kind = "link"

    user_id: str | None = None
    by_admin: bool = True  # a tenant's admin has seen it, or may have
    sent_to: str = ""  # if it went by mail: it works only while that is the user's email
    asked_for: bool = False  # at /forgot-password/, so no admin made it or saw it
    leads_to: str = ""  # the `next` of the page on which it was asked for


class UnsentMail(Expiring, frozen=True, kw_only=True):
    """A mail that waits, or has failed. Its text is not stored: it holds a link's secret."""

    kind = "unsent_mail"

    purpose: str  # such as "password link"
    recipient: str
    tenant_id: str | None = None  # whose admins may know of it; None: platform admins alone
    user_id: str | None = None
    queued_at: float = 0
    error: str = ""  # empty while it waits
    delayed_by: str = ""  # why its last try was put off


class Receipt(Expiring, frozen=True, kw_only=True):
    """A form that has had its effect, by a hash of all that was sent."""

    kind = "receipt"

    user_id: str = ""  # empty: a form for anyone
    sender: str  # tells the request that had the effect from its repeats
    answer: str = ""  # encrypted with a key that only the same form yields; empty until there is one


class SecondFactor(Record, frozen=True, kw_only=True):
    """A user's TOTP enrolment, under the user's id."""

    kind = "second_factor"

    secret: str
    confirmed: bool = False
    last_step: int = 0
    recovery_hashes: tuple[str, ...] = ()


class Passkey(Record, frozen=True, kw_only=True):
    """A WebAuthn credential, by the hash of its id. Bytes are in base64url."""

    kind = "passkey"

    user_id: str
    name: str
    credential_id: str
    public_key: str
    verifies_user: bool = False  # by PIN or biometrics, when it was made. Only then can a use be two factors
    sign_count: int = 0
    transports: tuple[str, ...] = ()
    created_at: float = 0
    used_at: float | None = None


class Identity(Record, frozen=True, kw_only=True):
    """Who a user is at the OpenID Connect provider, under the user's id."""

    kind = "identity"

    issuer: str
    subject: str  # empty: the user has undone the link, and their email no longer makes one
    email: str = ""  # as the provider had it when the link was made; only ever shown

    def unique_names(self) -> tuple[str, ...]:
        return (f"{self.issuer} {self.subject}",) if self.subject else ()  # both are case-sensitive


class Challenge(Expiring, frozen=True, kw_only=True):
    """A step that waits for a passkey's or the provider's answer, by a hash of its secret and its browser's."""

    kind = "challenge"

    network: str  # of the client that began it
    session_id: str = ""  # if a signed-in user began it, for their account
    note: str = ""  # what the step needs when the answer comes
    spent: bool = False


class ApiKey(Record, frozen=True, kw_only=True):
    kind = "api_key"

    user_id: str
    name: str
    secret_hash: str
    service_ids: tuple[str, ...] | None = None  # None: no limit
    actions: tuple[Action, ...] = ACTIONS
    created_at: float = 0
    expires_at: float | None = None
    by_admin: bool = True  # a tenant's admin made it for someone else, or may have


class Erasure(Record, frozen=True, kw_only=True):
    """A user was erased, under their id. Audit entries that a gateway still had queued are stored without them."""

    kind = "erasure"

    at: float
    tenant_id: str | None = None  # whose admins may know of it
    finished: bool = False


class HeldName(msgspec.Struct, frozen=True, gc=False):
    """A text that stands for one person in the audit entries of a span of time."""

    text: str
    since: float
    until: float
    tenant_ids: tuple[str | None, ...] | None = None  # of those entries; None: any
    is_target: bool = False  # it counts only as a whole target, which makes that entry one about the person


class PendingErasure(Record, frozen=True, kw_only=True):
    """What an erasure has yet to take out, under the user's id. With it, one that was cut off can go on.

    It outlasts a tenant admin's finished erasure if that had to leave entries to a platform admin.
    """

    kind = "pending_erasure"

    username: str
    created_at: float = 0  # of the account, if that is known
    deleted_at: float
    by_platform: bool
    names: tuple[HeldName, ...] = ()  # empty until the trail has been read
    addresses: tuple[str, ...] = ()  # network addresses that no other account has used


class Departure(Record, frozen=True, kw_only=True):
    """The last complete download of a disabled tenant's records, under the tenant's id. Only those may be deleted."""

    kind = "departure"

    downloaded_at: float
    code_hash: str  # of the code at the download's end
    checksums: bytes  # of each record's id and content: see core/leaving/departure.py


class SigningKey(Record, frozen=True, kw_only=True):
    kind = "signing_key"

    algorithm: str
    secret: str  # the shared key, or a private key in PEM
    created_at: float = 0
    expires_at: float | None = None  # set on rotation: until then it still verifies
    signs_from: float = 0  # until then it is only published, so that clients have it before they meet it
    own: bool = False  # the gateway's own, for tokens.separate: no service has it


class Certificate(Expiring, frozen=True, kw_only=True):
    """The gateway's own for https, and the state of ordering the next. Keys are in PEM.

    The one in use is `view.certificates.get(settings.https.certificate_id)`. Any others are of earlier settings.
    """

    kind = "certificate"

    domain: str
    chain: str = ""
    key: str = ""
    not_after: float = 0  # 0: there is none yet
    renew_at: float = 0  # some last only days, so this tells better than `not_after` whether it is overdue
    error: str = ""  # the last failure, with what to check; empty after a success
    account_key: str = ""
    challenge: str = ""  # the answer that the authority is about to ask for
    tries: int = 0  # since the last success. One counts from its start, so also if its gateway crashes
    tried_at: tuple[float, ...] = ()  # the last few of those
    retry_at: float = 0
    held_until: float = 0  # no try may begin before: one is under way, or the authority has said so


class IdTokenKey(SigningKey, frozen=True, kw_only=True):
    """Signs ID tokens, and nothing else."""

    kind = "id_token_key"


class ClientSecret(Record, frozen=True, kw_only=True):
    """Of an OpenID Connect client, under its service's id."""

    kind = "client_secret"

    secret_hash: str
    created_at: float = 0


class AccessToken(msgspec.Struct, frozen=True, gc=False):
    hash: str
    expires_at: float
    scopes: tuple[str, ...]


class Authorization(Expiring, frozen=True, kw_only=True):
    """A code that an OpenID Connect client was given, and then its tokens. They count only while the session does."""

    kind = "authorization"

    service_id: str
    user_id: str
    session_id: str
    scopes: tuple[str, ...]
    redirect_uri: str
    nonce: str = ""
    code_challenge: str = ""
    auth_time: int | None = None  # None: not known
    used_at: float = 0
    refresh_hash: str = ""  # empty until the code is traded
    access_tokens: tuple[AccessToken, ...] = ()


class EmailLinks(Expiring, frozen=True, kw_only=True):
    """The mailed links that prove a user's email, under the user's id. Each hash is of an address and a secret."""

    kind = "email_links"

    hashes: tuple[str, ...]


class Traffic(Expiring, frozen=True, kw_only=True):
    """Requests in one hour by one tenant's users (empty: by anyone else)."""

    kind = "traffic"

    hour: int  # hours since 1970
    tenant_id: str
    requests: int = 0
    refusals: int = 0


class Reading(Expiring, frozen=True, kw_only=True):
    """The days on which one user read one farm's records in one service, while the farm was this tenant's."""

    kind = "reading"

    tenant_id: str  # empty: of any tenant
    farm_id: str  # empty: of any farm
    user_id: str  # empty: there were too many reads to note whose they were
    service_id: str
    reader: Reader
    by_key: bool = False
    last_day: int = 0  # days since 1970
    days: tuple[tuple[str, int], ...] = ()  # by parcel id, or "" for the farm itself. Bit N: N days before `last_day`


KINDS: dict[str, type[Record]] = {
    record_type.kind: record_type
    for record_type in (
        Tenant, User, Group, Role, Grant, Service, Route, Farm, Parcel, Ownership, SyncStatus, Session,
        IdTokenKey, ClientSecret, Authorization, EmailLinks,
        RevokedToken, LoginFailures, Link, SecondFactor, ApiKey, SigningKey, Traffic, Receipt, Owner, Seeding, Turn,
        Guest, Invitation, Passkey, Identity, Challenge, UnsentMail, TenantDefaults, Ticket, Doubt,
        Share, Reading,
        Certificate,
        BackupStatus, Alert,
        Erasure, PendingErasure, Departure,
    )
}  # fmt: skip

Category = Literal["change", "sign_in", "write", "refusal"]


class AuditEntry(msgspec.Struct, frozen=True, kw_only=True):
    id: str  # sorts by time
    at: float
    category: Category
    event: str  # such as "grant.created" or "sign_in.failed"
    actor: str = ""
    actor_id: str | None = None
    tenant_id: str | None = None  # whose admins may read it; None: platform admins alone
    from_outside: bool = False  # the actor is someone whom that tenant's admins may not know of
    by_guest: bool = False  # the actor is that tenant's guest, whose address its admins are not shown
    scope: str = ""  # of a refusal: "farm:UUID" or "parcel:UUID", where that is known
    action: str = ""  # of a refusal: the one that was asked for there
    target: str = ""
    detail: str = ""
    before: dict[str, Any] | None = None
    after: dict[str, Any] | None = None
    address: str = ""
    request_id: str = ""
    count: int = 1  # above 1 where a flood was counted

    def search_text(self) -> str:
        return fold(" ".join((self.event, self.actor, self.target, self.detail, self.request_id)))
