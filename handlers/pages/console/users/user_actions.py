"""What an admin does for users, beyond editing them."""

import re

from gatekeeper.core.auth.mfa import second_factor
from gatekeeper.core.auth.one_time_links import links
from gatekeeper.core.directory import groups, users
from gatekeeper.core.errors import Invalid, NotFound
from gatekeeper.core.languages import durations
from gatekeeper.core.operations import lost_device
from gatekeeper.handlers.base import Access
from gatekeeper.handlers.pages.base import PageHandler
from gatekeeper.handlers.pages.console.access import picker
from gatekeeper.handlers.pages.console.users.user_import import MAX_UPLOADED_USERS as MAX_UPLOADED_USERS
from gatekeeper.handlers.pages.console.users.user_import import ImportPage as ImportPage
from gatekeeper.handlers.pages.forms import FormPage, Question, confirmed
from gatekeeper.handlers.pages.my_account.account import NewKeyPage
from gatekeeper.handlers.pages.widgets import Field, counted
from gatekeeper.stores.records import User

MAX_NEW_MEMBERS = 1000


class UserStep(PageHandler):
    access = Access.ADMIN

    def subject(self, user_id: str) -> tuple[User, str]:
        """The user, and their page."""
        user = self.authority.find(self.view.users, user_id)
        return user, f"/admin/users/{user.id}/"


class Unlock(UserStep):
    async def post(self, user_id: str) -> None:
        user, back = self.subject(user_id)
        await self.gateway.state.change(self.actor, users.unlock, user.id)
        self.go(back, f"{user.username} may try to sign in again.")


class PasswordLink(UserStep):
    async def post(self, user_id: str) -> None:
        (user, back), hours = self.subject(user_id), self.gateway.settings.login.link_hours
        if self.asked("by") == "mail":
            await self.gateway.password_links.send(self.actor, [user.id])
            self.go(back, f"Mailing a password link to {user.email}. If that fails, it shows under Mail.")
            return
        secret = await self.gateway.state.change(self.actor, links.for_password, user.id, hours)
        lifetime = durations.lifetime(hours * 3600)
        self.render(
            "secret.html",
            title=f"Password link for {user.username}",
            intro=f"Send it to the user yourself. Whoever opens it within {lifetime} can set the password, once.",
            label="Link",
            secrets=[self.public_url + links.path(secret)],
            back=back,
        )


class ResetSecondFactor(UserStep):
    async def post(self, user_id: str) -> None:
        user, back = self.subject(user_id)
        notes = ["Their password alone will sign them in, and their recovery codes will stop working."]
        question = Question(f"Remove the second factor of {user.username}?", "Remove", back, notes)
        if await confirmed(self, question, second_factor.reset, user.id):
            self.go(back, "The second factor is removed.")


class LostDevice(UserStep):
    async def post(self, user_id: str) -> None:
        user, back = self.subject(user_id)
        left = lost_device.what_is_left(self.view, user)
        notes = ["They are signed out everywhere. Their second factor, passkeys, API keys and password links go.", left]
        question = Question(f"Lock out the lost device of {user.username}?", "Lock it out", back, notes)
        if await confirmed(self, question, lost_device.lock_out, user.id):
            self.go(back, f"{user.username} is signed out everywhere. {left}")


class UserKeyPage(UserStep, NewKeyPage):
    def owner(self, *path: str) -> tuple[User, str]:
        return self.subject(path[0])


class MembersPage(FormPage):
    access = Access.ADMIN

    async def show(self, *path: str) -> None:
        group = self.authority.find(self.view.groups, path[0])
        people, more = picker.non_members(self.authority, group, self.sent("find_who"), set(self.sent_all("who")))
        field = Field("names", "Usernames or emails", "lines", hint="One a line, or with commas between.")
        self.render("console/members.html", group=group, people=people, more_people=more, fields=[field])

    async def submit(self, *path: str) -> None:
        group, leaving = self.authority.find(self.view.groups, path[0]), self.sent_all("remove")
        if self.sent("search"):
            await self.show(*path)
            return
        ticked = (value.removeprefix("user:") for value in self.sent_all("who"))
        ids = leaving or list(dict.fromkeys([*ticked, *self._named(group.tenant_id)]))
        if not 0 < len(ids) <= MAX_NEW_MEMBERS:
            raise Invalid.field("who", f"Choose between 1 and {MAX_NEW_MEMBERS:,} users.")
        await self.gateway.state.change(self.actor, groups.set_membership, group.id, ids, not leaving)
        self.go(f"/admin/groups/{group.id}/", f"{'Removed' if leaving else 'Added'} {counted(len(ids), 'member')}.")

    def _named(self, tenant_id: str) -> list[str]:
        authority, names = self.authority, list[str]()
        for line in self.sent("names").split("\n"):
            is_one_name = authority.covers(self.view.users.named(line.strip()))  # a username may hold a comma
            names += filter(None, map(str.strip, [line] if is_one_name else re.split("[,;]", line)))
        if len(names) > MAX_NEW_MEMBERS:
            raise Invalid.field("names", f"Name at most {MAX_NEW_MEMBERS:,} users.")
        found, unknown = {}, []
        for name in names:
            user = self.view.users.named(name)
            if user and authority.covers(user) and user.tenant_id == tenant_id:
                found[user.id] = user
            else:
                unknown.append(name)
        if unknown:
            message = f"This tenant has no user named {', '.join(unknown[:10])}."
            raise NotFound(message, fields={"names": message})
        return list(found)
