"""For the holder of a grant with `may_share`: who can see their farm, who has looked, and their shares."""

from datetime import UTC

from msgspec import Struct

from gatekeeper.core.access.hand_over import calendar_targets
from gatekeeper.core.access.places import by_name
from gatekeeper.core.directory import scopes, shares
from gatekeeper.core.errors import Invalid
from gatekeeper.core.languages import Joined, Text
from gatekeeper.core.memory.shares import place_of
from gatekeeper.core.memory.tenancy import known_user
from gatekeeper.core.sharing import own, readers
from gatekeeper.core.text import expiry
from gatekeeper.handlers.base import Access
from gatekeeper.handlers.pages.base import PageHandler
from gatekeeper.handlers.pages.forms import FormPage
from gatekeeper.handlers.pages.widgets import Cell, Field, Row, in_order, page_of
from gatekeeper.stores.records import Farm, Parcel, Reader, Share

PLACES_SUMMED_UP = 3  # on the account page
NAMES_SUMMED_UP = 4

_UNNAMED: dict[Reader, str] = {
    "user": Text("A deleted account"),
    "platform_admin": Text("A platform admin"),
    "service_account": Text("A service’s own account"),
    "unknown": Text("Someone"),
}


class Summary(Struct):
    place: Farm | Parcel
    viewers: str
    readers: str


class ShareLine(Struct):
    id: str
    holder: str
    place: str
    role: str
    until: float | None
    counts: bool


async def summaries(page: PageHandler) -> tuple[list[Summary], bool]:
    """For the account page, and whether the list of all has more to show."""
    view, me, found = page.view, page.caller.user, []
    places = own.places_of(view, page.caller)
    for mine in [own.find(view, page.caller, scopes.scope_of(place)) for place in places[:PLACES_SUMMED_UP]]:
        viewers = [own.name_of(one.user) for one in await own.viewers_of(view, mine) if one.user.id != me.id]
        looks = (await readers.readers_of(view, page.gateway.read_log, mine)).looks
        others = [one for one in looks if one.certain and not (one.user and one.user.id == me.id)]
        latest = [f"{page.say(_reader(one))} ({page.say(_service(one))}, {one.days[0]})" for one in others]
        found.append(Summary(mine.place, _some(viewers), _some(latest)))
    return found, len(places) > len(found) or bool(own.shares_by(view, page.caller))


def _some(names: list[str]) -> str:
    names = list(dict.fromkeys(names))
    return ", ".join([*names[:NAMES_SUMMED_UP], "…"] if len(names) > NAMES_SUMMED_UP else names)


def _reader(looks: readers.Looks) -> str:
    return own.name_of(looks.user) if looks.user else _UNNAMED[looks.reader]


def _service(looks: readers.Looks) -> str:
    return looks.service.name if looks.service else Text("a deleted service")


class ShowsShares(PageHandler):
    access = Access.USER

    def share_line(self, share: Share) -> ShareLine:
        view, place = self.view, place_of(self.view, share)
        holder, farm = known_user(view, share.tenant_id, share.user_id), place and scopes.farm_of(view, place)
        return ShareLine(
            share.id,
            own.name_of(holder) if holder else self.say(_UNNAMED["unknown"]),
            place.name if place and farm and farm.tenant_id == share.tenant_id else "",
            view.roles[share.role_id].name,
            shares.end_of(view, share),
            bool(own.actions_given(view, share)),
        )


class SharingPage(ShowsShares):
    def get(self) -> None:
        lines = list(map(self.share_line, own.shares_by(self.view, self.caller)))
        self.render(
            "sharing/all.html", page=page_of(own.places_of(self.view, self.caller), self.asked("page")), shares=lines
        )


class PlacePage(ShowsShares, FormPage):
    def _find(self, place_id: str) -> own.Own:
        if (place := self.view.farms.get(place_id) or self.view.parcels.get(place_id)) is None:
            raise shares.not_ones_own()
        return own.find(self.view, self.caller, scopes.scope_of(place))

    async def show(self, *path: str) -> None:
        view, mine = self.view, self._find(path[0])
        viewers, found = await own.viewers_of(view, mine), await readers.readers_of(view, self.gateway.read_log, mine)
        self.gateway.trail.note_look(self.actor, mine.tenant_id, mine.place)
        parcels = sorted(view.parcels_on(mine.place.id), key=by_name)
        here = {mine.place.id, *(parcel.id for parcel in parcels)}
        login = self.gateway.settings.login
        self.render(
            "sharing/place.html",
            place=mine.place,
            farm=mine.farm,
            parcels=parcels,
            viewers=page_of(viewers, self.asked("page")),
            viewer_row=self._viewer_row,
            is_calendar_open=login.hand_over == "viewers" and bool(calendar_targets(login)),
            readers=found,
            reader_rows=list(map(self._reader_row, found.looks)),
            shares=[self.share_line(one) for one in own.shares_by(view, self.caller) if one.scope_id in here],
            fields=self._fields(mine, parcels),
        )

    def _viewer_row(self, viewer: own.Viewer) -> Row:
        notes: list[str] = [Text("Guest")] if viewer.is_guest else []
        notes += [Text("Being a tenant admin")] if viewer.user.tenant_admin else []
        notes += [Text("Shared by {name}", name=own.name_of(user)) for user in viewer.shared_by]
        where = (
            self.say(Text("Only on {parcel}", parcel=viewer.parcel.name or viewer.parcel.id)) if viewer.parcel else ""
        )
        who = Cell(own.name_of(viewer.user), note=self.say(Joined(" · ", notes)))
        return Row(viewer.user.id, [who, Cell(self.say(in_order(viewer.actions)), note=where)])

    def _reader_row(self, looks: readers.Looks) -> Row:
        notes: list[str] = [Text("With an API key")] if looks.by_key else []
        notes += [] if looks.certain else [Text("Perhaps: the gateway could not tell whose records were read.")]
        latest, *earlier = (day.isoformat() for day in looks.days)
        unbroken = ", ".join(earlier).replace("-", "\u2011")  # no date is split between two lines
        who = Cell(self.say(_reader(looks)), note=self.say(Joined(" · ", notes)))
        return Row("", [who, Cell(self.say(_service(looks))), Cell(latest, note=unbroken)])

    def _fields(self, mine: own.Own, parcels: list[Parcel]) -> list[Field]:
        roles = shares.roles_to_share(self.view, self.caller.user, mine.place)
        options = [(role.id, f"{role.name}: {self.say(in_order(role.actions))}") for role in roles]
        whole = (scopes.scope_of(mine.place), self.say(Text("The whole farm")))
        places = [whole, *((scopes.scope_of(parcel), parcel.name or parcel.id) for parcel in parcels)]
        return [
            Field("email", Text("Email"), "email", hint=Text("Of a member or a guest of your tenant."), required=True),
            *([Field("scope", Text("Farm or parcel"), "select", options=places)] if parcels else []),
            Field("role", Text("Role"), "select", options=options),
            Field("expires_at", Text("Last day"), "date", hint="UTC" if self.zone is UTC else "", required=True),
        ]

    async def submit(self, *path: str) -> None:
        place = self._find(path[0]).place
        scope = self.sent("scope") or scopes.scope_of(place)
        try:
            end = expiry.written(expiry.read(self.sent("expires_at"), zone=self.zone))
        except Invalid:
            end = None  # which is refused in the viewer's language
        fields = shares.ShareFields(self.sent("email"), scope, end or "", self.sent("role"))
        await self.gateway.state.change(self.actor, shares.create, fields)
        # With no fragment of its own, a browser would keep the form's, and scroll past the notice.
        self.go(f"/account/sharing/{place.id}/#", Text("It is shared. They can see it from now on."))


class TakeBack(PageHandler):
    access = Access.USER

    async def post(self, share_id: str) -> None:
        place = self.view.farms.get(self.asked("from")) or self.view.parcels.get(self.asked("from"))
        await self.gateway.state.change(self.actor, shares.take_back, share_id)
        is_own = place and shares.grants_to_share(self.view, self.caller.user, place)
        self.go(
            f"/account/sharing/{place.id}/" if place and is_own else "/account/sharing/", Text("The share has ended.")
        )
