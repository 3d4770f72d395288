"""Services, and who passes to each."""

from contextlib import suppress
from typing import TypedDict, get_args

from msgspec.structs import replace

from gatekeeper.core.directory import public_urls
from gatekeeper.core.directory.authority import Authority
from gatekeeper.core.directory.fields import Checks, new_id, require_free
from gatekeeper.core.errors import Invalid
from gatekeeper.core.memory.draft import Draft
from gatekeeper.core.policies import reading
from gatekeeper.core.urls import paths
from gatekeeper.stores.records import AccessMode, Seeding, Service, TenantDefaults

FARM_CALENDAR = "FC"  # its id as well as its code

_FUZZY_RISK = tuple(f"api/v1/fuzzy-risk/{path}/" for path in ("calculate", "fc/forecast", "forecast"))
BUILT_IN = {
    service.id: replace(service, knows_strict=True)
    for service in (
        Service(id="FC", code="FC", name="Farm Calendar", proxy_name="farmcalendar", access="scoped"),
        Service(id="IRM", code="IRM", name="Irrigation Management", proxy_name="irrigation", access="open"),
        Service(
            id="WD",
            code="WD",
            name="Weather Data",
            proxy_name="weather_data",
            access="open",
            view_posts=("api/v1/history/daily/", "api/v1/history/hourly/"),
            last_query_value=True,  # the dashboard's drone page repeats keys, and needs the last
        ),
        Service(
            id="PDM",
            code="PDM",
            name="Pest and Disease Management",
            proxy_name="pdm",
            access="open",
            view_posts=_FUZZY_RISK,
        ),
        Service(
            id="RP",
            code="RP",
            name="Reporting",
            proxy_name="reporting",
            access="open",
            view_posts=("api/v1/openagri-report/*",),
        ),
    )
}


class ServiceFields(TypedDict, total=False):
    code: str
    name: str
    proxy_name: str
    access: AccessMode
    active: bool
    tenant_ids: tuple[str, ...] | None
    view_posts: tuple[str, ...]
    allow_encoded_slashes: bool
    last_query_value: bool
    private_materials: bool
    policy: str
    allowed_routes: tuple[str, ...]
    browser: bool
    basic_challenge: bool
    public_urls: tuple[str, ...]
    redirect_uris: tuple[str, ...]
    post_logout_redirect_uris: tuple[str, ...]


def add_built_in(draft: Draft) -> None:
    """A new store keeps tenants apart from the start. In an older one, records have no known owner."""
    is_new = not len(draft.services)
    for service in BUILT_IN.values():
        if draft.services.get(service.id) is None:
            draft.put(_kept_apart(service) if is_new else service)
    if is_new:
        draft.put(TenantDefaults(id="tenants", farms_apart=True))


def _kept_apart(service: Service) -> Service:
    return replace(service, policy=reading.shipped_for(service), private_materials=service.id == FARM_CALENDAR)


def share_as_before(draft: Draft) -> None:
    """For a new store that takes over an older installation, whose records have no known owner."""
    for service in draft.services:
        if service.id in BUILT_IN and service == _kept_apart(service):
            draft.put(replace(service, policy="", private_materials=False))
    draft.delete(*draft.tenant_defaults)


def add_for_registration(draft: Draft, proxy_name: str) -> Service:
    """The service that a first route brings with it. Nobody passes to it until a role is granted."""
    code, number = proxy_name.upper(), 1
    while draft.services.named("code", code):
        number += 1
        code = f"{proxy_name.upper()[:90]}-{number}"
    return draft.put(Service(id=new_id(), code=code, name=proxy_name, proxy_name=proxy_name, knows_strict=True))


def create(draft: Draft, fields: ServiceFields) -> Service:
    Authority.of(draft).require_platform("create a service")
    return _save(draft, replace(Service(id=new_id(), code="", name="", proxy_name="", knows_strict=True), **fields))


def update(draft: Draft, service_id: str, fields: ServiceFields) -> Service:
    authority = Authority.of(draft)
    before = authority.find(draft.services, service_id)
    authority.require_platform("change a service")
    service = replace(before, **fields)
    service = replace(service, former_policy="" if service.policy.strip() else before.policy or before.former_policy)
    if service.id in BUILT_IN and service.code != before.code:
        raise Invalid.field("code", f"Clients know this service as {before.code}, so its code stays.")
    return _save(draft, service)


def _save(draft: Draft, service: Service) -> Service:
    checks = Checks()
    service = replace(
        service,
        code=checks.code("code", service.code),
        name=checks.text("name", service.name),
        proxy_name=checks.code("proxy_name", service.proxy_name),
        view_posts=tuple(sorted({checks.text("view_posts", p, longest=255).lstrip("/") for p in service.view_posts})),
        policy=service.policy.replace("\r\n", "\n").strip(),
        allowed_routes=tuple(sorted({_allowed_route(checks, route) for route in service.allowed_routes})),
        public_urls=tuple(dict.fromkeys(_public_url(checks, url) for url in service.public_urls)),
        redirect_uris=_redirects(checks, "redirect_uris", service.redirect_uris),
        post_logout_redirect_uris=_redirects(checks, "post_logout_redirect_uris", service.post_logout_redirect_uris),
        tenant_ids=None if service.tenant_ids is None else tuple(sorted(set(service.tenant_ids))),
    )
    if service.access not in get_args(AccessMode):
        checks.add("access", "Choose open, roles or scoped.")
    if service.access == "scoped" and service.allow_encoded_slashes:
        checks.add("allow_encoded_slashes", "A scoped service cannot allow encoded slashes.")
    if service.access == "scoped" and service.view_posts:
        checks.add("view_posts", "On a scoped service every POST is checked as a write.")
    if service.access == "scoped" and service.policy:
        checks.add("policy", "A scoped service has FarmCalendar's rules, and takes no policy.")
    if service.browser and not service.public_urls:
        checks.add("public_urls", "A web application needs its address, such as https://wiki.example.org/.")
    if service.browser and service.access == "scoped" and service.id != FARM_CALENDAR:
        checks.add("browser", "Of the scoped services, only FarmCalendar can be a web application.")
    if service.redirect_uris and (service.access == "scoped" or service.policy):
        checks.add(
            "redirect_uris",
            "The gateway sees no request of an OpenID Connect client, so such a service cannot be scoped or have a "
            "policy. Add the application as a service of its own.",
        )
    checks.done()
    if not service.redirect_uris:
        _forget_client(draft, service)
    _begin_policy(draft, service)
    for tenant_id in service.tenant_ids or ():
        Authority.of(draft).find(draft.tenants, tenant_id, "tenant_ids")
    require_free(draft, service, "code", "code", service.code)
    require_free(draft, service, "proxy_name", "proxy", service.proxy_name)
    return draft.put(service)


def _allowed_route(checks: Checks, route: str) -> str:
    method, _, endpoint = route.strip().partition(" ")
    with suppress(Invalid):
        if method.upper() in ("GET", "POST", "PUT", "PATCH", "DELETE"):
            return f"{method.upper()} {paths.normal_endpoint(endpoint.replace(paths.PLACEHOLDER, '{id}'))[1]}"
    checks.add("allowed_routes", 'Write each as a method and an endpoint, as in "POST api/notes/{id}/".')
    return route


def _public_url(checks: Checks, url: str) -> str:
    url = checks.text("public_urls", url, longest=500)
    try:
        return public_urls.normal(url)
    except Invalid as error:
        checks.add("public_urls", f"{url[:80]!r} {error.message}")
        return url


def _redirects(checks: Checks, field: str, given: tuple[str, ...]) -> tuple[str, ...]:
    urls = tuple(dict.fromkeys(checks.text(field, url, longest=500) for url in given))
    for url in urls:
        try:
            public_urls.origin_of_redirect(url)
        except Invalid as error:
            checks.add(field, f"{url[:80]!r} {error.message}")
    return urls


def _forget_client(draft: Draft, service: Service) -> None:
    if (before := draft.services.get(service.id)) and before.redirect_uris:
        draft.delete(draft.client_secrets.get(service.id))
        draft.delete(*(one for one in draft.authorizations if one.service_id == service.id))


def _begin_policy(draft: Draft, service: Service) -> None:
    before = draft.services.get(service.id)
    if not service.policy or (before is not None and before.policy == service.policy):
        return
    try:
        policy = reading.read(service.policy)
    except Invalid as mistakes:
        mistakes.fields = {"policy": mistakes.message}
        raise
    if draft.routes.where(service_id=service.id):  # it has been in use, so its seeds cannot be told from the rest
        awaited = {one.name for one in reading.read(before.policy).seeded} if before and before.policy else set()
        for collection in policy.seeded:
            if collection.name not in awaited:  # those go on waiting for their seeds, if they have not had them
                draft.put(Seeding(id=f"{service.id} {collection.name}"))


def delete(draft: Draft, service_id: str) -> None:
    """Its routes, owners and roles go with it, and the grants of those roles."""
    authority = Authority.of(draft)
    service = authority.find(draft.services, service_id)
    authority.require_platform("delete a service")
    if service.id in BUILT_IN:
        raise Invalid(f"{service.name} is built in. Disable it instead.")
    for role in draft.roles.where(service_id=service.id):
        draft.delete(*draft.grants.where(role_id=role.id), role)
    draft.delete(*(known for known in (*draft.owners, *draft.seedings) if known.id.startswith(f"{service.id} ")))
    _forget_client(draft, service)
    draft.delete(*draft.routes.where(service_id=service.id), service)
