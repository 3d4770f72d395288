"""The upstream's own addresses and paths reach the client as the gateway's."""

import pytest

from gatekeeper.core.registry import addresses
from gatekeeper.handlers.proxy import headers
from tests.support.wire import answer, replying

INNER = "http://files:8000/base"


def for_client(line):
    upstream = addresses.parse(INNER)
    sent = [tuple(line.split(": ", 1))]
    [header] = headers.for_client(sent, lambda url: headers.relocated(url, upstream, "/gate"), upstream.origin.host)
    return ": ".join(header)


@pytest.mark.parametrize("inner", [INNER, "/base"])
@pytest.mark.parametrize(
    "line",
    [
        "Content-Location: @/a",
        "Operation-Location: @/jobs/1",
        "Service-Worker-Allowed: @/",
        "SourceMap: @/app.js.map",
        "HX-Redirect: @/a",
        "HX-Location: @/a",
        'HX-Location: {"path": "@/a", "target": "#/base"}',
        'Link: <@/a?page=2>; rel="next", <https://other.test/base>; rel=x,<@/a,b;c>; rel=last',
        r'link: <@>; title="\"</base/a>"; anchor="@/b", <@/c>',
        'Link-Template: "@/{id}"; title="/base", "@/b{?q}"; anchor="@"',
        "Refresh: 5; url=@/a?b=1;c=2",
        "Refresh: 0.5,URL = '@'",
        'Refresh: 0; url="@/a"',
        "Refresh: 3 @/a",
        'Reporting-Endpoints: main="@/reports", other="https://other.test/"',
        "Content-Security-Policy-Report-Only: default-src 'self'; report-uri @/reports; sandbox",
        "Set-Cookie: next=/base/a; path=@/a; HttpOnly",
    ],
)
def test_each_reference_is_mapped_and_the_rest_is_kept(line, inner):
    assert for_client(line.replace("@", inner)) == line.replace("@", "/gate")


@pytest.mark.parametrize(
    "line", ["X-Next-Page: @/a?page=2", "X-Mirrors: @,@/b", 'WWW-Authenticate: Bearer resource_metadata="@/meta"']
)
def test_in_any_other_header_a_full_url_is_mapped(line):
    assert for_client(line.replace("@", INNER)) == line.replace("@", "/gate")


@pytest.mark.parametrize(
    "line",
    [
        "Refresh: 5",
        'Link: <a>; rel=up, <#b>, <>, </basement>; title="open',
        f"Link: <https://other.test/?from={INNER}/a>",
        f"X-Login: https://other.test/?next={INNER}/a",
        "X-Folder: /base/a",
        f'ETag: "{INNER}/a"',
        f'Content-Type: application/ld+json; profile="{INNER}/a"',
        f"Set-Cookie: next={INNER}/a; Domain=farm.test; Secure",
        "Set-Cookie: __Host-a=1; Path=/base",
    ],
)
def test_what_does_not_point_into_the_upstream_is_left_alone(line):
    assert for_client(line) == line


def test_a_cookie_loses_the_upstreams_host():
    assert for_client("Set-Cookie: a=1; domain=.FILES; Path=/base") == "Set-Cookie: a=1; Path=/gate"


async def test_no_header_of_an_answer_shows_the_inner_address(front):
    inner = front.upstream.url
    sent = (
        f"Link: <{inner}/a>; rel=next",
        f"Refresh: 1; url={inner}/b",
        f"X-Job: {inner}/c",
        "Set-Cookie: a=1; Domain=127.0.0.1; Path=/",
    )
    front.upstream.script = replying(answer(b"", *sent))
    got = await front.ask()
    assert [got[name] for name in ("Link", "Refresh", "X-Job", "Set-Cookie")] == [
        "</api/proxy/files/a>; rel=next",
        "1; url=/api/proxy/files/b",
        "/api/proxy/files/c",
        "a=1; Path=/api/proxy/files/",
    ]
