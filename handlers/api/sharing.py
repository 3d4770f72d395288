"""A farmer's say over their farm: who can see it, who has looked, and shares. And the office's list of shares."""

from datetime import date

from msgspec import Struct

from gatekeeper.core.directory import scopes, shares
from gatekeeper.core.errors import Forbidden
from gatekeeper.core.memory.tenancy import known_user
from gatekeeper.core.memory.view import View
from gatekeeper.core.sharing import own, readers
from gatekeeper.core.text import expiry
from gatekeeper.handlers.api.admin import AdminHandler, Limit, Offset, Page, PageQuery, PagingHandler
from gatekeeper.handlers.api.base import operation
from gatekeeper.handlers.base import Access
from gatekeeper.stores.records import Action, Reader, Share


class ScopeQuery(Struct):
    scope: str
    limit: Limit = 100
    offset: Offset = 0


class OwnQuery(Struct):
    limit: Limit = 100
    offset: Offset = 0


class ShareListing(Struct):
    id: str
    tenant_id: str
    grant_id: str
    shared_by: str | None  # a username. These three are null for someone who has left the tenant
    username: str | None
    email: str | None
    scope: str
    role: str
    actions: tuple[Action, ...]  # what it gives now
    expires_at: str | None


class ViewerListing(Struct):
    username: str
    name: str
    guest: bool
    scope: str
    actions: list[Action]
    shared_by: list[str]


class ReaderListing(Struct):
    day: date
    service: str | None  # its code
    reader: Reader
    username: str | None
    name: str | None
    api_key: bool
    certain: bool


class ReadersPage(Page[ReaderListing]):
    since: date | None
    partly_noted: list[str]


def _listing(view: View, share: Share) -> ShareListing:
    sharer, holder = (known_user(view, share.tenant_id, one) for one in (share.sharer_id, share.user_id))
    return ShareListing(
        id=share.id,
        tenant_id=share.tenant_id,
        grant_id=share.grant_id,
        shared_by=sharer.username if sharer else None,
        username=holder.username if holder else None,
        email=holder.email if holder else None,
        scope=f"{share.scope_type}:{share.scope_id}",
        role=view.roles[share.role_id].name,
        actions=own.actions_given(view, share),
        expires_at=expiry.written(shares.end_of(view, share)),
    )


class SharingHandler(PagingHandler):
    access = Access.USER

    def refuse_keys(self) -> None:
        if self.caller().key:  # the share would outlive it, and shed its limits
            raise Forbidden("An API key cannot share or take back. Sign in with a password.", code="key_limit")


class ViewersHandler(SharingHandler):
    @operation(query=ScopeQuery, answer=Page[ViewerListing])
    async def get(self) -> None:
        """Who can see a scope ("farm:UUID" or "parcel:UUID") that the caller may share, besides platform admins."""
        query, view = self.parse_query(ScopeQuery), self.gateway.state.view
        mine = own.find(view, self.caller(), query.scope)

        def listing(one: own.Viewer) -> ViewerListing:
            place, sharers = one.parcel or mine.place, [user.username for user in one.shared_by]
            scope = scopes.scope_of(place)
            return ViewerListing(one.user.username, own.name_of(one.user), one.is_guest, scope, one.actions, sharers)

        self.reply(self.page_of(await own.viewers_of(view, mine), query, listing))


class ReadersHandler(SharingHandler):
    @operation(query=ScopeQuery, answer=ReadersPage)
    async def get(self) -> None:
        """Who has read the records of a scope that the caller may share, in which service, on which day (UTC).

        Where `certain` is false, the gateway did not see whose records were read. Nothing is known of the days before
        `since`. In the services in `partly_noted`, only requests that name a parcel are noted.
        """
        query, gateway, view = self.parse_query(ScopeQuery), self.gateway, self.gateway.state.view
        mine = own.find(view, self.caller(), query.scope)
        found = await readers.readers_of(view, gateway.read_log, mine)
        gateway.trail.note_look(self.actor, mine.tenant_id, mine.place)
        days = sorted(((day, one) for one in found.looks for day in one.days), key=lambda pair: pair[0], reverse=True)
        page = self.page_of(days, query, lambda pair: _reader(*pair))
        codes = [service.code for service in found.partly_noted]
        self.reply(ReadersPage(page.count, page.next, page.results, found.since, codes))


def _reader(day: date, looks: readers.Looks) -> ReaderListing:
    username, name = (looks.user.username, own.name_of(looks.user)) if looks.user else (None, None)
    code = looks.service.code if looks.service else None
    return ReaderListing(day, code, looks.reader, username, name, looks.by_key, looks.certain)


class OwnSharesHandler(SharingHandler):
    @operation(query=OwnQuery, answer=Page[ShareListing])
    def get(self) -> None:
        """The shares that the caller has made."""
        view, query = self.gateway.state.view, self.parse_query(OwnQuery)
        self.reply(self.page_of(own.shares_by(view, self.caller()), query, lambda share: _listing(view, share)))

    @operation(body=shares.ShareFields, answer=ShareListing, statuses=(201,))
    async def post(self) -> None:
        """Share a farm or parcel with a member or guest of its tenant. The role is Viewer, unless one is named."""
        self.refuse_keys()
        share = await self.gateway.state.change(self.actor, shares.create, self.parse(shares.ShareFields))
        self.reply(_listing(self.gateway.state.view, share), 201)


class OwnShareHandler(SharingHandler):
    @operation(statuses=(204,))
    async def delete(self, share_id: str) -> None:
        """Take back a share."""
        self.refuse_keys()
        await self.gateway.state.change(self.actor, shares.take_back, share_id)
        self.reply(None, 204)


class SharesHandler(AdminHandler):
    @operation(query=PageQuery, answer=Page[ShareListing])
    def get(self) -> None:
        """List what holders of grants have shared."""
        view = self.gateway.state.view
        self.reply_page(view.shares, lambda share: _listing(view, share))


class ShareHandler(AdminHandler):
    @operation(statuses=(204,))
    async def delete(self, share_id: str) -> None:
        """End a share."""
        await self.gateway.state.change(self.actor, shares.delete, share_id)
        self.reply(None, 204)
