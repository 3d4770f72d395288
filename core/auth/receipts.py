"""Gives a form one effect, however often it is sent and to whichever gateway, and keeps its answer for the repeats.

A receipt is stored in the same commit as the form's first change. Its id and the key to its answer are both derived
from all that was sent, which includes the browser's XSRF token. So the store alone gives away nothing of an answer.
"""

import base64
import hmac
import secrets
import time
import zlib
from contextlib import suppress

from msgspec.structs import replace

from gatekeeper.core.errors import Refusal, Unavailable
from gatekeeper.core.languages import Text
from gatekeeper.core.memory.draft import SYSTEM, Draft
from gatekeeper.core.memory.state import State
from gatekeeper.core.memory.view import View
from gatekeeper.stores.records import Receipt

MAX_PER_USER = 100
WAIT_SECONDS = 10  # for the answer of a request that is still at work
_NONCE_BYTES = 12


class AlreadySent(Refusal):
    status = 409
    code = "already_sent"

    def __init__(self) -> None:
        super().__init__(Text("This form was sent before, and has had its effect. To do the same again, open it anew."))


class Submission:
    """One request's sending of a form."""

    def __init__(self, state: State, content: bytes, user_id: str, seconds: float) -> None:
        """`user_id` is empty for a form that anyone may send. Repeats are recognised for `seconds`."""
        from cryptography.hazmat.primitives.ciphers.aead import AESGCM  # on first use: start-up time counts

        self._state = state
        self._id = hmac.digest(content, b"id", "sha256").hex()
        self._cipher = AESGCM(hmac.digest(content, b"key", "sha256"))
        self._user_id = user_id
        self._seconds = seconds
        self._sender = secrets.token_hex(8)

    def _receipt(self, view: View) -> Receipt | None:
        receipt = view.receipts.get(self._id)
        return receipt if receipt and receipt.expires_at > time.time() else None

    @property
    def is_repeat(self) -> bool:
        """Whether another request has had this form's effect, as far as this gateway has heard."""
        receipt = self._receipt(self._state.view)
        return receipt is not None and receipt.sender != self._sender

    @property
    def had_effect(self) -> bool:
        return self._receipt(self._state.view) is not None and not self.is_repeat

    def claim_if_changed(self, draft: Draft) -> None:
        """For `Actor.before_commit`. A form that changes nothing, such as a search, costs no write."""
        if draft.audit or any(draft.differences()):
            self.claim(draft)

    def claim(self, draft: Draft) -> None:
        """Of the requests that send one form, only the first gets past this."""
        if receipt := self._receipt(draft):
            if receipt.sender != self._sender:
                raise AlreadySent
            return
        if self._user_id:
            newest_first = sorted(draft.receipts.where(user_id=self._user_id), key=lambda old: -old.expires_at)
            draft.delete(*newest_first[MAX_PER_USER - 1 :])
        expires_at = time.time() + self._seconds
        draft.put(Receipt(id=self._id, user_id=self._user_id, sender=self._sender, expires_at=expires_at))

    async def keep(self, answer: bytes) -> None:
        nonce = secrets.token_bytes(_NONCE_BYTES)
        sealed = base64.b64encode(nonce + self._cipher.encrypt(nonce, zlib.compress(answer), None)).decode()

        def add_answer(draft: Draft) -> None:
            if receipt := self._receipt(draft):
                draft.put(replace(receipt, answer=sealed))

        with suppress(Unavailable):  # the effect is stored, so its sender must still be answered
            await self._state.change(SYSTEM, add_answer)

    async def first_answer(self) -> bytes:
        """What the request that had the effect was told. Raises AlreadySent if that never comes."""

        def is_settled(view: View) -> bool:
            receipt = self._receipt(view)
            return receipt is None or bool(receipt.answer)

        await self._state.wait_until(is_settled, WAIT_SECONDS)
        receipt = self._receipt(self._state.view)
        if not (receipt and receipt.answer):
            raise AlreadySent
        sealed = base64.b64decode(receipt.answer)
        return zlib.decompress(self._cipher.decrypt(sealed[:_NONCE_BYTES], sealed[_NONCE_BYTES:], None))
