"""Password links for many users at once."""

import base64

from gatekeeper.core.access import lacking
from gatekeeper.core.directory import listing
from gatekeeper.core.errors import Invalid
from gatekeeper.core.languages import durations
from gatekeeper.core.mail import password_links
from gatekeeper.core.mail.password_links import Issued
from gatekeeper.handlers.base import Access
from gatekeeper.handlers.pages.base import PageHandler
from gatekeeper.handlers.pages.console.section import chosen_tenant_id
from gatekeeper.handlers.pages.forms import Question, ask
from gatekeeper.handlers.pages.widgets import counted
from gatekeeper.stores.records import User


def show_links(page: PageHandler, linked: list[tuple[User, str]], summary: str, notes: list[str]) -> None:
    page.render(
        "console/import_links.html",
        summary=summary,
        notes=notes,
        links=linked,
        lifetime=durations.lifetime(page.gateway.settings.login.link_hours * 3600),
        download=base64.b64encode(password_links.as_csv(linked)),
    )


def mailing(count: int) -> str:
    return f"Mailing {counted(count, 'password link')}. Any that fail show under Mail." if count else ""


class LinksPage(PageHandler):
    """For the ticked users, or for all on every page of the list who have no password."""

    access = Access.ADMIN

    async def post(self) -> None:
        gateway, back = self.gateway, self.with_query("/admin/users/")
        ids, by_mail = self._chosen(), gateway.mailer.is_set_up
        if not self.sent("confirmed"):
            issued = await gateway.state.preview(self.actor, gateway.password_links.issue_again, ids, by_mail)
            ask(self, _question(issued, back))
            return
        issued = await gateway.password_links.send_again(self.actor, ids, by_mail)
        summary = mailing(len(issued.letters)) or f"Made {counted(len(issued.secrets), 'password link')}."
        if issued.secrets:
            show_links(self, issued.links(self.public_url), summary, [])
        else:
            self.go(back, summary)

    def _chosen(self) -> list[str]:
        ids = self.sent_all("ids")
        if self.sent("all"):
            found = listing.search(self.authority, self.view.users, self.asked("q"), chosen_tenant_id(self))
            ids = [user.id for user in lacking.only(self.authority, found, "password")]
        if not ids:
            raise Invalid("Tick one or more users first.")
        return ids


def _question(issued: Issued, back: str) -> Question:
    mailed, shown = len(issued.letters), len(issued.secrets)
    if not mailed + shown:
        raise Invalid("None of them can get a link: they cannot sign in, or it is you.")
    notes = [f"By mail: {mailed:,}."] * bool(mailed) + [f"For you to pass on: {shown:,}."] * bool(shown)
    notes.append("Their earlier links stop working. No password changes until a link is used.")
    if issued.passed_over:
        notes.append(f"Left out, being you or unable to sign in: {len(issued.passed_over):,}.")
    return Question(
        f"New password links for {counted(mailed + shown, 'user')}?", "Send" if mailed else "Make", back, notes
    )
