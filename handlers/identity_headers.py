"""The headers in which applications expect a proxy to name the user. No client's own may reach one."""

import re
from urllib.parse import quote

from gatekeeper.core.access import memberships
from gatekeeper.core.access.callers import Caller
from gatekeeper.core.memory.view import View
from gatekeeper.stores.records import Service

OURS = tuple(f"X-Gatekeeper-{name}" for name in ("User", "User-Id", "Email", "Tenant", "Tenant-Id", "Groups", "Roles"))
USUAL = ("Remote-User", "X-Remote-User")  # which forward auth sets as well
# Those of Authelia, Kubernetes, oauth2-proxy and Grafana.
OTHERS = (
    "Remote-Name", "Remote-Email", "Remote-Groups", "X-Remote-Group", "X-Forwarded-User", "X-Forwarded-Email",
    "X-Forwarded-Groups", "X-Forwarded-Preferred-Username", "X-Auth-Request-User", "X-Auth-Request-Email",
    "X-Auth-Request-Groups", "X-Webauth-User",
)  # fmt: skip

_SIGN = re.compile(r"[^a-z0-9-]")
_FOREIGN = frozenset(name.lower() for name in (*USUAL, *OTHERS))


def plain(name: str) -> str:
    """A header's name in lower case, with hyphens. WSGI reads `_` as one, PHP also `.`, and some CGI any other sign."""
    return _SIGN.sub("-", name.lower())


def names_someone(plain_name: str) -> bool:
    return plain_name in _FOREIGN or plain_name.startswith("x-gatekeeper-")


def values_for(view: View, caller: Caller | None, service: Service) -> dict[str, str]:
    """Percent-encoded. Those with no value are empty."""
    if caller is None:
        return dict.fromkeys((*OURS, *USUAL), "")
    user, tenant = caller.user, caller.tenant
    single = user.username, user.id, user.email, tenant.code if tenant else "", user.tenant_id or ""
    lists = memberships.groups_of(view, caller), memberships.roles_on(view, caller, service)
    values = [quote(value, safe="@+") for value in single] + [",".join(map(quote, names)) for names in lists]
    return dict(zip(OURS, values, strict=True)) | dict.fromkeys(USUAL, values[0])
