import pytest

from gatekeeper.core.errors import Mistakes
from gatekeeper.core.settings import loading, mail_url

REST = {"GATEKEEPER_MAIL_SENDER": "gate@example.org", "GATEKEEPER_SERVER_PUBLIC_URL": "https://gate.example.org"}


def mistakes(**variables):
    with pytest.raises(Mistakes) as caught:
        loading.load(None, variables, {})
    return caught.value.lines


@pytest.mark.parametrize(
    ("url", "port", "encryption"),
    [
        ("smtp://u:p@mail.example.org", 587, "starttls"),
        ("smtp://10.0.0.5:25/", 25, "starttls"),
        ("smtp://u:p@localhost.example.org", 587, "starttls"),
        ("smtp://u:p@127.0.0.1.example.org", 587, "starttls"),
        ("SMTPS://u:p@Mail.Example.org", 465, "tls"),
        ("smtp://u:p@localhost:25", 25, "starttls if offered"),
        ("smtp://[::1]:25", 25, "starttls if offered"),
        ("smtp://u:p@127.0.0.1?starttls=no", 587, "none"),
        ("smtp://mail_relay:25?starttls=no", 25, "none"),
    ],
)
def test_only_this_machine_may_go_without_tls_unasked(url, port, encryption):
    server = mail_url.parse(url)
    assert (server.port, server.encryption) == (port, encryption)


def test_a_login_may_hold_any_character():
    server = mail_url.parse("smtp://me@example.org:hu:sh@%2F%23é@mail.example.org")
    assert (server.username, server.password, server.host) == ("me@example.org", "hu:sh@/#é", "mail.example.org")
    assert "hu:sh" not in repr(server)


@pytest.mark.parametrize(
    "url",
    [
        "smtp://u:hush@mail.example.org?starttls=no",
        "smtps://u:hush@mail.example.org?starttls=no",
        "smtp://u:hush/hush@mail.example.org",
        "smtp://u:25#hush@mail.example.org",
        "smtp://u:[hush]@mail.example.org",
        "smtp://u:hush%ff@mail.example.org",
        "smtp://hush@mail.example.org",
        "smtp://u:hush@mail.example.org:0",
        "smtp://u:hush@mail..example.org",
        "smtp://u:hush@",
        "https://u:hush@mail.example.org",
        "u:hush@mail.example.org",
    ],
)
def test_a_wrong_url_stops_the_start_and_is_not_quoted(url):
    [line] = mistakes(GATEKEEPER_MAIL_URL=url, **REST)
    assert line.startswith("mail.url (from GATEKEEPER_MAIL_URL): ") and "hush" not in line


def test_mail_needs_a_sender_and_the_public_url():
    lines = mistakes(GATEKEEPER_MAIL_URL="smtp://localhost")
    assert [line.split(":")[0] for line in lines] == ["mail.sender", "server.public_url"]


@pytest.mark.parametrize("sender", ["Olive growers", "a@example.org, b@example.org", "Olives <gate@example.org"])
def test_a_sender_is_one_address(sender):
    [line] = mistakes(GATEKEEPER_MAIL_URL="smtp://localhost", **REST | {"GATEKEEPER_MAIL_SENDER": sender})
    assert line.startswith("mail.sender")


def test_the_url_may_be_in_a_file(tmp_path):
    (tmp_path / "url").write_text("smtps://u:hush@mail.example.org\n")
    settings = loading.load(None, {"GATEKEEPER_MAIL_URL_FILE": str(tmp_path / "url"), **REST}, {})
    assert settings.mail.url == "smtps://u:hush@mail.example.org"


def test_the_server_may_have_an_international_name():
    assert mail_url.parse("smtps://u:p@Mail.Straße.example").host == "mail.xn--strae-oqa.example"
