"""Which account belongs to someone whom the OpenID Connect provider has vouched for."""

from msgspec.structs import replace

from gatekeeper.core.auth.provider import Person
from gatekeeper.core.auth.second_factor import remove_as_admin
from gatekeeper.core.auth.sign_in import Proof, Unproven, require_enabled
from gatekeeper.core.directory import custody, users
from gatekeeper.core.directory.fields import Checks
from gatekeeper.core.errors import Invalid, Taken
from gatekeeper.core.languages import Text
from gatekeeper.core.memory.draft import Draft
from gatekeeper.core.memory.view import View
from gatekeeper.core.settings.schema import OidcSettings
from gatekeeper.stores.records import Identity, User


def of(view: View, settings: OidcSettings, user_id: str) -> Identity | None:
    """The user's link to the provider of these settings, or the mark of one that they have undone."""
    identity = view.identities.get(user_id)
    return identity if identity and identity.issuer == settings.issuer else None


def prove(draft: Draft, settings: OidcSettings, person: Person) -> Proof:
    identity = _holder(draft, settings, person)
    if identity is None:
        user = _by_email(draft, settings, person) or _join(draft, settings, person)
        require_enabled(draft, user)
        draft.actor = replace(draft.actor, name=user.username, user_id=user.id)
        identity = link(draft, settings, person)
        if user.confirmed_at:  # with no password, they have no other way in. But the email may be an admin's
            custody.note_admin_access(draft, user.id)
    return Proof(identity.id, identity)


def link(draft: Draft, settings: OidcSettings, person: Person) -> Identity:
    """To the actor's own account, in place of any earlier link."""
    user_id, holder = draft.actor.user_id or "", _holder(draft, settings, person)
    if holder and holder.id != user_id:
        raise Taken(Text("That account at {provider} is linked to someone else here.", provider=settings.label))
    return draft.put(Identity(id=user_id, issuer=settings.issuer, subject=person.sub, email=person.email or ""))


def unlink(draft: Draft) -> None:
    """The actor's own. A mark stays, or their email would make the link again at the next sign-in."""
    user = draft.users[draft.actor.user_id or ""]
    if not user.password_hash:
        raise Invalid(Text("You have no password, so you need this link to sign in."))
    if identity := draft.identities.get(user.id):
        draft.put(replace(identity, subject="", email=""))


def reset(draft: Draft, user_id: str) -> None:
    """An admin's remedy for a wrong or outdated link. The user's email finds the account again."""
    if remove_as_admin(draft, user_id, draft.identities.get(user_id)):
        draft.delete(*draft.sessions.where(user_id=user_id))


def _holder(view: View, settings: OidcSettings, person: Person) -> Identity | None:
    [name] = Identity(id="", issuer=settings.issuer, subject=person.sub).unique_names()
    return view.identities.holder_of(name)


def _by_email(view: View, settings: OidcSettings, person: Person) -> User | None:
    email = person.verified_email
    if not email:
        raise _refused(settings, person, "The provider has verified no email of theirs.")
    user = view.users.named(email)
    if user is None:
        return None
    # `named` also finds a username, and takes ß for ss. Mail servers tell those apart.
    if user.email.encode().lower() != email.encode().lower():
        raise _refused(settings, person, "Their email only looks like the name or the email of an account.")
    if of(view, settings, user.id):
        raise _refused(settings, person, "The account is, or was, linked to another subject.", user)
    if user.email_unproven:
        raise _refused(settings, person, "The account was made by invitation, and its email is unproven.", user)
    if not custody.email_is_trusted(user):
        raise _refused(settings, person, "The account's email was set by a tenant that no longer manages it.", user)
    if user.confirmed_at and user.password_hash:
        raise _refused(settings, person, "A host has confirmed the account, and its email may be an admin's.", user)
    return user


def _join(draft: Draft, settings: OidcSettings, person: Person) -> User:
    if not settings.join_tenant:
        raise _refused(settings, person, "No account has that email.")
    tenant = draft.tenants.named(settings.join_tenant)
    if tenant is None or not tenant.active:
        raise _refused(settings, person, "oidc.join_tenant names no active tenant.")
    # The email is the username too. A name that the person chose could pass for someone else's.
    fields: users.UserFields = {
        "username": person.verified_email,
        "email": person.verified_email,
        "first_name": _name(person.given_name),
        "last_name": _name(person.family_name),
        "tenant_id": tenant.id,
    }
    actor = draft.actor
    draft.actor = replace(actor, name="single sign-on", trusted=True)
    try:
        return users.create(draft, fields)
    except Invalid as error:
        raise _refused(settings, person, f"No account can be made for them. {error.message}") from None
    finally:
        draft.actor = actor


def _name(claim: object) -> str:
    """One that we would not take is left out, and keeps nobody from joining."""
    checks = Checks()
    name = checks.text("name", claim if isinstance(claim, str) else "", required=False)
    return "" if checks.problems else name


def _refused(settings: OidcSettings, person: Person, cause: str, user: User | None = None) -> Unproven:
    """The same words for each cause, which only the audit trail tells."""
    message = Text(
        "Your account at {provider} is not linked to one here. If you have a password, sign in with it and "
        "link the two on your account page. If not, ask your admin.",
        provider=settings.label,
    )
    return Unproven(message, "not_linked", f"Provider's user {(person.email or person.sub)!a} refused: {cause}", user)
