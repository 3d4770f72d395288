"""The route table. Each handler's `access` says who may call it.

It is loaded at the first request for a route that is not in `everyday_routes.py`, which spares the start.
"""

from collections.abc import Iterator

from gatekeeper.handlers.api import admin, api_keys, openapi
from gatekeeper.handlers.api import leaving as leaving_api
from gatekeeper.handlers.api import sharing as sharing_api
from gatekeeper.handlers.api.admin import access, guests, lost_device, members, owners, status
from gatekeeper.handlers.api.admin import mail as mail_api
from gatekeeper.handlers.everyday_routes import EVERYDAY
from gatekeeper.handlers.everyday_routes import NO_SUCH_API as NO_SUCH_API
from gatekeeper.handlers.everyday_routes import PROXY as PROXY
from gatekeeper.handlers.everyday_routes import PROXY_PREFIX as PROXY_PREFIX
from gatekeeper.handlers.everyday_routes import Route as Route
from gatekeeper.handlers.pages import public
from gatekeeper.handlers.pages.console import objects
from gatekeeper.handlers.pages.console.access import explain, grant_form, place
from gatekeeper.handlers.pages.console.farms import catalog, records
from gatekeeper.handlers.pages.console.operations import audit, leaving, mail, overview, protections
from gatekeeper.handlers.pages.console.sections import SECTIONS
from gatekeeper.handlers.pages.console.services import client_secret, policy, service_routes
from gatekeeper.handlers.pages.console.users import guest_actions, password_links, user_actions, user_import
from gatekeeper.handlers.pages.login import forgot_password, invitation, sign_in
from gatekeeper.handlers.pages.my_account import account, export, second_factor, sharing
from gatekeeper.handlers.pages.my_account import records as own_records


def _admin_api() -> Iterator[Route]:
    for collection in admin.COLLECTIONS:
        many, one = admin.handlers_for(collection)
        yield Route(f"/api/admin/{collection.name}/", many)
        yield Route(f"/api/admin/{collection.name}/{{id}}/", one)


def _console_sections() -> Iterator[Route]:
    for section in SECTIONS:
        for below, handler in objects.handlers_for(section):
            yield Route(f"/admin/{section.name}/{below}", handler)


NO_SUCH_PAGE = Route("(none)", public.NoSuchPage)

TABLE = (
    *EVERYDAY,
    Route("/api/me/viewers/", sharing_api.ViewersHandler),
    Route("/api/me/readers/", sharing_api.ReadersHandler),
    Route("/api/me/shares/", sharing_api.OwnSharesHandler),
    Route("/api/me/shares/{id}/", sharing_api.OwnShareHandler),
    Route("/api/me/export/", leaving_api.ExportHandler),
    Route("/api/keys/", api_keys.KeysHandler),
    Route("/api/keys/{id}/", api_keys.KeyHandler),
    *_admin_api(),
    Route("/api/admin/tenants/{id}/farms/", admin.TenantFarmsHandler),
    Route("/api/admin/services/{id}/client-secret/", admin.ClientSecretHandler),
    Route("/api/admin/tenants/{id}/departure/", leaving_api.TenantRecordsHandler),
    Route("/api/admin/tenants/{id}/departure/download/", leaving_api.DownloadHandler),
    Route("/api/admin/tenants/{id}/departure/delete/", leaving_api.DeleteRecordsHandler),
    Route("/api/admin/farm-sales/", leaving_api.FarmSalesHandler),
    Route("/api/admin/users/{id}/erase/", leaving_api.EraseHandler),
    Route("/api/admin/audit/erase/", leaving_api.EraseDeletedHandler),
    Route("/api/admin/services/{id}/records/", owners.RecordsHandler),
    Route("/api/admin/users/import/", members.ImportHandler),
    Route("/api/admin/users/password-links/", members.LinksHandler),
    Route("/api/admin/users/{id}/password-link/", mail_api.PasswordLinkHandler),
    Route("/api/admin/users/{id}/lost-device/", lost_device.LostDeviceHandler),
    Route("/api/admin/mail/", mail_api.UnsentMailHandler),
    Route("/api/admin/guests/", guests.GuestsHandler),
    Route("/api/admin/guests/{id}/", guests.GuestHandler),
    Route("/api/admin/guests/{id}/confirm/", guests.ConfirmHandler),
    Route("/api/admin/guests/{id}/link/", guests.GuestLinkHandler),
    Route("/api/admin/invitations/", guests.InvitationsHandler),
    Route("/api/admin/invitations/{id}/", guests.InvitationHandler),
    Route("/api/admin/shares/", sharing_api.SharesHandler),
    Route("/api/admin/shares/{id}/", sharing_api.ShareHandler),
    Route("/api/admin/access/", access.AccessHandler),
    Route("/api/admin/status/", status.StatusHandler),
    Route("/api/admin/audit/", admin.AuditHandler),
    Route("/api/openapi.json", openapi.OpenApiHandler),
    # Pages
    Route("/", public.HomePage),
    Route("/robots.txt", public.Robots),
    Route("/static/{name}", public.StaticFile),
    Route("/login/", sign_in.LoginPage),
    Route("/logout/", sign_in.LogoutPage),
    Route("/admin/login/", sign_in.AdminLoginPage),
    Route("/admin/logout/", sign_in.AdminLogoutPage),
    Route("/setup/", sign_in.SetupPage),
    Route("/set-password/", sign_in.SetPasswordPage),
    Route("/forgot-password/", forgot_password.ForgotPasswordPage),
    Route("/invitation/", invitation.InvitationPage),
    Route("/invitation/renew/", invitation.RenewInvitation),
    Route("/account/hosts/{id}/leave/", invitation.LeavePage),
    Route("/account/", account.AccountPage),
    Route("/account/records/", own_records.OwnRecordsPage),
    Route("/account/sharing/", sharing.SharingPage),
    Route("/account/sharing/{id}/", sharing.PlacePage),
    Route("/account/shares/{id}/take-back/", sharing.TakeBack),
    Route("/account/password/", account.PasswordPage),
    Route("/account/export/", export.ExportPage),
    Route("/account/second-factor/", second_factor.SecondFactorPage),
    Route("/account/keys/new/", account.NewKeyPage),
    Route("/account/keys/{id}/revoke/", account.RevokeKey),
    Route("/account/sessions/{id}/end/", account.EndSession),
    # The console
    Route("/admin/", overview.OverviewPage),
    Route("/admin/protections/", protections.ProtectionsPage),
    *_console_sections(),
    Route("/admin/tenants/{id}/apart/", records.KeepApartPage),
    Route("/admin/tenants/{id}/departure/", leaving.DeparturePage),
    Route("/admin/records/", records.RecordsPage),
    Route("/admin/records/who/", records.RecordPage),
    Route("/admin/users/import/", user_import.ImportPage),
    Route("/admin/users/password-links/", password_links.LinksPage),
    Route("/admin/users/{id}/unlock/", user_actions.Unlock),
    Route("/admin/users/{id}/password-link/", user_actions.PasswordLink),
    Route("/admin/users/{id}/reset-second-factor/", user_actions.ResetSecondFactor),
    Route("/admin/users/{id}/lost-device/", user_actions.LostDevice),
    Route("/admin/users/{id}/keys/new/", user_actions.UserKeyPage),
    Route("/admin/users/{id}/erase/", leaving.ErasePage),
    Route("/admin/groups/{id}/members/", user_actions.MembersPage),
    Route("/admin/invitations/new/", guest_actions.InvitePage),
    Route("/admin/guests/{id}/confirm/", guest_actions.ConfirmGuest),
    Route("/admin/guests/{id}/link/", guest_actions.GuestLinkPage),
    Route("/admin/grants/new/", grant_form.GrantPage),
    Route("/admin/services/{id}/routes/new/", service_routes.NewRoutePage),
    Route("/admin/services/{id}/client-secret/", client_secret.ClientSecretPage),
    Route("/admin/services/{id}/policy/", policy.PolicyPage),
    Route("/admin/services/{id}/allow/", policy.AllowRoute),
    Route("/admin/routes/{id}/delete/", service_routes.DeleteRoute),
    Route("/admin/catalog/", catalog.FarmsPage),
    Route("/admin/catalog/export.csv", catalog.FarmsExport),
    Route("/admin/catalog/shared/", catalog.SharedPage),
    Route("/admin/catalog/hidden/", catalog.HiddenPage),
    Route("/admin/catalog/sync/", catalog.SyncNow),
    Route("/admin/mail/", mail.MailPage),
    Route("/admin/catalog/{id}/", place.PlacePage),
    Route("/admin/audit/", audit.AuditPage),
    Route("/admin/audit/export.csv", audit.AuditExport),
    Route("/admin/audit/erase/", leaving.EraseDeletedPage),
    Route("/admin/explain/", explain.ExplainPage),
)
