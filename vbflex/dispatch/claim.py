"""Keeps all but one dispatcher from commanding, even from another workspace or machine."""

import json
import math
import secrets
from contextlib import suppress

from vbflex.dispatch.dialects.interface import MALFORMED, Message, json_object, number

CLAIM_TOPIC = "vbflex/dispatcher"

_EVERY_S, _LISTEN_S, _HOLDS_S = 4, 10, 20


class Claim:
    """Each dispatcher says through the broker since when it has wanted to command, and the earliest does.

    It must hear its own claim too, which shows that it would hear another's, and that its commands get out.
    """

    def __init__(self) -> None:
        self._id, self._since_s = secrets.token_hex(8), math.inf
        self._sent_s = self._echoed_s = self._outranked_s = -math.inf
        self._unechoed = 0

    def renew(self, now_s: float) -> Message | None:
        """The message to publish, if one is due. One that has not been heard starts again at the back."""
        if self.is_unheard() or not 0 <= now_s - self._sent_s <= _HOLDS_S:
            self._since_s = now_s
        if 0 <= now_s - self._sent_s < _EVERY_S:
            return None
        self._sent_s, self._unechoed = now_s, self._unechoed + 1
        return Message(CLAIM_TOPIC, json.dumps({"id": self._id, "since": self._since_s}))

    def hear(self, payload: bytes, at_s: float) -> None:
        with suppress(*MALFORMED):
            claim = json_object(payload)
            if claim["id"] == self._id:
                self._echoed_s, self._unechoed = at_s, 0
            elif (number(claim["since"]), claim["id"]) < (self._since_s, self._id):
                self._outranked_s = at_s

    def is_outranked(self, now_s: float) -> bool:
        return abs(now_s - self._outranked_s) <= _HOLDS_S

    def is_unheard(self) -> bool:
        return self._unechoed > _HOLDS_S / _EVERY_S

    def holds(self, now_s: float) -> bool:
        heard = self._unechoed <= 2 and self._echoed_s > self._since_s and now_s - self._since_s >= _LISTEN_S
        return heard and not self.is_outranked(now_s)
