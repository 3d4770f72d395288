"""Slows down guessing. Failures are stored, so all gateways on one store count together."""

import ipaddress
import time

from gatekeeper.core.auth.secrets import digest
from gatekeeper.core.errors import Throttled
from gatekeeper.core.languages import Text
from gatekeeper.core.memory.draft import Actor, Draft
from gatekeeper.core.memory.state import State
from gatekeeper.core.memory.view import View
from gatekeeper.core.settings.schema import LoginSettings
from gatekeeper.core.text.names import in_one_spelling
from gatekeeper.stores.records import LoginFailures, fold

ANYWHERE = "*"
CODE_ATTEMPTS = 4  # times throttle_attempts: wrong codes from all addresses together
LINK_REQUESTS = 4  # times throttle_attempts: password links asked for from one address, for any names


class Throttle:
    """The counters that one attempt touches: its account from its address, and its address."""

    _refusal = Throttled.SIGN_INS

    def __init__(self, settings: LoginSettings, account: str, address: str) -> None:
        self._window = settings.throttle_window_seconds
        address = network_of(address)
        self._account = (account, address, settings.throttle_attempts)
        self._address = ("", address, settings.throttle_address_attempts)
        # Only someone who knows the password can run this one up, so it may span addresses.
        self._codes = (account, ANYWHERE, settings.throttle_attempts * CODE_ATTEMPTS)

    def check(self, view: View, *, code: bool = False) -> None:
        for account, address, limit in self._counters(code):
            times = self._recent(view, account, address)
            if len(times) >= limit:
                raise Throttled(times[-limit] + self._window - time.time(), self._refusal)

    def count_failure(self, draft: Draft, *, code: bool = False) -> None:
        now = time.time()
        for account, address, _ in self._counters(code):
            draft.put(
                LoginFailures(
                    id=_ids(account, address)[0],
                    account=account,
                    address=address,
                    times=(*self._recent(draft, account, address), now),
                    expires_at=now + self._window,
                )
            )

    def forgive(self, draft: Draft) -> None:
        account, address, _ = self._account
        draft.delete(*map(draft.login_failures.get, _ids(account, address)))

    def _counters(self, code: bool) -> list[tuple[str, str, int]]:
        return [self._account, self._address, *([self._codes] if code else [])]

    def _recent(self, view: View, account: str, address: str) -> list[float]:
        failures = next(filter(None, map(view.login_failures.get, _ids(account, address))), None)
        since = time.time() - self._window
        return [moment for moment in failures.times if moment > since] if failures else []


class LinkThrottle(Throttle):
    """For links by mail, where every request counts. Its counters are its own, so it hinders no sign-in.

    It goes by the name as typed, for going by account would tell which names and emails belong together.
    """

    _refusal = Text("Too many links were asked for.")

    def __init__(self, settings: LoginSettings, name: str, address: str) -> None:
        super().__init__(settings, f"link:{stand_in_for(name)}", address)
        self._address = ("link", network_of(address), settings.throttle_attempts * LINK_REQUESTS)

    async def count_request(self, state: State, actor: Actor) -> None:
        """Raises Throttled for one too many."""

        def count(draft: Draft) -> None:
            self.check(draft)
            self.count_failure(draft)

        self.check(state.view)
        await state.change(actor, count)


def _ids(account: str, address: str) -> tuple[str, str]:
    """A counter's id, and the one that release 0.2 gave it. An id outlasts its record, so it shows no address."""
    plain = f"{account} {address}"
    return plain if address == ANYWHERE else digest(plain), plain


def stand_in_for(name: str) -> str:
    """The same for each spelling, as a real account's id is, or the throttle would tell the two apart."""
    # It is often a password typed into the wrong field, so only 16 bits of its hash are kept.
    return digest(fold(in_one_spelling(name)))[:4]


def is_throttled(view: View, settings: LoginSettings, user_id: str) -> bool:
    """Whether the user is being turned away from any address."""
    since = time.time() - settings.throttle_window_seconds
    return any(
        sum(moment > since for moment in failures.times)
        >= settings.throttle_attempts * (CODE_ATTEMPTS if failures.address == ANYWHERE else 1)
        for failures in view.login_failures.where(account=user_id)
    )


def network_of(address: str) -> str:
    """One IPv6 subscriber has a whole /64, which therefore counts as one address."""
    if ":" not in address:
        return address
    ip = ipaddress.IPv6Address(address)
    return str(ip.ipv4_mapped or ipaddress.IPv6Network((int(ip), 64), strict=False))
