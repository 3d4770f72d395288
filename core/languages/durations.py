"""Spans of time as people say them."""

import math

from gatekeeper.core.languages import Plural


def rounded_up(seconds: float) -> tuple[int, str]:
    """A count and its unit, which is "second", "minute", "hour" or "day". Whoever waits that long is not early."""
    for unit, size, most in (("second", 1, 59), ("minute", 60, 119), ("hour", 3600, 47)):
        count = max(1, math.ceil(seconds / size))
        if count <= most and (unit, count) != ("minute", 60):
            return count, unit
    return math.ceil(seconds / 86400), "day"


def rounded_down(seconds: float) -> tuple[int, str]:
    """The same for how long something lasts. Whoever comes within that time is not late."""
    for unit, size, least in (("day", 86400, 2), ("hour", 3600, 2), ("minute", 60, 1)):
        if (count := int(seconds // size)) >= least:
            return (1, "hour") if (unit, count) == ("minute", 60) else (count, unit)
    return int(seconds), "second"


def wait(seconds: float) -> str:
    """Such as "10 minutes", for 595."""
    return _in_words(*rounded_up(seconds))


def try_again(seconds: float) -> str:
    """A whole sentence for each unit, whose grammatical case depends on the words around it."""
    count, unit = rounded_up(seconds)
    return {
        "second": Plural("Try again in {count} second.", "Try again in {count} seconds.", count),
        "minute": Plural("Try again in {count} minute.", "Try again in {count} minutes.", count),
        "hour": Plural("Try again in {count} hour.", "Try again in {count} hours.", count),
        "day": Plural("Try again in {count} day.", "Try again in {count} days.", count),
    }[unit]


def lifetime(seconds: float) -> str:
    """Such as "24 hours"."""
    return _in_words(*rounded_down(seconds))


def _in_words(count: int, unit: str) -> str:
    return f"{count} {unit}{'' if count == 1 else 's'}"
