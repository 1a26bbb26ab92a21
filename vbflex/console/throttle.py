"""Limits failed logins, in a fixed amount of memory."""

import hashlib
import secrets

WINDOW_S = 15 * 60

# The limit on a name alone is the loosest, or one stranger could lock an operator out before a gate.
_PER_NAME_AND_ADDRESS, _PER_ADDRESS, _PER_NAME = 5, 20, 100


class Throttle:
    """Counters live in slots chosen by a keyed hash. No flood of names adds a slot or clears one."""

    def __init__(self, slots: int = 1 << 16) -> None:
        self._key = secrets.token_bytes(16)
        self._counts, self._ends_s = [0] * slots, [0.0] * slots

    def attempt(self, name: str, address: str, now_s: float) -> float:
        """The seconds to wait, or else zero. It counts as failed from now, so parallel guesses count too."""
        limits = self._limits(name, address)
        for slot in limits:
            if now_s >= self._ends_s[slot]:
                self._counts[slot] = 0
        if full := [slot for slot, limit in limits.items() if self._counts[slot] >= limit]:
            return max(self._ends_s[slot] for slot in full) - now_s
        for slot in limits:
            if not self._counts[slot]:
                self._ends_s[slot] = now_s + WINDOW_S
            self._counts[slot] += 1
        return 0.0

    def succeeded(self, name: str, address: str) -> None:
        own, *shared = self._limits(name, address)
        self._counts[own] = 0
        for slot in shared:
            self._counts[slot] = max(0, self._counts[slot] - 1)

    def _limits(self, name: str, address: str) -> dict[int, int]:
        return {
            self._slot(name, address): _PER_NAME_AND_ADDRESS,
            self._slot(None, address): _PER_ADDRESS,
            self._slot(name, None): _PER_NAME,
        }

    def _slot(self, name: str | None, address: str | None) -> int:
        digest = hashlib.blake2b(ascii((name, address)).encode(), key=self._key, digest_size=8).digest()
        return int.from_bytes(digest) % len(self._counts)
