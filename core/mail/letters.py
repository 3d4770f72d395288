"""What the mails say. Each paragraph is translated whole, and users' text only ever fills its placeholders."""

from msgspec import Struct

from gatekeeper.core.languages import Plural, Text, durations, translate
from gatekeeper.core.memory.tenancy import managing_tenant
from gatekeeper.stores.records import Tenant, User

PASSWORD_LINK = "password link"
INVITATION = "invitation"
EMAIL_LINK = "email link"
TEST = "test mail"


class Letter(Struct, frozen=True, kw_only=True):
    purpose: str  # as the console and the audit trail name it
    recipient: str
    subject: str
    paragraphs: tuple[str, ...]
    language: str
    tenant_id: str | None = None  # whose admins learn what became of it; None: platform admins alone
    user_id: str | None = None

    def __repr__(self) -> str:
        return f"Letter({self.purpose})"  # its text holds a secret


def password_link(user: User, link: str, seconds: float, language: str) -> Letter:
    """From an admin."""
    return _to_user(
        user,
        PASSWORD_LINK,
        language,
        Text("Choose your password"),
        Text(
            "Your admin has sent you a link to choose the password of your account {username}.", username=user.username
        ),
        link,
        _works_once(seconds),
    )


def forgotten_password(user: User, link: str, seconds: float, language: str) -> Letter:
    return _to_user(
        user,
        PASSWORD_LINK,
        language,
        Text("Choose a new password"),
        Text("Someone asked for a link to choose a new password for your account {username}.", username=user.username),
        link,
        _works_once(seconds),
        Text("If that was not you, you need do nothing. Your password stays as it is."),
    )


def email_link(user: User, link: str, seconds: float, language: str) -> Letter:
    return _to_user(
        user,
        EMAIL_LINK,
        language,
        Text("Confirm your email"),
        Text(
            "To confirm that this address is yours, open this link and sign in as {username}.", username=user.username
        ),
        link,
        _works_once(seconds),
        Text("If you did not ask for this, you need do nothing."),
    )


def invitation(recipient: str, host: Tenant, link: str, seconds: float, language: str) -> Letter:
    """The same whether or not the recipient has an account."""
    return _from_host(
        recipient,
        host,
        language,
        Text("An invitation from {tenant}", tenant=host.name),
        Text("{tenant} invites you to work with its farms as a guest.", tenant=host.name),
        Text("To accept, open this link. There you can sign in, or make an account."),
        link,
        _works_once(seconds),
        Text("If you did not expect this invitation, you need do nothing."),
    )


def confirmation(recipient: str, host: Tenant, link: str, seconds: float, language: str) -> Letter:
    """To a guest who waits."""
    return _from_host(
        recipient,
        host,
        language,
        Text("Confirm your account for {tenant}", tenant=host.name),
        Text(
            "To work with the farms of {tenant}, open this link, sign in, and choose a new password.", tenant=host.name
        ),
        link,
        _works_once(seconds),
        Text("Show this link to nobody, not even to your own admin."),
    )


def _from_host(recipient: str, host: Tenant, language: str, subject: str, *paragraphs: str) -> Letter:
    return Letter(
        purpose=INVITATION,
        recipient=recipient,
        subject=translate(subject, language),
        paragraphs=tuple(translate(paragraph, language) for paragraph in paragraphs),
        language=language,
        tenant_id=host.id,
    )


def trial(user: User, gateway_url: str, language: str) -> Letter:
    text = Text("The gateway at {url} can send mail.", url=gateway_url)
    return _to_user(user, TEST, language, Text("A test mail"), text)


def _to_user(user: User, purpose: str, language: str, subject: str, *paragraphs: str) -> Letter:
    return Letter(
        purpose=purpose,
        recipient=user.email,
        subject=translate(subject, language),
        paragraphs=tuple(translate(paragraph, language) for paragraph in paragraphs),
        language=language,
        tenant_id=managing_tenant(user),
        user_id=user.id,
    )


def _works_once(seconds: float) -> str:
    count, unit = durations.rounded_down(max(seconds, 60))
    return {
        "minute": Plural(
            "The link works once, within {count} minute.", "The link works once, within {count} minutes.", count
        ),
        "hour": Plural(
            "The link works once, within {count} hour.", "The link works once, within {count} hours.", count
        ),
        "day": Plural("The link works once, within {count} day.", "The link works once, within {count} days.", count),
    }[unit]
