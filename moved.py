"""Names that a release offered, and where they are now. Only an import that would otherwise fail loads this file.

A key is a module, or `module:name` for something in a moved module that has another name now.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "core.audit.entries": "core.memory.entries",
    "core.auth.apps": "core.auth.apps_cookie",
    "core.auth.identities": "core.auth.oidc_client.identities",
    "core.auth.invitations": "core.auth.one_time_links.invitations",
    "core.auth.key_pairs": "core.auth.jwt.key_pairs",
    "core.auth.keys": "core.auth.jwt.keys",
    "core.auth.links": "core.auth.one_time_links.links",
    "core.auth.passkeys": "core.auth.mfa.passkeys",
    "core.auth.provider": "core.auth.oidc_client.provider",
    "core.auth.second_factor": "core.auth.mfa.second_factor",
    "core.auth.tokens": "core.auth.jwt.tokens",
    "core.bodies": "core.text.bodies",
    "core.cautions": "core.operations.warnings",
    "core.cautions:Caution": "SetupWarning",
    "core.cautions:cautions": "setup_warnings",
    "core.chores": "core.operations.background",
    "core.directory.custody": "core.directory.admin_access",
    "core.ends": "core.text.expiry",
    "core.explain": "core.proxy.explain",
    "core.farms.costs": "core.farms.lists.costs",
    "core.farms.dependents": "core.farms.writes.dependents",
    "core.farms.details": "core.farms.writes.details",
    "core.farms.fetching": "core.farms.read_request",
    "core.farms.gathering": "core.farms.lists.fan_out",
    "core.farms.gathering:Gathering": "FanOut",
    "core.farms.homes": "core.farms.lists.home_cache",
    "core.farms.listing": "core.farms.catalog.listing",
    "core.farms.mirror": "core.farms.catalog.mirror",
    "core.farms.narrowing": "core.farms.lists.planner",
    "core.farms.narrowing:Narrowing": "ListPlanner",
    "core.farms.parts": "core.farms.lists.parts",
    "core.farms.policy": "core.farms.request",
    "core.farms.reading": "core.farms.filters",
    "core.farms.recording": "core.farms.writes.recording",
    "core.farms.replies": "core.wall.replies",
    "core.farms.source": "core.farms.client",
    "core.farms.source:Source": "CalendarClient",
    "core.farms.submission": "core.farms.writes.body_fields",
    "core.farms.survey": "core.farms.lists.size_estimate",
    "core.farms.survey:Survey": "SizeEstimate",
    "core.farms.sync": "core.farms.catalog.sync",
    "core.farms.turns": "core.concurrency.locks",
    "core.farms.turns:Turns": "RecordLocks",
    "core.farms.writing": "core.farms.writes.checks",
    "core.judging": "core.proxy.engines",
    "core.logs": "core.monitoring.logs",
    "core.memory.insisting": "core.memory.retries",
    "core.memory.insisting:insist": "change_with_retries",
    "core.names": "core.text.names",
    "core.owners.answers": "core.owners.reads.answers",
    "core.owners.elsewhere": "core.owners.forward_auth",
    "core.owners.inventory": "core.owners.admin.inventory",
    "core.owners.lists": "core.owners.client",
    "core.owners.lists:Lists": "ServiceClient",
    "core.owners.recording": "core.owners.writes.recording",
    "core.owners.showing": "core.owners.reads.filters",
    "core.owners.showing:Sieve": "AnswerFilter",
    "core.owners.turns": "core.owners.writes.leases",
    "core.owners.turns:Turns": "Lease",
    "core.pacing": "core.concurrency.pacing",
    "core.pacing:breathe": "yield_to_loop",
    "core.registry.addresses": "core.urls.addresses",
    "core.registry.paths": "core.urls.paths",
    "core.service_set_up": "core.registry.service_set_up",
    "core.short_session": "core.auth.short_session",
    "core.traffic": "core.monitoring.metrics",
    "core.transfer.django_dump": "core.transfer.django.django_dump",
    "core.transfer.django_import": "core.transfer.django.django_import",
    "core.transfer.django_move": "core.transfer.django.django_move",
    "core.transfer.django_rights": "core.transfer.django.django_rights",
    "core.transfer.django_routes": "core.transfer.django.django_routes",
    "core.waits": "core.languages.durations",
    "core.wildcards": "core.proxy.wildcards",
    "handlers.api.access": "handlers.api.admin.access",
    "handlers.api.guests": "handlers.api.admin.guests",
    "handlers.api.mail": "handlers.api.admin.mail",
    "handlers.api.original": "handlers.api.forwarded_request",
    "handlers.api.owners": "handlers.api.admin.owners",
    "handlers.arrival": "handlers.http.incoming",
    "handlers.arrival:Arrival": "IncomingRequest",
    "handlers.connection": "handlers.http.connection",
    "handlers.cors": "handlers.http.cors",
    "handlers.crowding": "handlers.http.slow_clients",
    "handlers.crowding:Allowance": "ByteBudget",
    "handlers.forwarding": "handlers.http.trusted_proxies",
    "handlers.pages.account": "handlers.pages.my_account.account",
    "handlers.pages.apps": "handlers.pages.login.apps_cookie",
    "handlers.pages.console.audit": "handlers.pages.console.operations.audit",
    "handlers.pages.console.catalog": "handlers.pages.console.farms.catalog",
    "handlers.pages.console.ending": "handlers.pages.console.expiry_fields",
    "handlers.pages.console.explain": "handlers.pages.console.access.explain",
    "handlers.pages.console.granting": "handlers.pages.console.access.grant_form",
    "handlers.pages.console.hosting": "handlers.pages.console.users.guest_actions",
    "handlers.pages.console.importing": "handlers.pages.console.users.user_import",
    "handlers.pages.console.mail": "handlers.pages.console.operations.mail",
    "handlers.pages.console.overview": "handlers.pages.console.operations.overview",
    "handlers.pages.console.people": "handlers.pages.console.users.user_actions",
    "handlers.pages.console.picker": "handlers.pages.console.access.picker",
    "handlers.pages.console.place": "handlers.pages.console.access.place",
    "handlers.pages.console.policy": "handlers.pages.console.services.policy",
    "handlers.pages.console.routing": "handlers.pages.console.services.service_routes",
    "handlers.pages.entrance": "handlers.pages.login.flow",
    "handlers.pages.entrance:Entrance": "SignInFlow",
    "handlers.pages.forgot_password": "handlers.pages.login.forgot_password",
    "handlers.pages.invitation": "handlers.pages.login.invitation",
    "handlers.pages.passkeys": "handlers.pages.login.passkeys",
    "handlers.pages.provider": "handlers.pages.login.provider",
    "handlers.pages.repeats": "handlers.pages.idempotency",
    "handlers.pages.repeats:AnswersOnce": "Idempotent",
    "handlers.pages.second_factor": "handlers.pages.my_account.second_factor",
    "handlers.pages.sign_in": "handlers.pages.login.sign_in",
    "handlers.pages.standing": "handlers.pages.my_account.access_summary",
    "handlers.pages.standing:Standing": "AccessSummary",
    "handlers.pages.standing:standing_of": "summary_of",
    "handlers.pages.viewer": "handlers.pages.locale",
    "handlers.pages.viewer:KnowsViewer": "WithLocale",
    "handlers.server": "handlers.http.server",
    "handlers.streams": "handlers.http.streams",
    "handlers.streams:ClientStream.patient": "is_proxied",
    "handlers.tornado_private": "handlers.http.tornado_private",
}


def spec_for(name: str) -> ModuleSpec | None:
    return ModuleSpec(name, _Loader()) if name.removeprefix("gatekeeper.") in MOVED else None  # type: ignore[arg-type]


class _Loader:
    """The old name stands for the very same module, so that setting one of its constants works too."""

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, placeholder: ModuleType) -> None:
        old = placeholder.__name__.removeprefix("gatekeeper.")
        module = sys.modules[placeholder.__name__] = import_module(f"gatekeeper.{MOVED[old]}")
        for key, now in MOVED.items():
            if key.startswith(f"{old}:"):
                _add_alias(module, key.partition(":")[2], now)


def _add_alias(module: ModuleType, old: str, now: str) -> None:
    holder, _, name = old.rpartition(".")
    if holder:
        alias = property(lambda self: getattr(self, now), lambda self, value: setattr(self, now, value))
        setattr(getattr(module, holder), name, alias)
    else:
        setattr(module, name, getattr(module, now))
