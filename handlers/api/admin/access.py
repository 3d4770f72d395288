"""/api/admin/access/: who can see a farm, a parcel or a record."""

from msgspec import Struct

from gatekeeper.core.access.audience import Holder, Way, audience_for, audience_of
from gatekeeper.core.access.callers import Source
from gatekeeper.core.directory import scopes
from gatekeeper.core.places import moving, placeable
from gatekeeper.core.text import expiry
from gatekeeper.handlers.api import parsing
from gatekeeper.handlers.api.admin import AdminHandler, Limit, Offset, Page
from gatekeeper.handlers.api.base import operation
from gatekeeper.stores.records import Action, ScopeType


class AccessQuery(Struct):
    scope: str = ""
    limit: Limit = 100
    offset: Offset = 0
    service_id: str = ""  # these three in place of a scope
    collection: str = ""
    record_id: str = ""


class Through(Struct):
    source: Source
    role: str
    actions: list[Action]
    scope_type: ScopeType
    scope_id: str
    grant_id: str | None
    group: str | None
    expires_at: str | None
    share_id: str | None = None


class UserAccess(Struct):
    user_id: str
    username: str
    guest: bool
    actions: list[Action]
    expires_at: str | None
    through: list[Through]


class AccessHandler(AdminHandler):
    @operation(query=AccessQuery, answer=Page[UserAccess])
    async def get(self) -> None:
        """Who has which actions on a scope ("farm:UUID" or "parcel:UUID") or a record: through what, and until when."""
        query, authority = self.parse_query(AccessQuery), self.authority
        if query.scope:
            found = await audience_of(authority, scopes.find(authority, query.scope))
        elif query.record_id:
            service = authority.find(authority.view.services, query.service_id, "service_id")
            [key] = moving.keys_for(self.gateway, authority, service, query.collection, [query.record_id])
            item = placeable.managed(self.gateway, authority, key)
            found = await audience_for(authority, placeable.target_of(self.gateway, item))
        else:
            raise parsing.invalid({"scope": parsing.REQUIRED})
        self.reply(self.page_of(found, query, self._access))

    def _access(self, holder: Holder) -> UserAccess:
        user, ways = holder.user, list(map(self._through, holder.ways))
        return UserAccess(
            user.id, user.username, holder.is_guest, sorted(holder.actions), expiry.written(holder.until), ways
        )

    def _through(self, way: Way) -> Through:
        right, group = way.right, self.gateway.state.view.groups.get(way.grant.group_id if way.grant else None)
        return Through(
            source=right.source,
            role=right.role,
            actions=sorted(way.actions),
            scope_type=right.scope_type,
            scope_id=right.scope_id,
            grant_id=right.grant_id,
            group=group.name if group else None,
            expires_at=expiry.written(way.until),
            share_id=right.share_id,
        )
