import pytest
from tornado.httputil import HTTPHeaders

from gatekeeper.handlers.http import trusted_proxies


@pytest.mark.parametrize(
    ("peer", "headers", "client"),
    [
        ("192.0.2.1", {"X-Forwarded-For": "10.0.0.9"}, "192.0.2.1"),
        ("10.0.0.1", {"X-Forwarded-For": "::ffff:192.0.2.1, [::ffff:10.0.0.2]:80,"}, "192.0.2.1"),
        ("10.0.0.1", {}, "10.0.0.1"),
        ("10.0.0.1", {"X-Forwarded-For": "192.0.2.66, 192.0.2.1, 10.0.0.2"}, "192.0.2.1"),
        ("::ffff:10.0.0.1", {"X-Forwarded-For": "192.0.2.1:4711"}, "192.0.2.1"),
        ("10.0.0.1", {"X-Forwarded-For": "192.0.2.66, unknown"}, "10.0.0.1"),
        ("10.0.0.1", {"X-Forwarded-For": "192.0.2.1", "Forwarded": "for=192.0.2.66"}, "192.0.2.1"),
        ("10.0.0.1", {"Forwarded": 'for=192.0.2.66, proto=https;For="[2001:db8::1]:80"'}, "2001:db8::1"),
    ],
)
def test_the_client_is_the_nearest_hop_that_is_not_trusted(peer, headers, client):
    assert trusted_proxies.TrustedProxies(("10.0.0.0/8",)).client_address(peer, HTTPHeaders(headers)) == client


@pytest.mark.parametrize(
    ("headers", "scheme"),
    [
        ({"X-Forwarded-Proto": "http, HTTPS"}, "https"),
        ({"X-Forwarded-Proto": "https,http"}, "https"),
        ({"X-Forwarded-Proto": "wss"}, "https"),
        ({"X-Forwarded-Proto": "WS"}, "http"),
        ({"Forwarded": 'for=a;Proto="wss", for=b;proto=ws'}, "https"),
        ({"Forwarded": "for=a;proto=https"}, "https"),
        ({"X-Forwarded-Proto": "javascript"}, None),
    ],
)
def test_the_scheme_is_https_if_any_hop_saw_that(headers, scheme):
    assert trusted_proxies.scheme_in(HTTPHeaders(headers)) == scheme


@pytest.mark.parametrize("given", ["", "a user=admin", "x" * 101])
def test_a_request_id_that_could_forge_a_log_line_is_ignored(given):
    assert trusted_proxies.request_id_in(HTTPHeaders({"X-Request-ID": given})) is None
