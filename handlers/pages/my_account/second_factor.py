"""Turning one's own second factor on and off."""

import hmac

from gatekeeper.core.auth.mfa import second_factor
from gatekeeper.core.errors import Invalid
from gatekeeper.core.languages import Text
from gatekeeper.core.memory.draft import Draft
from gatekeeper.handlers.pages.my_account.account import AsksAgain
from gatekeeper.handlers.pages.widgets import Field
from gatekeeper.stores.records import SecondFactor, User

CODE = Field("otp", Text("Code from the app"), required=True, autocomplete="one-time-code")


class SecondFactorPage(AsksAgain):
    """The password comes first, so that a borrowed session can neither see a secret nor set one."""

    async def show(self, *path: str) -> None:
        user = self.caller.user
        if factor := second_factor.factor_of(self.view, user.id):
            self.render("second_factor/on.html", fields=self.proof_fields, codes_left=len(factor.recovery_hashes))
        elif factor := self._enrolment():
            self._show_secret(factor)
        else:
            self.render("second_factor/off.html", fields=self.proof_fields)

    def _enrolment(self) -> SecondFactor | None:
        """The one under way, if this request comes from the page that showed its secret."""
        factor = self.view.second_factors.get(self.caller.user.id)
        return factor if factor and hmac.compare_digest(factor.secret.encode(), self.sent("secret").encode()) else None

    def _show_secret(self, factor: SecondFactor) -> None:
        import segno  # on first use: few requests need it, and start-up time counts

        uri = second_factor.provisioning_uri(factor, self.caller.user, self.gateway.settings.site.label)
        code = segno.make(uri, micro=False)
        title = self.say(Text("QR code for your authenticator app"))
        image = code.svg_inline(omitsize=True, light="#fff", title=title)
        self.render("second_factor/scan.html", image=image, uri=uri, secret=factor.secret, fields=[CODE])

    async def submit(self, *path: str) -> None:
        step = self.sent("step")
        if step == "begin":
            self._show_secret(await self.once_confirmed(_begin_afresh))
        elif step == "off":
            await self.once_confirmed(lambda d, _: second_factor.turn_off(d))
            self.go("/account/", Text("Your second factor is off."))
        elif self._enrolment():
            codes = await self.enrol(second_factor.confirm, self.sent("otp"))
            intro = Text("Keep these recovery codes somewhere safe. Each signs you in once if you lose your device.")
            title = Text("Your second factor is on")
            self.render(
                "secret.html", title=title, intro=intro, label=Text("Recovery codes"), secrets=codes, back=self.back
            )
        else:
            raise Invalid(Text("That set-up has been replaced by a newer one. Start again."))


def _begin_afresh(draft: Draft, user: User) -> SecondFactor:
    if second_factor.factor_of(draft, user.id) is None:
        second_factor.turn_off(draft)  # someone else may have seen the secret of an abandoned enrolment
    return second_factor.begin(draft)
