"""Which account belongs to someone whom the OpenID Connect provider has vouched for."""

from msgspec.structs import replace

from gatekeeper.core.auth.mfa.second_factor import remove_as_admin
from gatekeeper.core.auth.oidc_client.claims import Person
from gatekeeper.core.auth.one_time_links import invitations
from gatekeeper.core.auth.sign_in import Proof, Unproven, require_enabled
from gatekeeper.core.directory import admin_access, users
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


def is_enough(view: View, settings: OidcSettings, person: Person) -> bool:
    """Whether `prove` has no use for more claims than these."""
    if _holder(view, settings, person):
        return True
    has_name = person.given_name or person.family_name
    return bool(person.verified_email and (has_name or view.users.named(person.verified_email)))


def prove(draft: Draft, settings: OidcSettings, person: Person, invitation: str = "") -> Proof:
    """`invitation` is the secret of an open one that they came by."""
    identity = _holder(draft, settings, person)
    if identity is None:
        user = _by_email(draft, settings, person) or _join(draft, settings, person, invitation)
        require_enabled(draft, user)
        draft.actor = replace(draft.actor, name=user.username, user_id=user.id)
        identity = _put(draft, settings, person, user.id)
        if user.confirmed_at:  # with no password, they have no other way in. But the email may be an admin's
            admin_access.note_admin_access(draft, user.id)
    if admin_access.is_held_alone(draft, identity.id):
        users.note_email_verified(draft, identity.id, person.verified_email)
    return Proof(identity.id, identity)


def link(draft: Draft, settings: OidcSettings, person: Person) -> Identity:
    """To the actor's own account, in place of any earlier link."""
    user_id, holder = draft.actor.user_id or "", _holder(draft, settings, person)
    if holder and holder.id != user_id:
        raise Taken(Text("That account at {provider} is linked to someone else here.", provider=settings.label))
    users.note_email_verified(draft, user_id, person.verified_email)
    return _put(draft, settings, person, user_id)


def _put(draft: Draft, settings: OidcSettings, person: Person, user_id: str) -> Identity:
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


def _email_of(settings: OidcSettings, person: Person) -> str:
    """The one that may stand for them."""
    if not person.email:
        raise _refused(settings, person, "The provider names no email of theirs.")
    if person.email_verified is None and not settings.trust_emails:
        raise _refused(settings, person, "The provider does not say if their email is verified. See oidc.trust_emails.")
    if person.email_verified is not None and not person.verified_email:
        raise _refused(settings, person, "The provider has verified no email of theirs.")
    return person.email


def _is_same(email: str, other: str) -> bool:
    """Not by `fold`, which takes ß for ss. Mail servers tell those apart."""
    return email.encode().lower() == other.encode().lower()


def _by_email(view: View, settings: OidcSettings, person: Person) -> User | None:
    email = _email_of(settings, person)
    user = view.users.named(email)
    if user is None:
        return None
    if not _is_same(user.email, email):  # `named` also finds a username
        raise _refused(settings, person, "Their email only looks like the name or the email of an account.")
    if of(view, settings, user.id):
        raise _refused(settings, person, "The account is, or was, linked to another subject.", user)
    if user.email_unproven:
        raise _refused(settings, person, "The account was made by invitation, and its email is unproven.", user)
    if not admin_access.email_is_trusted(user):
        raise _refused(settings, person, "The account's email was set by a tenant that no longer manages it.", user)
    if user.confirmed_at and user.password_hash:
        raise _refused(settings, person, "A host has confirmed the account, and its email may be an admin's.", user)
    return user


def _join(draft: Draft, settings: OidcSettings, person: Person, invitation: str) -> User:
    # The email is the username too. A name that the person chose could pass for someone else's.
    email = _email_of(settings, person)
    fields: users.UserFields = {
        "username": email,
        "email": email,
        "first_name": _name(person.given_name),
        "last_name": _name(person.family_name),
    }
    actor = draft.actor
    draft.actor = replace(actor, name="single sign-on", trusted=True)
    try:
        if invitation and _is_same(invitations.find(draft, invitation).email, email):
            user = invitations.accept_with_new_account(draft, invitation, fields, "")
            return draft.put(replace(user, email_unproven=False))
        if not settings.join_tenant:
            raise _refused(settings, person, "No account has that email.")
        tenant = draft.tenants.named(settings.join_tenant)
        if tenant is None or not tenant.active:
            raise _refused(settings, person, "oidc.join_tenant names no active tenant.")
        return users.create(draft, {**fields, "tenant_id": tenant.id})
    except (Invalid, Taken) as error:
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
