"""Forms that keep what was typed, and steps that ask first."""

from collections import Counter
from collections.abc import Callable, Collection, Sequence

from msgspec import Struct

from gatekeeper.core.auth import common_passwords
from gatekeeper.core.auth.passwords import SHORTEST
from gatekeeper.core.directory.authority import Authority, is_admin
from gatekeeper.core.errors import Invalid, Refusal
from gatekeeper.core.languages import Text
from gatekeeper.core.memory.draft import Draft
from gatekeeper.handlers.pages.base import PageHandler
from gatekeeper.handlers.pages.idempotency import ONCE
from gatekeeper.handlers.pages.widgets import Field, counted

# What a confirmation counts among the things that go with a step.
_NOUNS = {
    "user": "user",
    "group": "group",
    "role": "role",
    "grant": "grant",
    "share": "share",
    "route": "route",
    "session": "session",
    "api_key": "API key",
}


class FormPage(PageHandler):
    """`show` draws the page and `submit` acts on it. If that is refused, the page is drawn again, saying why."""

    async def show(self, *path: str) -> None:
        raise NotImplementedError

    async def submit(self, *path: str) -> None:
        raise NotImplementedError

    async def get(self, *path: str) -> None:
        await self.show(*path)

    async def post(self, *path: str) -> None:
        try:
            await self.submit(*path)
        except Refusal as refusal:
            self.refusal = self.rejection = refusal
            self.set_status(400 if refusal.status == 401 else refusal.status)  # 401 would call for a challenge
            self.answer_headers.update(refusal.headers)
            await self.show(*path)

    def show_form(
        self, title: str, fields: Sequence[Field], verb: str, back: str = "", intro: str = "", account: str = ""
    ) -> None:
        """`account` tells a password manager whose password the form asks for."""
        self.render("form.html", title=title, fields=fields, verb=verb, back=back, intro=intro, account=account)

    def new_password(self, name: str = "password") -> str:
        """The value of the two fields that `password_fields` makes."""
        if self.sent(name) != self.sent("again"):
            raise Invalid.field("again", Text("The two passwords differ."))
        common_passwords.refuse(self.sent(name), name)
        return self.sent(name)


def password_fields(name: str = "password", label: str = "", again: str = "") -> list[Field]:
    hint = Text("At least {least} characters.", least=SHORTEST)
    again = again or (f"{label} again" if label else Text("Password again"))
    return [
        Field(name, label or Text("Password"), "password", hint=hint, required=True, autocomplete="new-password"),
        Field("again", again, "password", required=True, autocomplete="new-password"),
    ]


class Question(Struct, frozen=True):
    """What is asked before a step that cannot be undone."""

    text: str
    verb: str
    back: str  # where Cancel leads
    notes: Sequence[str] = ()  # what the step brings about, besides deletions
    about: Collection[str] = ()  # the ids of the records that `text` names


async def confirmed(page: PageHandler, question: Question, edit: Callable[..., object], *arguments: object) -> bool:
    """Make the change if this request confirms it. If not, ask, and say what would go with it.

    That list comes from a trial run of the very same change, so a step that would be refused is never asked about.
    """
    state = page.gateway.state
    if page.sent("confirmed"):
        await state.change(page.actor, edit, *arguments)
        return True

    def try_out(draft: Draft) -> Counter[str]:
        edit(draft, *arguments)
        gone = [before for before, after in draft.differences() if before and not after]
        if is_admin(page.caller.user):
            gone = list(filter(Authority(draft.base, page.actor).covers, gone))
        return Counter(record.kind for record in gone if record.id not in question.about and record.kind in _NOUNS)

    losses = await state.preview(page.actor, try_out)
    ask(page, question, [counted(number, _NOUNS[kind]) for kind, number in losses.items()])
    return False


def ask(page: PageHandler, question: Question, losses: Sequence[str] = ()) -> None:
    """Its button sends the same form again, with the field "confirmed"."""
    names = (name for name in page.request.body_arguments if name not in ("_xsrf", ONCE))
    resent = [(name, value) for name in names for value in page.sent_all(name)]
    page.render("confirm.html", question=question, losses=losses, resent=resent)
