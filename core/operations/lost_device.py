"""An admin's one remedy for a lost phone or laptop."""

from gatekeeper.core.auth.mfa.second_factor import remove_as_admin
from gatekeeper.core.memory import entries
from gatekeeper.core.memory.draft import Draft
from gatekeeper.core.memory.view import View
from gatekeeper.stores.records import Grant, User


def lock_out(draft: Draft, user_id: str) -> None:
    """End all that the device may hold, or that its finder may have made with it.

    Tokens, the apps cookie, open streams and unfinished passkey steps each end with their session or key.
    """
    user, identity = draft.users.get(user_id), draft.identities.get(user_id)
    # Whoever has the password can link an account of their own at the provider. Without one, the link is the user's.
    linked = identity if identity and identity.subject and user and user.password_hash else None
    remove_as_admin(draft, user_id, draft.second_factors.get(user_id), linked, *draft.passkeys.where(user_id=user_id))
    for table in (draft.sessions, draft.api_keys, draft.links):
        draft.delete(*table.where(user_id=user_id))
    entries.about_user(draft, "change", "user.device_lost", draft.users[user_id])


def what_is_left(view: View, user: User) -> str:
    """For the admin, before `lock_out`: the ways in that the device may still have."""
    identity, advice = view.identities.get(user.id), []
    if user.password_hash:
        advice.append("Their password alone still signs in. If the device has it saved, change it and repeat this.")
    elif not (identity and identity.subject):
        advice.append("They need a password link to sign in again.")
    if user.email:
        advice.append("Have them sign it out of their mailbox, where password links arrive.")
    if identity and identity.subject:
        advice.append("End the device's session at the sign-in provider too.")
    if any(grant.may_share for grant in _grants_at_home(view, user)):
        advice.append("Its finder could have shared their farm, so have them look at their shares.")
    return " ".join(advice)


def _grants_at_home(view: View, user: User) -> list[Grant]:
    """What a host has granted is not for the user's own admins to know."""
    grants = view.grants.where(tenant_id=user.tenant_id or "")
    return [grant for grant in grants if grant.user_id == user.id or grant.group_id in user.group_ids]
