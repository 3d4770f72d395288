"""Services and their routes."""

from operator import itemgetter
from typing import Any

from msgspec.structs import replace

from gatekeeper.core.access.open_routes import undescribed
from gatekeeper.core.auth.oidc_server import clients
from gatekeeper.core.directory import services
from gatekeeper.core.errors import Invalid
from gatekeeper.core.registry import service_set_up
from gatekeeper.handlers.pages.console.section import Section, Step, deletion, switches, tenant_options
from gatekeeper.handlers.pages.widgets import (
    ACTION_OPTIONS,
    Cell,
    Field,
    page_of,
    state_cell,
)
from gatekeeper.stores.records import Service

ACCESS_MODES = {
    "open": "Open: every active user passes",
    "roles": "Roles: only users who were granted the action",
    "scoped": "Scoped: by grant, on each farm and parcel (for FarmCalendar's records)",
}
HINTS = {
    "code": "How clients know it. Empty: the proxy name in capitals.",
    "address": "As the gateway reaches it, such as http://files:8000/. Empty if it registers its own routes.",
    "routes": "One a line, as in GET POST api/notes/. A {name} covers one segment, and a final * all below.",
    "people": "With Roles: usernames or emails, one a line. You can grant to more people later.",
    "redirect_uris": "For an application that signs in by OpenID Connect. One a line, exactly as it gives them.",
    "post_logout_redirect_uris": "Where that application may send people who have signed out. One a line.",
}
CLIENT_ENDPOINTS = {
    "Discovery": clients.DISCOVERY,
    "Authorization": clients.AUTHORIZE,
    "Token": clients.TOKEN,
    "Userinfo": clients.USERINFO,
    "Keys": clients.KEYS,
    "Sign-out": clients.LOGOUT,
}


class Services(Section[Service]):
    name, record_type, new_label, template = "services", Service, "New service", "console/service.html"
    about = "The software behind the gateway. OpenAgri's services register their own routes when they start."
    when_empty = "No service is offered to your tenant."
    headings = ("Name", "Code", "Access", "Routes", "State")
    platform_only, by_tenant = True, False
    steps = (
        *switches(services.update, "Every request to it is refused until it is enabled again."),
        deletion(services.delete, "It comes back, closed to all, if it registers again."),
    )

    def steps_for(self, record: Service) -> list[Step]:
        steps = super().steps_for(record)
        return [step for step in steps if step.name != "delete"] if record.id in services.BUILT_IN else steps

    def cells(self, record: Service) -> list[Cell]:
        return [
            Cell(record.name, self.link(record), f"/api/proxy/{record.proxy_name}/"),
            Cell(record.code),
            Cell(record.access.title()),
            Cell(str(len(self.view.routes.where(service_id=record.id)))),
            state_cell(record.active),
        ]

    def fields(self, record: Service | None) -> list[Field]:
        return self._details(record) if record else self._first_fields()

    def _first_fields(self) -> list[Field]:
        """All that a new service needs in order to be used. The rarer details are on its page."""
        detail = {field.name: field for field in self._details(Service(id="", code="", name="", proxy_name=""))}
        groups = [(group.id, f"{group.name} ({self.tenant_cell(group.tenant_id).text})") for group in self.view.groups]
        return [
            detail["name"],
            detail["proxy_name"],
            Field("code", "Code", hint=HINTS["code"]),
            Field("address", "Address", hint=HINTS["address"]),
            Field("routes", "Routes", "lines", hint=HINTS["routes"]),
            detail["browser"],
            detail["public_urls"],
            detail["redirect_uris"],
            replace(detail["access"], label="Who may use it"),
            Field("people", "People", "lines", hint=HINTS["people"]),
            *(
                [Field("group_ids", "Groups", "checks", (), options=sorted(groups, key=itemgetter(1)))]
                if groups
                else []
            ),
            Field("actions", "What they may do", "checks", ["view"], options=ACTION_OPTIONS),
            detail["limited"],
            detail["tenant_ids"],
        ]

    def _details(self, service: Service) -> list[Field]:
        proxy_hint, posts_hint = "Its name under /api/proxy/.", "One a line. A final * covers all below."
        browser_hint = "Behind nginx, Caddy or Traefik. Visitors are sent here to sign in."
        urls_hint = "Of the web application, one a line, such as https://wiki.example.org/."
        return [
            Field("name", "Name", value=service.name, required=True),
            Field("code", "Code", value=service.code, hint="How clients know it, such as FC.", required=True),
            Field("proxy_name", "Proxy name", value=service.proxy_name, hint=proxy_hint, required=True),
            Field("access", "Access", "radios", service.access, options=list(ACCESS_MODES.items())),
            Field("limited", "Only for some tenants", "switch", service.tenant_ids is not None, "Those ticked below."),
            Field("tenant_ids", "Tenants", "checks", service.tenant_ids or (), options=tenant_options(self.page)),
            Field("view_posts", "POST paths that count as view", "lines", "\n".join(service.view_posts), posts_hint),
            Field(
                "last_query_value", "Keep only a repeated query key's last value", "switch", service.last_query_value
            ),
            Field("allow_encoded_slashes", "Allow %2F in paths", "switch", service.allow_encoded_slashes),
            Field("browser", "Web application", "switch", service.browser, browser_hint),
            Field("public_urls", "Public addresses", "lines", "\n".join(service.public_urls), urls_hint),
            Field(
                "redirect_uris", "Redirect addresses", "lines", "\n".join(service.redirect_uris), HINTS["redirect_uris"]
            ),
            Field(
                "post_logout_redirect_uris",
                "Addresses after sign-out",
                "lines",
                "\n".join(service.post_logout_redirect_uris),
                HINTS["post_logout_redirect_uris"],
            ),
            Field("basic_challenge", "Ask calendars and WebDAV clients for Basic", "switch", service.basic_challenge),
        ]

    def warning(self, record: Service) -> str:
        if record.access == "scoped" and self.page.sent("access") in ("open", "roles"):
            return "Unless it is scoped, whoever passes to this service can see and change every tenant's records."
        return ""

    async def save(self, record: Service | None) -> Service:
        page = self.page
        fields = self.texts("name", "code", "proxy_name", "access")
        fields |= self.flags("last_query_value", "allow_encoded_slashes", "browser", "basic_challenge")
        for name in ("view_posts", "public_urls", "redirect_uris", "post_logout_redirect_uris"):
            fields[name] = tuple(filter(str.strip, page.sent(name).splitlines()))
        if page.sent_all("tenant_ids") and not page.sent("limited"):  # it would be open to all, against appearances
            raise Invalid.field("limited", "Tick this too, or untick the tenants below.")
        fields["tenant_ids"] = tuple(page.sent_all("tenant_ids")) if page.sent("limited") else None
        return await (self.store_edit(services.update, record, fields) if record else self._set_up(fields))

    async def _set_up(self, fields: services.ServiceFields) -> Service:
        page, address = self.page, self.page.sent("address").strip()
        try:
            if address:
                page.gateway.registry.guard(address, page.own_places)
        except Invalid as error:
            raise Invalid.field("address", f"The address {error.fields.get('base_url', error.message)}") from None
        actions: Any = tuple(page.sent_all("actions"))
        plan = service_set_up.Plan(
            fields, address, page.sent("routes"), page.sent("people"), tuple(page.sent_all("group_ids")), actions
        )
        return await page.gateway.state.change(page.actor, service_set_up.carry_out, plan)

    def extras(self, record: Service) -> dict[str, Any]:
        routes = filter(self.authority.covers, self.view.routes.where(service_id=record.id))
        page = page_of(sorted(routes, key=lambda route: route.endpoint), self.page.asked("page"))
        roles = filter(self.authority.covers, self.view.roles.where(service_id=record.id))
        held = [role for role in roles if record.access == "roles" and self.view.grants.where(role_id=role.id)]
        client = {"client_secret": self.view.client_secrets.get(record.id), "endpoints": CLIENT_ENDPOINTS}
        return {"routes": page, "undescribed": undescribed(self.view, record), "held_roles": held, **client}
