from pathlib import Path

import pytest

from gatekeeper.core.errors import Mistakes
from gatekeeper.core.settings import loading
from gatekeeper.core.settings.schema import Settings
from tests.support.files import every_way_of_saving


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def load(file=None, flags=None, **environment):
    if file is not None:
        Path("settings.toml").write_bytes(file if isinstance(file, bytes) else file.encode())
    return loading.load(None, environment, flags or {})


def mistakes(*arguments, **environment):
    with pytest.raises(Mistakes) as raised:
        load(*arguments, **environment)
    return raised.value.lines


@pytest.mark.parametrize(
    ("file", "environment", "flag", "port"),
    [
        (None, {}, None, 8001),
        ("server.port = 1", {}, None, 1),
        ("server.port = 1", {"GATEKEEPER_SERVER_PORT": "2"}, None, 2),
        ("server.port = 1", {"APP_PORT": "3", "GATEKEEPER_SERVER_PORT": "2"}, None, 3),
        ("server.port = 1", {"APP_PORT": "3"}, "4", 4),
        ("server.port = 1", {"APP_PORT": "3"}, "0", 0),
        ("server.port = 1", {"APP_PORT": "", "GATEKEEPER_SERVER_PORT": " "}, None, 1),
    ],
)
def test_a_flag_beats_the_environment_which_beats_the_file(file, environment, flag, port):
    assert load(file, {"server.port": flag}, **environment).server.port == port


def test_a_named_file_replaces_settings_toml_and_must_exist():
    Path("settings.toml").write_text("server.port = 1\nlog.format = 'json'")
    Path("other.toml").write_text("server.port = 2")
    settings = loading.load(Path("other.toml"), {}, {})
    assert (settings.server.port, settings.log.format) == (2, "text")
    with pytest.raises(Mistakes, match=r"absent\.toml cannot be read"):
        loading.load(Path("absent.toml"), {}, {})


def test_the_variables_of_an_openagri_deployment_all_count():
    settings = load(
        "[login.targets]\nOwn = 'https://own.test/'\nFarmCalendar = 'https://old.test/'",
        APP_HOST="0.0.0.0",
        JWT_SIGNING_KEY=" spaces count ",
        JWT_ALG="hs512",
        JWT_ACCESS_TOKEN_MINUTES="5",
        JWT_REFRESH_TOKEN_DAYS="1.5\r",
        SUPERUSER_USERNAME="root",
        SUPERUSER_EMAIL="root@example.org",
        SUPERUSER_PASSWORD="null",
        FARM_CALENDAR_API="http://calendar.test:8002/api/",
        FARM_CALENDAR_POST_AUTH="https://calendar.test/in/",
        IRM_POST_AUTH="https://water.test/in/",
        EXTRA_ALLOWED_HOSTS="a.test, .b.test,",
        LOGIN_THROTTLE_ATTEMPTS="7",
        LOGIN_THROTTLE_WINDOW_SECONDS="70",
        GATEKEEPER_LOGIN_REQUIRE_OTP_FOR_ADMINS="Yes",
    )
    server, tokens, admin, login = settings.server, settings.tokens, settings.admin, settings.login
    assert (server.host, server.allowed_hosts) == ("0.0.0.0", ("a.test", ".b.test"))
    assert (tokens.signing_key, tokens.algorithm) == (" spaces count ", "HS512")
    assert (tokens.access_minutes, tokens.refresh_days) == (5, 1.5)
    assert (admin.username, admin.email, admin.password) == ("root", "root@example.org", "null")
    assert settings.catalog.source == "http://calendar.test:8002/api/"
    assert (login.throttle_attempts, login.throttle_window_seconds, login.require_otp_for_admins) == (7, 70, True)
    assert login.targets == {
        "Own": "https://own.test/",
        "FarmCalendar": "https://calendar.test/in/",
        "IrrigationManagement": "https://water.test/in/",
    }


def test_all_mistakes_are_reported_together_by_key_and_without_secrets():
    file = "port = 1\n[sever]\n[tokens]\nacess_minutes = 1\nsigning_key = 123456789\nhost = 'x'\n[log]\nlevel = 'loud'"
    assert mistakes(file, {"server.port": "70000"}, JWT_ALG="none", GATEKEEPER_STORE="mysql://me:secret@db/x") == [
        "port: no such section. Did you mean server.port?",
        "sever: no such section. Did you mean server?",
        "tokens.acess_minutes: no such key. Did you mean access_minutes?",
        "tokens.signing_key: must be text, in quotes.",
        "tokens.host: no such key. Did you mean server.host?",
        "log.level: must be one of debug, error, info, warning.",
        "tokens.algorithm (from JWT_ALG): must be one of ES256, EdDSA, HS256, HS384, HS512, RS256.",
        "server.port (from the command line): must be a whole number from 0 up to 65535.",
        "store.url (from GATEKEEPER_STORE): must be sqlite:///PATH or mongodb://HOSTS/DATABASE.",
    ]


def test_a_broken_file_does_not_hide_the_other_mistakes():
    broken, port = mistakes("[server", APP_PORT="http")
    assert broken.startswith("settings.toml is not valid TOML")
    assert port.startswith("server.port (from APP_PORT)")


@pytest.mark.parametrize(
    ("variable", "value", "said"),
    [
        ("JWT_ACCESS_TOKEN_MINUTES", "nan", "a number above 0"),
        ("JWT_ACCESS_TOKEN_MINUTES", "inf", "a number above 0"),
        ("LOGIN_THROTTLE_ATTEMPTS", "0", "a whole number above 0"),
        ("JWT_SIGNING_KEY", "caf\udce9", "must be UTF-8 text"),
        ("JWT_SIGNING_KEY", "-----BEGIN PUBLIC KEY-----", "Set JWT_ALG"),
        ("SUPERUSER_USERNAME", "root", "Set SUPERUSER_PASSWORD"),
        ("SUPERUSER_PASSWORD", "a long password", "Set SUPERUSER_USERNAME"),
        ("FARM_CALENDAR_API", "calendar.test/api/", "must start with http"),
        ("FARM_CALENDAR_POST_AUTH", "javascript:go()", "a full http or https URL"),
        ("GATEKEEPER_STORE", "mongodb://db.test", "HOSTS/DATABASE"),
        ("GATEKEEPER_SERVER_TRUSTED_PROXIES", "nginx", "not an address"),
        ("GATEKEEPER_SERVER_CORS_ORIGINS", "*", "not an origin"),
        ("GATEKEEPER_PROXY_CA_FILE", "absent.pem", "not a readable file"),
        ("GATEKEEPER_PROXY_ALLOWED_UPSTREAMS", "a b", "not a host"),
        ("GATEKEEPER_SERVER_PROT", "1", "Did you mean GATEKEEPER_SERVER_PORT?"),
        ("GATEKEEPER_DATADIR", "data", "Did you mean GATEKEEPER_DATA_DIR?"),
        ("DATABASE_URL", "postgres://db.test/gatekeeper", "docs/migrating.md"),
        ("DATABASE_URL", "mysql://db.test/gatekeeper", "docs/migrating.md"),
    ],
)
def test_a_bad_variable_is_refused_with_what_to_do(variable, value, said):
    [line] = mistakes(**{variable: value})
    assert said in line


def test_other_programs_variables_are_let_be():
    theirs = ("GATEKEEPER_USERNAME", "GATEKEEPER_PASSWORD", "GATEKEEPER_PORT", "GATEKEEPER_SERVICE_PORT")
    assert load(**dict.fromkeys(theirs, "x")) == Settings()
    assert load(DATABASE_URL="mysql://db.test/x", GATEKEEPER_STORE="sqlite:///a.db").store.url == "sqlite:///a.db"


@every_way_of_saving
def test_the_file_means_the_same_however_it_was_saved(save):
    settings = load(save("[admin]\nusername = 'Zoë'\npassword = 'κωδικός'\n"))
    assert (settings.admin.username, settings.admin.password) == ("Zoë", "κωδικός")


def test_spellings_that_can_mean_only_one_thing_are_taken():
    settings = load("server.port = '8080'\nlog.level = 'DEBUG'\ntokens.service_access_claim = 'no'")
    assert (settings.server.port, settings.log.level, settings.tokens.service_access_claim) == (8080, "debug", False)


@pytest.mark.parametrize(
    ("file", "said"),
    [
        (r'store.data_dir = "C:\temp\new"', "'single quotes'"),
        (r'store.data_dir = "C:\data"', "'single quotes'"),
        ("server.port =\xa01", "no-break space"),
        ("server.host = “here”", "left double quotation mark"),
        ("server.host = localhost", 'Text needs "quotes"'),
        ("```toml\nserver.port = 1\n```", "Remove the lines"),
        ("APP_PORT = 1", "Did you mean server.port?"),
        ("\nadmin.username = 'Zoë'".encode("cp1252"), "line 2: not UTF-8"),
        ("a = " + "[" * 5000, "nested too deeply"),
    ],
    ids=lambda value: ascii(value)[:30],
)
def test_a_file_that_cannot_be_read_as_meant_names_the_cause(file, said):
    [line] = mistakes(file)
    assert said in line
