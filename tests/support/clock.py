"""Lets ends come without waiting for them. Tokens, sessions and leases keep to the real time."""

import time
from contextlib import contextmanager
from datetime import UTC, datetime
from unittest import mock

from gatekeeper.core.text import expiry


class Clock:
    def __init__(self):
        self._began, self.hours = int(time.time()), 0

    def time(self):
        return self._began + self.hours * 3600

    def at(self, hours):
        """So many hours after it began, in ISO 8601."""
        if hours is None:
            return None
        return datetime.fromtimestamp(self._began + hours * 3600, UTC).isoformat().replace("+00:00", "Z")


@contextmanager
def stopped_clock():
    with mock.patch.object(expiry, "time", Clock()) as clock:
        yield clock
