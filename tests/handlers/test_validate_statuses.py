"""Some services take any status from validate_token but 400 and 500 to mean "valid"."""

from hypothesis import given
from hypothesis import strategies as st

from tests.support.properties import examples
from tests.support.wire import head

HEADERS = (
    "Content-Type: application/json",
    "Content-Type: text/plain",
    "Content-Type: multipart/form-data",
    "Content-Type: application/x-www-form-urlencoded",
    "Content-Encoding: gzip",
    "Content-Length: 99999999999999999999999",
    "Transfer-Encoding: chunked",
    "Authorization: Bearer stale",
    "Upgrade: websocket",
    "X-Long: " + "x" * 70_000,
    "no colon",
)
PATHS = ("/api/validate_token/", "//api/validate_token", "/api/validate_token//?a", "http://a/api/validate_token/")
BODIES = (b"", b"null", b'{"token": "a.b.c"}', b'{"token": ["\\ud800"]}', b"token=%ff", b"[" * 100, bytes(1_100_000))


def test_a_request_with_no_good_token_is_400_whatever_else_is_wrong_with_it(io_loop, front):
    async def status_of(request):
        client = await front.connect(request)
        got = await client.head()
        client.close()
        return got.status

    @examples(200)
    @given(
        st.sampled_from(["POST", "POST", "POST", "GET", "HEAD", "OPTIONS", "post", "BREW"]),
        st.sampled_from(PATHS),
        st.lists(st.sampled_from(HEADERS), max_size=3),
        st.sampled_from(BODIES),
    )
    def check(method, path, headers, body):
        request = head(f"{method} {path} HTTP/1.1", "Host: a", *headers, f"Content-Length: {len(body)}") + body
        assert io_loop.run_sync(lambda: status_of(request), timeout=30) == 400

    check()
