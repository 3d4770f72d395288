import pytest

from gatekeeper.core.errors import Mistakes
from gatekeeper.core.settings import loading

FLAGS = {"https.domain": "farm.example.org", "https.directory": "https://127.0.0.1:1/dir"}


@pytest.mark.parametrize(
    ("flags", "host", "port", "public_url"),
    [
        ({}, "", 443, "https://farm.example.org"),
        ({"server.host": "127.0.0.1", "server.port": "8001"}, "127.0.0.1", 8001, "https://farm.example.org:8001"),
        (
            {"server.port": "8443", "server.public_url": "https://FARM.example.org/a"},
            "",
            8443,
            "https://FARM.example.org/a",
        ),
        (
            {"https.domain": "Straße.example.org.", "login.passkeys": "true"},
            "",
            443,
            "https://xn--strae-oqa.example.org",
        ),
    ],
)
def test_a_domain_sets_what_is_not_given(flags, host, port, public_url):
    server = loading.from_flags(FLAGS | flags).server
    assert (server.host, server.port, server.public_url) == (host, port, public_url)


NO_DOMAINS = [
    "https://a.org",
    "a.org:443",
    "*.a.org",
    "10.0.0.1",
    "localhost",
    "a.org,b.org",
    "a..org",
    "a_b.org",
    "☃.org",
]


@pytest.mark.parametrize(
    ("key", "value", "named"),
    [
        *(("https.domain", name, "https.domain") for name in NO_DOMAINS),
        ("https.domain", f"{'a' * 64}.org", "https.domain"),
        ("server.tls_certificate", __file__, "gets its own certificate"),
        ("server.public_url", "http://farm.example.org", "must begin with https://farm.example.org"),
        ("server.public_url", "https://other.example.org", "must begin with https://farm.example.org"),
        ("https.directory", "http://authority.example/dir", "https.directory"),
        ("https.ca_file", "/no/such/file", "https.ca_file"),
        ("https.email", "nobody", "https.email"),
        ("https.http_port", "443", "https.http_port"),
        ("https.internal_address", "8001", "https.internal_address"),
        ("https.internal_address", "127.0.0.1:443", "https.internal_address"),
    ],
)
def test_what_cannot_work_stops_the_start(key, value, named):
    with pytest.raises(Mistakes) as mistakes:
        loading.from_flags(FLAGS | {key: value})
    assert named in mistakes.value.message
