"""The console's kinds of object, each with its columns and its form."""

from typing import Any

from gatekeeper.handlers.pages.console.section import Section
from gatekeeper.handlers.pages.console.sections.grants import Grants
from gatekeeper.handlers.pages.console.sections.groups import Groups
from gatekeeper.handlers.pages.console.sections.guests import Guests, Invitations
from gatekeeper.handlers.pages.console.sections.roles import Roles
from gatekeeper.handlers.pages.console.sections.services import Services
from gatekeeper.handlers.pages.console.sections.sessions import Sessions
from gatekeeper.handlers.pages.console.sections.shares import Shares
from gatekeeper.handlers.pages.console.sections.tenants import Tenants
from gatekeeper.handlers.pages.console.sections.users import Users

SECTIONS: tuple[type[Section[Any]], ...] = (
    Tenants,
    Users,
    Guests,
    Invitations,
    Groups,
    Roles,
    Grants,
    Shares,
    Services,
    Sessions,
)
