"""The mails that wait or have failed."""

from gatekeeper.core.errors import Invalid
from gatekeeper.core.languages import NAMES
from gatekeeper.core.mail import letters, unsent
from gatekeeper.core.settings.schema import Settings
from gatekeeper.handlers.base import Access
from gatekeeper.handlers.pages.forms import FormPage
from gatekeeper.handlers.pages.widgets import Cell, Field, Row, ago, counted, page_of
from gatekeeper.stores.records import UnsentMail


def language_field(settings: Settings, chosen: str = "") -> Field:
    """For a form that leads to mails."""
    options = [("", f"The gateway's ({NAMES[settings.mail.language]})"), *NAMES.items()]
    return Field("language", "Language of mails", "select", chosen, options=options)


class MailPage(FormPage):
    access = Access.ADMIN

    async def show(self, *path: str) -> None:
        mails = unsent.visible(self.authority)
        page = page_of(mails, self.asked("page"))
        self.render(
            "console/mail.html",
            page=page,
            rows=[self._row(mail) for mail in page.items],
            has_failures=any(map(unsent.error_of, mails)),
            failed_links=len(self.gateway.password_links.failed(self.actor)),
        )

    def _row(self, mail: UnsentMail) -> Row:
        user, error = self.view.users.get(mail.user_id), unsent.error_of(mail)
        cells = [
            Cell(mail.recipient, f"/admin/users/{user.id}/", user.username) if user else Cell(mail.recipient),
            Cell(mail.purpose.capitalize()),
            Cell(ago(mail.queued_at)),
            Cell("Failed", note=error, tone="bad") if error else Cell("Waiting", note=mail.delayed_by, tone="plain"),
        ]
        return Row(mail.id, cells)

    async def submit(self, *path: str) -> None:
        gateway, step = self.gateway, self.sent("step")
        if step == "again":
            sending = await gateway.password_links.send(self.actor, gateway.password_links.failed(self.actor))
            notice = f"Sending {counted(len(sending), 'new password link')}."
        elif step == "test":
            notice = await self._send_test()
        elif step == "dismiss":
            await gateway.state.change(self.actor, unsent.dismiss)
            notice = "The failures are cleared. The audit trail still has them."
        else:
            notice = ""
        self.go("/admin/mail/", notice)

    async def _send_test(self) -> str:
        mailer, me = self.gateway.mailer, self.caller.user
        self.authority.require_platform("send a test mail")
        if not me.email:
            raise Invalid("Your account has no email. Add one under Users first.")
        await self.claim_form()
        await mailer.send(letters.trial(me, mailer.link("/"), mailer.language_for(me)))
        return f"Sending a test mail to {me.email}. If it fails, it shows here when you reload."
