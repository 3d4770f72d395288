"""Every stored record, in memory."""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

from gatekeeper.core.memory.owners import OwnerTable
from gatekeeper.core.memory.tables import R, Table
from gatekeeper.stores import records
from gatekeeper.stores.interface import Key


class View:
    def __init__(self) -> None:
        self.tables: dict[str, Table[Any]] = {}
        self.tenants = self._table(records.Tenant)
        self.users = self._table(records.User, "tenant_id", "group_ids")
        self.guests = self._table(records.Guest, "tenant_id", "user_id")
        self.invitations = self._table(records.Invitation, "tenant_id")
        self.groups = self._table(records.Group, "tenant_id")
        self.roles = self._table(records.Role, "tenant_id", "service_id")
        self.grants = self._table(records.Grant, "tenant_id", "role_id", "user_id", "group_id")
        self.shares = self._table(records.Share, "tenant_id", "grant_id", "sharer_id", "user_id", "role_id", "scope_id")
        self.readings = self._table(records.Reading, "tenant_id", "farm_id")
        self.services = self._table(records.Service)
        self.routes = self._table(records.Route, "service_id")
        self.farms = self._table(records.Farm, "tenant_id")
        self.parcels = self._table(records.Parcel, "farm_id")
        self.ownerships = self._table(records.Ownership, "tenant_id", "farm_id", "user_id")
        self.doubts = self._table(records.Doubt)
        self.owners = self._owners()
        self.seedings = self._table(records.Seeding)
        self.turns = self._table(records.Turn)
        self.tickets = self._table(records.Ticket, "collections")
        self.tenant_defaults = self._table(records.TenantDefaults)
        self.sync_statuses = self._table(records.SyncStatus)
        self.backup_statuses = self._table(records.BackupStatus)
        self.alerts = self._table(records.Alert)
        self.sessions = self._table(records.Session, "user_id")
        self.revoked_tokens = self._table(records.RevokedToken)
        self.login_failures = self._table(records.LoginFailures, "account")
        self.links = self._table(records.Link, "user_id")
        self.unsent_mails = self._table(records.UnsentMail)
        self.receipts = self._table(records.Receipt, "user_id")
        self.second_factors = self._table(records.SecondFactor)
        self.passkeys = self._table(records.Passkey, "user_id")
        self.identities = self._table(records.Identity)
        self.challenges = self._table(records.Challenge, "network")
        self.api_keys = self._table(records.ApiKey, "user_id")
        self.erasures = self._table(records.Erasure)
        self.pending_erasures = self._table(records.PendingErasure)
        self.departures = self._table(records.Departure)
        self.signing_keys = self._table(records.SigningKey)
        self.id_token_keys = self._table(records.IdTokenKey)
        self.client_secrets = self._table(records.ClientSecret)
        self.authorizations = self._table(records.Authorization, "user_id")
        self.email_links = self._table(records.EmailLinks)
        self.certificates = self._table(records.Certificate)
        self.traffic = self._table(records.Traffic)

    def _table(self, record_type: type[R], *indexed: str) -> Table[R]:
        table = self.tables[record_type.kind] = Table(record_type, indexed)
        return table

    def _owners(self) -> Table[records.Owner]:
        self.tables[records.Owner.kind] = self.holdings = OwnerTable()  # in a draft: without its own writes
        return self.holdings

    def apply(self, puts: Iterable[records.Record], deletes: Iterable[Key]) -> set[str]:
        """Take in stored changes, and return the kinds that they touched."""
        kinds = set()
        for kind, record_id in deletes:
            self.tables[kind].remove(record_id)
            kinds.add(kind)
        for record in puts:
            self.tables[record.kind].put(record)
            kinds.add(record.kind)
        return kinds

    def snapshot(self) -> Iterator[records.Record]:
        """All records as they are now, whatever changes while they are gone through. It copies only references."""
        return chain(*(table.snapshot() for table in self.tables.values()))

    def keys_beyond(self, kept: Iterable[records.Record]) -> list[Key]:
        """The keys of all records here other than those."""
        if not any(map(len, self.tables.values())):
            return []
        keys = {(record.kind, record.id) for record in kept}
        return [(kind, r.id) for kind, table in self.tables.items() for r in table if (kind, r.id) not in keys]

    def farm_of(self, scope_type: records.ScopeType, scope_id: str | None) -> records.Farm | None:
        """The farm itself, or the farm that the parcel is on."""
        if scope_type == "parcel":
            parcel = self.parcels.get(scope_id)
            return self.farms.get(parcel.farm_id) if parcel else None
        return self.farms.get(scope_id)

    def grants_of(self, user: records.User) -> list[records.Grant]:
        """Their own and their groups', whether they count or not."""
        grants = self.grants.where(user_id=user.id)
        for group_id in user.group_ids:
            grants += self.grants.where(group_id=group_id)
        return grants

    def parcels_on(self, farm_id: str) -> list[records.Parcel]:
        """Without those that are gone."""
        return [parcel for parcel in self.parcels.where(farm_id=farm_id) if not parcel.gone]
