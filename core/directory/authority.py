"""What an admin may see and manage. To a tenant admin, anything else does not exist."""

from gatekeeper.core.errors import Forbidden, Invalid, NotFound
from gatekeeper.core.languages import Text
from gatekeeper.core.memory.draft import Actor, Draft
from gatekeeper.core.memory.tables import R, Table
from gatekeeper.core.memory.tenancy import guest_in
from gatekeeper.core.memory.tenancy import managing_tenant as managing_tenant
from gatekeeper.core.memory.view import View
from gatekeeper.core.text.expiry import has_ended
from gatekeeper.stores import records
from gatekeeper.stores.records import Guest, Record, User

_HELD = (records.Grant, records.Session, records.ApiKey)  # by a user, and hidden if that user is
_OF_A_TENANT = (
    records.Group, records.Role, records.Grant, records.Farm, records.Ownership, Guest, records.Invitation,
    records.Share,
)  # fmt: skip


def can_sign_in(view: View, user: User) -> bool:
    tenant = view.tenants.get(user.tenant_id)
    return user.active and not has_ended(user) and (user.tenant_id is None or (tenant is not None and tenant.active))


def is_registrar(user: User) -> bool:
    """Whether they may register the routes of some service."""
    return user.platform_admin or (bool(user.may_register) and not user.read_only)


def is_admin(user: User) -> bool:
    return user.platform_admin or (user.tenant_admin and user.tenant_id is not None)


def is_offered(service: records.Service, tenant_id: str | None) -> bool:
    return service.tenant_ids is None or tenant_id in service.tenant_ids


def has_platform_admin(view: View) -> bool:
    return any(user.platform_admin and can_sign_in(view, user) for user in view.users)


def keep_a_platform_admin(draft: Draft, field: str) -> None:
    """One with no end, for an end comes with no change that could be refused."""

    def has_one(view: View) -> bool:
        return any(user.platform_admin and user.expires_at is None and can_sign_in(view, user) for user in view.users)

    if not has_one(draft) and has_one(draft.base):
        raise Invalid.field(field, "That would lock out the last active platform admin. Make another first.")


class Authority:
    def __init__(self, view: View, actor: Actor) -> None:
        """Raises Forbidden unless the actor is an admin now."""
        self.view = view
        self._user_id = actor.user_id
        # In a draft, powers are those from before the change, which may be the actor's own demotion.
        before = view.base if isinstance(view, Draft) else view
        user = before.users.get(actor.user_id)
        if isinstance(view, Draft) and not actor.trusted:
            view.used.update((User.kind, records.Tenant.kind))
        if not actor.trusted and not (user and is_admin(user) and can_sign_in(before, user)):
            raise Forbidden(Text("Only admins may do this."))
        self.platform = actor.trusted or (user is not None and user.platform_admin)
        self.tenant_id = user.tenant_id if user and not self.platform else None

    @classmethod
    def of(cls, draft: Draft) -> "Authority":
        return cls(draft, draft.actor)

    def require_platform(self, deed: str) -> None:
        if not self.platform:
            raise Forbidden(f"Only a platform admin may {deed}.")

    def covers(self, record: Record | None) -> bool:
        if record is None or self.platform:
            return record is not None
        # No `match`: its patterns would double the time of a list of 10,000.
        if isinstance(record, User):
            return managing_tenant(record) == self.tenant_id
        if isinstance(record, _HELD) and record.user_id is not None:
            if getattr(record, "tenant_id", self.tenant_id) != self.tenant_id:
                return False
            if managing_tenant(self.view.users.get(record.user_id)) == self.tenant_id:
                return True
            return isinstance(record, records.Grant) and guest_in(self.view, self.tenant_id, record.user_id) is not None
        if isinstance(record, _OF_A_TENANT):
            return record.tenant_id == self.tenant_id
        if isinstance(record, records.Parcel):
            return self.covers(self.view.farms.get(record.farm_id))
        if isinstance(record, records.Service):
            return is_offered(record, self.tenant_id)
        return isinstance(record, records.Tenant) and record.id == self.tenant_id

    def find(self, table: Table[R], record_id: str | None, field: str | None = None) -> R:
        """`field` names the input that held the id, if it was not the URL."""
        record = table.get(record_id)
        if record is None or not self.covers(record):
            message = f"No such {table.record_type.kind.replace('_', ' ')}."
            raise NotFound(message, fields={field: message} if field else None)
        return record

    def visible(self, table: Table[R]) -> list[R]:
        return list(table) if self.platform else [record for record in table if self.covers(record)]

    def knows(self, user: User | None) -> bool:
        """Whether the user may be named to this admin: one of the tenant's own, or its guest."""
        return user is not None and (self.covers(user) or guest_in(self.view, self.tenant_id, user.id) is not None)

    def other_user(self, user_id: str) -> User:
        """For steps on a user's credentials. On their own, an admin must give their password like anyone."""
        user = self.find(self.view.users, user_id)
        if user.id == self._user_id:
            raise Forbidden("Use your account page for your own password and second factor.")
        return user

    def tenant_for(self, tenant_id: str | None) -> records.Tenant:
        """The tenant in which to create something. A tenant admin need not name theirs."""
        if not (tenant_id or self.tenant_id):
            raise Invalid.field("tenant_id", "Choose a tenant.")
        return self.find(self.view.tenants, tenant_id or self.tenant_id, "tenant_id")


def require_self_or_admin(draft: Draft, user_id: str) -> User:
    """The user whose sessions, keys or second factor are to be changed."""
    user = draft.users.get(user_id)
    if user is not None and user.id == draft.actor.user_id:
        return user
    try:
        return Authority.of(draft).find(draft.users, user_id)
    except Forbidden:
        raise NotFound("No such user.") from None
