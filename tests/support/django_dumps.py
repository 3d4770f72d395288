"""A small dump in the Django GateKeeper's format, to be changed by each test.

Tenant `vines` has the farms east (parcel east1) and west. Tenant `figs` has the farm orchard.
"""

import json
import time
import uuid
from functools import cache

import jwt
from passlib.hash import django_pbkdf2_sha256

from tests.support.gateways import PASSWORD, SIGNING_KEY

USER, GRANT, ROLE = "aegis.defaultauthuserextend", "aegis.servicescopeassignment", "aegis.servicerole"
TENANT, SERVICE, ROUTE = "aegis.tenant", "aegis.servicemaster", "aegis.registeredservice"
RESOURCE, TOKEN = "aegis.farmcalendarresourcecache", "token_blacklist.outstandingtoken"
LATER, EARLIER = "2999-01-01T00:00:00Z", "2001-01-01T00:00:00.250Z"
VIEW, EDIT, VIEW_MAPS = 1, 2, 3  # permissions
READER, WRITER = 1, 2  # roles
PICKERS = 1  # a group


def id_for(name):
    return str(uuid.uuid5(uuid.NAMESPACE_OID, name))


@cache
def django_hash():
    return django_pbkdf2_sha256.using(rounds=1000).hash(PASSWORD)


def old_token(token_type, username, **claims):
    """As the Django GateKeeper signed it."""
    basics = {"token_type": token_type, "exp": int(time.time()) + 600, "user_id": id_for(username)}
    return jwt.encode(basics | claims, SIGNING_KEY)


class DjangoDump:
    def __init__(self, calendar_url):
        self.rows = {}
        self.users = {}
        self.calendar_url = calendar_url
        for code in ("vines", "figs"):
            self.add(TENANT, id_for(code), code=code, slug=f"{code}-coop", name=f"{code} é cia")
        self.add(SERVICE, 1, service_code="FC", service_name="Farm Calendar")
        self.add(SERVICE, 2, service_code="MAPS", service_name="Maps")
        for key, service, action in [(VIEW, 1, "view"), (EDIT, 1, "edit"), (VIEW_MAPS, 2, "view")]:
            self.add("aegis.permissionmaster", key, service=service, action=action)
        self.add(ROLE, READER, tenant=id_for("vines"), service=1, role_name="Reader", permissions=[VIEW])
        self.add(ROLE, WRITER, tenant=id_for("vines"), service=1, role_name="Writer", permissions=[VIEW, EDIT])
        self.resource("parcel", "east1", "vines", "east")
        for farm, tenant in [("east", "vines"), ("west", "vines"), ("orchard", "figs")]:
            self.resource("farm", farm, tenant, farm)
        self.route("farmcalendar", calendar_url, "api/v1/Farm/")
        self.add("auth.group", PICKERS, name="pickers")
        self.user("root", None, is_superuser=True)
        self.user("chief", "vines", is_tenant_admin=True)
        self.user("ines", "vines")
        self.user("paulo", "vines", groups=[PICKERS])
        self.user("figaro", "figs")
        self.grant("farm", "east", user=self.users["ines"], role_ref=WRITER, actions=["delete"])
        self.grant("farm", "west", group=PICKERS, role_ref=READER)
        self.add(TOKEN, 1, user=self.users["ines"], jti="live", created_at=EARLIER, expires_at=LATER)

    def add(self, model, key=None, **fields):
        key = key or len(self.rows) + 100
        self.rows[model, key] = {"status": 1} | fields
        return key

    def resource(self, kind, name, tenant, farm):
        ids = {"resource_id": id_for(name), "tenant": id_for(tenant), "farm_id": id_for(farm)}
        self.add(RESOURCE, name, resource_type=kind, name=name, payload={"name": name}, **ids)

    def route(self, service_name, base_url, endpoint="tiles/", **fields):
        self.add(ROUTE, service_name=service_name, base_url=base_url, endpoint=endpoint, methods=["GET"], **fields)

    def user(self, name, tenant, **fields):
        basics = {"username": name, "email": f"{name}@example.org", "password": django_hash(), "is_active": True}
        self.users[name] = self.add(USER, name, uuid=id_for(name), tenant=tenant and id_for(tenant), **basics | fields)

    def grant(self, scope_type, scope, **fields):
        basics = {"tenant": id_for("vines"), "service": 1, "role": "viewer", "actions": []}
        return self.add(GRANT, scope_type=scope_type, scope_id=id_for(scope), **basics | fields)

    def objects(self):
        return [{"model": model, "pk": key, "fields": fields} for (model, key), fields in self.rows.items()]

    def text(self):
        return json.dumps(self.objects(), indent=1, ensure_ascii=False)
