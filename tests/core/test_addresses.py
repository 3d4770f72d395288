"""The guard on where a route may point, as a pure function."""

import pytest

from gatekeeper.core.errors import Invalid
from gatekeeper.core.registry.addresses import guard

OWN = [("localhost", 8001), ("gatekeeper", 8001)]


@pytest.mark.parametrize(
    ("url", "normal"),
    [
        ("http://farm_calendar-1:8002/", "http://farm_calendar-1:8002"),
        ("HTTPS://Weather.example:443/v1/", "https://weather.example/v1"),
        ("http://[2001:db8::1]:81", "http://[2001:db8::1]:81"),
        ("http://127.0.0.1:8002", "http://127.0.0.1:8002"),
        ("http://gatekeeper", "http://gatekeeper"),
    ],
)
def test_accepted(url, normal):
    assert guard(url, OWN, []).url == normal


@pytest.mark.parametrize(
    ("why", "urls"),
    [
        ("http://", ["file:///etc/passwd", "gopher://service/", "service:8000", "//service/"]),
        ("user name", ["http://user@service/", "http://service:80@other/", "http://@service/"]),
        (
            "link-local",
            [
                "http://169.254.1.1/",
                "http://[fe80::1]/",
                "http://[::ffff:169.254.1.1]/",
                "http://0xa9fe0101/",
                "http://2851995905/",
                "http://0251.254.257./",
            ],
        ),
        (
            "own address",
            [
                "http://localhost:8001",
                "http://127.0.0.2:8001/api",
                "https://[::1]:8001",
                "http://0:8001",
                "http://GateKeeper.:8001",
            ],
        ),
        (
            "valid",
            [
                "http://",
                "http://service:0",
                "http://service:65536",
                "http://a b/",
                "http://a\r\nb/",
                "http://[::1",
                "http://sérvice/",
                "http://a..b/",
                "http://[fe80::1%25eth0]/",
            ],
        ),
        (
            "plain path",
            [
                "http://service/a/../b",
                "http://service/?a=b",
                "http://service/#a",
                "http://service/a//b",
                "http://service/a\\b",
            ],
        ),
    ],
)
def test_refused(why, urls):
    for url in urls:
        with pytest.raises(Invalid, match=why):
            guard(url, OWN, [])


@pytest.mark.parametrize(
    ("pattern", "listed", "unlisted"),
    [
        ("calendar", "http://CALENDAR:1", "http://calendar.example"),
        ("calendar:8002", "http://calendar:8002", "http://calendar:8003"),
        ("http://calendar:8002/", "http://calendar:8002/api", "http://calendar"),
        (".farm.example", "https://a.farm.example", "https://otherfarm.example"),
        ("10.1.0.0/16", "http://10.1.2.3", "http://10.2.0.1"),
        ("[::1]:80", "http://[0::1]", "http://[::2]"),
    ],
)
def test_allowed_upstreams_refuses_all_that_it_does_not_list(pattern, listed, unlisted):
    assert guard(listed, [], [pattern])
    with pytest.raises(Invalid, match="allowed_upstreams"):
        guard(unlisted, [], [pattern])
