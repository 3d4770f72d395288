"""Password links by mail: from an admin, and for whoever has forgotten theirs."""

import codecs
import secrets
from collections.abc import Iterable
from contextlib import suppress

from msgspec import Struct
from msgspec.structs import replace

from gatekeeper.core.auth.one_time_links import links
from gatekeeper.core.auth.throttle import LinkThrottle
from gatekeeper.core.directory.authority import Authority, can_sign_in
from gatekeeper.core.errors import Invalid, Unavailable
from gatekeeper.core.mail import letters, unsent
from gatekeeper.core.mail.letters import Letter
from gatekeeper.core.mail.mailer import Mailer, Queued
from gatekeeper.core.memory.draft import Actor, Draft
from gatekeeper.core.memory.state import State
from gatekeeper.core.settings.schema import LoginSettings
from gatekeeper.core.text.expiry import has_ended
from gatekeeper.stores.records import User

ASKED_SECONDS = 3600  # how long a link that anyone can ask for lasts, at most
LONGEST_DELAY_SECONDS = 2.0
MOST_AT_ONCE = 1000
_LONGEST_NAME = 1000  # no account's is longer


class Issued(Struct):
    """New links for several users."""

    letters: list[Letter] = []
    secrets: list[tuple[User, str]] = []  # of the links that the admin must pass on
    passed_over: list[User] = []

    def links(self, public_url: str) -> list[tuple[User, str]]:
        return [(user, public_url + links.path(secret)) for user, secret in self.secrets]


def as_csv(linked: Iterable[tuple[User, str]]) -> bytes:
    from gatekeeper.core.files import spreadsheet  # not at the start

    rows = [(user.username, user.email, user.first_name, user.last_name, link) for user, link in linked]
    return codecs.BOM_UTF8 + spreadsheet.write([("username", "email", "first_name", "last_name", "link"), *rows])


class PasswordLinks:
    def __init__(self, settings: LoginSettings, state: State, mailer: Mailer) -> None:
        self._settings = settings
        self._state = state
        self._mailer = mailer

    def letter_for(self, draft: Draft, user_id: str) -> Letter:
        """Makes an admin's link, and the letter for `Mailer.send`. Earlier links stop working."""
        self._mailer.require_set_up()
        hours = self._settings.link_hours
        secret = links.for_password(draft, user_id, hours, by_mail=True)
        user, link = draft.users[user_id], self._mailer.link(links.path(secret))
        return letters.password_link(user, link, hours * 3600, self._mailer.language_for(user))

    def issue(self, draft: Draft, users: Iterable[User], by_mail: bool) -> Issued:
        """A link for each who has not ended. With `by_mail`, it is in a letter for those who can get one."""
        issued = Issued()
        for user in users:
            if has_ended(user):
                issued.passed_over.append(user)
            elif by_mail and not links.why_no_mail(draft, user):
                issued.letters.append(self.letter_for(draft, user.id))
            else:
                issued.secrets.append((user, links.for_password(draft, user.id, self._settings.link_hours)))
        return issued

    def issue_again(self, draft: Draft, user_ids: Iterable[str], by_mail: bool) -> Issued:
        """As `issue`, for an admin's pick from a list. It passes over the admin, and those who cannot sign in."""
        authority, ids = Authority.of(draft), dict.fromkeys(user_ids)
        if by_mail:
            self._mailer.require_set_up()
        if not 0 < len(ids) <= MOST_AT_ONCE:
            raise Invalid.field("user_ids", f"Choose between 1 and {MOST_AT_ONCE:,} users.")
        chosen = [authority.find(draft.users, user_id, "user_ids") for user_id in ids]
        due = {user.id: user for user in chosen if can_sign_in(draft, user) and user.id != draft.actor.user_id}
        issued = self.issue(draft, due.values(), by_mail)
        issued.passed_over = [user for user in chosen if user.id not in due]
        return issued

    async def send_again(self, actor: Actor, user_ids: list[str], by_mail: bool) -> Issued:
        issued = await self._state.change(actor, self.issue_again, user_ids, by_mail)
        if issued.letters:
            await self._mailer.send(*issued.letters)
        return issued

    async def send(self, actor: Actor, user_ids: Iterable[str]) -> list[Queued]:
        """To all of them, or to none."""
        ids = dict.fromkeys(user_ids)
        made = await self._state.change(actor, lambda draft: [self.letter_for(draft, user_id) for user_id in ids])
        return await self._mailer.send(*made)

    def failed(self, actor: Actor) -> list[str]:
        """The ids of the users whose link did not go out, and to whom this admin can mail a new one."""
        view = self._state.view
        mails = unsent.failed(Authority(view, actor))
        users = (view.users[mail.user_id] for mail in mails if mail.user_id and mail.purpose == letters.PASSWORD_LINK)

        def is_due(user: User) -> bool:
            has_copied_link = any(not link.sent_to for link in view.links.where(user_id=user.id))  # it would be voided
            return user.id != actor.user_id and not has_copied_link and not links.why_no_mail(view, user)

        return sorted({user.id for user in users if is_due(user)})

    async def ask(self, actor: Actor, name: str, language: str, leads_to: str = "") -> None:
        """Does the same for every name. The account is only looked for later, when nobody is timing it."""
        self._mailer.require_set_up()
        name = name.strip()[:_LONGEST_NAME]
        await LinkThrottle(self._settings, name, actor.address).count_request(self._state, actor)
        stranger = replace(actor, name="", user_id=None, before_commit=None)
        self._mailer.in_background(self._answer(stranger, name, language, leads_to))

    async def _answer(self, stranger: Actor, name: str, language: str, leads_to: str) -> None:
        # At a moment that cannot be foreseen, or the work would show in the time of the next request.
        await self._mailer.pause(secrets.SystemRandom().uniform(0.1, 1) * LONGEST_DELAY_SECONDS)
        with suppress(Unavailable):  # the log tells of the store's fault
            seconds = min(ASKED_SECONDS, self._settings.link_hours * 3600)
            if made := await self._state.change(stranger, links.on_request, name, seconds, leads_to):
                user, secret = made
                link = self._mailer.link(links.path(secret))
                language = language or self._mailer.language_for(user)
                [queued] = await self._mailer.send(letters.forgotten_password(user, link, seconds, language))
                if await queued.outcome:  # it failed, so it must not count among the few that a user may have
                    await self._state.change(stranger, links.withdraw, secret)
