import pytest

from gatekeeper.core.errors import Throttled
from gatekeeper.core.languages import durations


@pytest.mark.parametrize(
    ("seconds", "wait", "lifetime"),
    [
        (1, "1 second", "1 second"),
        (58.5, "59 seconds", "58 seconds"),
        (60, "1 minute", "1 minute"),
        (595, "10 minutes", "9 minutes"),
        (3590, "1 hour", "59 minutes"),
        (3600, "1 hour", "1 hour"),
        (5400, "90 minutes", "90 minutes"),
        (7190, "2 hours", "119 minutes"),
        (86400, "24 hours", "24 hours"),
        (7 * 86400 + 5, "8 days", "7 days"),
    ],
)
def test_a_wait_is_rounded_up_and_a_lifetime_down(seconds, wait, lifetime):
    assert (durations.wait(seconds), durations.lifetime(seconds)) == (wait, lifetime)


def test_people_read_minutes_and_programs_seconds():
    refusal = Throttled(594.2)
    assert refusal.message == "Too many failed sign-ins. Try again in 10 minutes."
    assert refusal.headers == {"Retry-After": "595"}
