"""What each kind of record holds on a person. The export and the erasure both go by it.

A test fails for a kind, or a field of one of these, that is not placed here.
"""

from collections.abc import AsyncIterator
from typing import Any

from msgspec import Struct

from gatekeeper.core.concurrency.pacing import in_slices
from gatekeeper.core.memory.view import View
from gatekeeper.stores import records
from gatekeeper.stores.records import Owner, Record


class Personal(Struct, frozen=True):
    """Fields are listed with spaces between."""

    title: str  # its key in an export
    links: str  # the fields that may hold the id of the user
    shown: str
    withheld: str = ""  # secrets, hashes, other people's data, and what only keeps the gateway's own order
    stays: bool = False  # after an erasure, since it names the user by id alone, and others rely on it


PERSONAL: dict[type[Record], Personal] = {
    records.User: Personal(
        "account", "id",
        "id username email first_name last_name tenant_id group_ids active platform_admin tenant_admin read_only "
        "may_register created_at expires_at language email_unproven email_verified was_guest confirmed_at",
        "password_hash admin_access email_set_by in_doubt listed",
    ),
    records.Guest: Personal(
        "guest_of", "user_id", "tenant_id invited_as created_at expires_at waiting_since confirmed_at"
    ),
    records.Invitation: Personal(
        "invitations", "user_id", "tenant_id email expires_at guest_expires_at renewable_until"
    ),
    records.Grant: Personal(
        "grants", "user_id", "tenant_id role_id group_id scope_type scope_id label expires_at may_share"
    ),
    records.Share: Personal(
        "shares", "user_id sharer_id", "tenant_id role_id scope_type scope_id expires_at", "grant_id"
    ),
    records.Reading: Personal(
        "farms_read", "user_id", "tenant_id farm_id service_id reader by_key days expires_at", "last_day", stays=True
    ),
    records.Session: Personal(
        "sessions", "user_id", "browser created_at expires_at address user_agent remembered proved_at",
        "apps_hash separate",
    ),
    records.LoginFailures: Personal("failed_sign_ins", "account", "times expires_at", "address"),
    records.Link: Personal("password_links", "user_id", "sent_to asked_for expires_at", "by_admin leads_to"),
    records.UnsentMail: Personal(
        "unsent_mails", "user_id", "purpose recipient queued_at expires_at", "tenant_id error delayed_by"
    ),
    records.Receipt: Personal("sent_forms", "user_id", "expires_at", "sender answer"),
    records.SecondFactor: Personal("second_factor", "id", "confirmed", "secret last_step recovery_hashes"),
    records.Passkey: Personal(
        "passkeys", "user_id", "name verifies_user transports created_at used_at", "credential_id public_key sign_count"
    ),
    records.Identity: Personal("single_sign_on", "id", "issuer subject email"),
    records.ApiKey: Personal(
        "api_keys", "user_id", "name service_ids actions created_at expires_at by_admin", "secret_hash"
    ),
    records.EmailLinks: Personal("email_links", "id", "expires_at", "hashes"),
    records.Authorization: Personal(
        "application_sign_ins", "user_id", "service_id scopes used_at expires_at",
        "session_id redirect_uri nonce code_challenge auth_time refresh_hash access_tokens",
    ),
    records.Ownership: Personal(
        "calendar_records", "user_id maker_id", "id collection tenant_id gone", "farm_id place lendings", stays=True
    ),
    records.Owner: Personal(
        "service_records", "user_id maker_id", "id tenant_id expires_at", "common place fingerprint", stays=True
    ),
}  # fmt: skip

# These are about no user, or name one only for the length of a request or of their own erasure.
IMPERSONAL: tuple[type[Record], ...] = (
    records.Tenant, records.TenantDefaults, records.Group, records.Role, records.Service, records.Route, records.Farm,
    records.Parcel, records.Doubt, records.Seeding, records.Turn, records.Ticket, records.SyncStatus,
    records.RevokedToken, records.Challenge, records.SigningKey, records.Traffic, records.Departure, records.Erasure,
    records.PendingErasure, records.Certificate, records.BackupStatus, records.Alert, records.IdTokenKey,
    records.ClientSecret,
)  # fmt: skip


async def held(view: View, record_type: type[Record], user_id: str) -> AsyncIterator[Any]:
    """The user's records of one kind."""
    links = PERSONAL[record_type].links.split()

    def is_theirs(record: Record) -> bool:
        return any(getattr(record, link) == user_id for link in links)

    if record_type is Owner:  # of which there may be millions
        parties = [user_id, *(tenant.id for tenant in view.tenants)]
        for holding in (one for party in parties for one in view.holdings.holdings(party) if is_theirs(one.owner)):
            async for record_ids in in_slices(list(holding.records)):
                for owner in [holding.owner_of(one) for one in record_ids if one in holding.records]:
                    yield owner
        return
    async for some in in_slices(list(view.tables[record_type.kind])):
        for record in filter(is_theirs, some):
            yield record
