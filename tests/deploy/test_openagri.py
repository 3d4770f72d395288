"""The files for OpenAgri's Bootstrap-Deployment."""

import re

import yaml

from gatekeeper.core.settings import loading
from tests.support.processes import ROOT

FOLDER = ROOT / "deploy/openagri"
STOCK = {  # the names that the deployment's .env has
    "EXTRA_ALLOWED_HOSTS": "gatekeeper,farmcalendar",
    "GATEKEEPER_APP_HOST": "0.0.0.0",
    "GATEKEEPER_APP_PORT": "9001",
    "GATEKEEPER_FARM_CALENDAR_API": "http://farmcalendar:9002/api/v1/",
    "GATEKEEPER_FARM_CALENDAR_POST_AUTH": "http://localhost:9002/post_auth/",
    "GATEKEEPER_SUPERUSER_EMAIL": "office@example.org",
    "GATEKEEPER_SUPERUSER_PASSWORD": "a long password",
    "GATEKEEPER_SUPERUSER_USERNAME": "office",
    "JWT_ACCESS_TOKEN_MINUTES": "7",
    "JWT_ALG": "HS512",
    "JWT_REFRESH_TOKEN_DAYS": "8",
    "JWT_SIGNING_KEY": "k" * 64,
    "LOGIN_THROTTLE_ATTEMPTS": "9",
    "LOGIN_THROTTLE_WINDOW_SECONDS": "10",
    "USER_DASHBOARD_SERVICE_PORT": "9007",
}


def composed(name):
    def value(match):
        return STOCK.get(match[1], match[2])

    return yaml.load(re.sub(r"\$\{(\w+):[-?]([^}]*)\}", value, (FOLDER / name).read_text()), yaml.BaseLoader)


def test_the_stock_variables_reach_the_gateway_and_farmers_are_not_handed_over():
    environment = composed("gatekeeper.yml")["services"]["gatekeeper"]["environment"]
    assert environment.keys() <= {*loading.VARIABLES, "FARM_CALENDAR_POST_AUTH"}
    assert set(environment.values()) >= set(STOCK.values()) - {"9007"}
    settings = loading.load(None, environment, {})
    assert (settings.login.hand_over, settings.server.port, settings.admin.username) == ("admins", 9001, "office")
    assert (settings.tokens.access_minutes, settings.login.throttle_attempts, settings.tokens.separate) == (7, 9, True)
    assert settings.login.targets == {"FarmCalendar": STOCK["GATEKEEPER_FARM_CALENDAR_POST_AUTH"]}


def test_the_store_is_in_a_named_volume():
    file = composed("gatekeeper.yml")
    [(volume, folder)] = [mount.split(":") for mount in file["services"]["gatekeeper"]["volumes"]]
    assert volume in file["volumes"]
    assert f"GATEKEEPER_DATA_DIR={folder} " in (ROOT / "Dockerfile").read_text()


def test_only_the_gateway_and_the_dashboard_are_published():
    services = composed("docker-compose.override.yml")["services"]
    published = {name: service["ports"] for name, service in services.items()}
    assert published == {"gatekeeper": ["9001:9001"], "userdashboard": ["9007:9007"]}
