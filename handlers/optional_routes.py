"""Routes that exist, and whose code is loaded, only once their settings are there."""

from collections.abc import Iterator

from gatekeeper.core.settings.schema import Settings
from gatekeeper.handlers.everyday_routes import Route


def set_up_by(settings: Settings) -> Iterator[Route]:
    if settings.backup.folder:
        from gatekeeper.handlers.api.admin.backups import BackupsHandler
        from gatekeeper.handlers.pages.console.operations.backups import BackUpNow

        yield Route("/api/admin/backups/", BackupsHandler)
        yield Route("/admin/backups/", BackUpNow)
    if settings.site.logo:
        from gatekeeper.handlers.pages import assets, public

        assets.site_logo(settings.site.logo)  # now, so that no request reads a file
        yield Route("/logo", public.SiteLogo)
    if settings.login.passkeys:
        from gatekeeper.handlers.pages.login import passkeys

        yield Route("/login/passkey/", passkeys.PasskeyLogin)
        yield Route("/login/passkey/options/", passkeys.PasskeyOptions)
        yield Route("/account/passkeys/new/", passkeys.NewPasskeyPage)
        yield Route("/account/passkeys/{id}/rename/", passkeys.RenamePasskeyPage)
        yield Route("/account/passkeys/{id}/remove/", passkeys.RemovePasskeyPage)
        yield Route("/admin/users/{id}/reset-passkeys/", passkeys.ResetPasskeys)
    if settings.mail.url:
        from gatekeeper.handlers.pages.my_account import email_verification

        yield Route("/account/email/", email_verification.VerifyEmailPage)
    if settings.oidc.issuer:
        from gatekeeper.handlers.pages.login import provider

        yield Route("/login/oidc/", provider.ProviderLogin)
        yield Route(provider.CALLBACK, provider.ProviderCallback)
        yield Route("/account/oidc/link/", provider.LinkPage)
        yield Route("/account/oidc/unlink/", provider.UnlinkPage)
        yield Route("/admin/users/{id}/reset-oidc/", provider.ResetLink)


def by_port(settings: Settings) -> dict[int, Route]:
    """Ports on which one handler takes every request, so that no other route can be reached there."""
    if not settings.https.domain:
        return {}
    from gatekeeper.handlers.api.http_port import HttpPortHandler

    return {settings.https.http_port: Route("https.http_port", HttpPortHandler)}
