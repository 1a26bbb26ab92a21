"""The check of a fleet that holds a programme."""

import json

from vbflex.files import write_atomically
from vbflex.flexibility.held.planning import lowered, raised, troubled
from vbflex.flexibility.revising import crowded
from vbflex.pipeline.bidding.check import Check
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.store.tables import Snapshot

_SAME_FLEET = 0.02  # by how much the number of available devices may differ


class HeldCheck(Check):
    def lower(self) -> list[str]:
        if not self._has_bids():
            return []
        outlook = self._outlook()
        coming = {o.key for o in self._standing if o.end > self._now}
        keys = [key for key in troubled(outlook, self._standing) if key in coming]
        if not (keys or any(crowded(promise, self._standing) for promise in self._promises)):
            return []
        revisions, lost = lowered(outlook, self._closed, self._promises), keys
        self._record("lower", outlook, revisions)
        if revisions and any(o.key in keys for o in self._closed):
            lost = troubled(outlook, self._after(revisions))
        self.undeliverable = [o for o in self._closed if o.key in lost and o.key in coming]
        return keys

    def raise_again(self) -> None:
        if self._short():
            outlook = self._outlook()
            self._record("raise", outlook, raised(outlook, self._closed, self._promises))


def is_checked_fleet(workspace: Workspace, snapshot: Snapshot) -> bool:
    """Whether all the bids have been checked on much the same fleet, and under the same settings.

    The state of such a fleet is bought back within hours, so it says nothing of the bids beyond them.
    """
    try:
        last = json.loads((workspace.root / "cache" / "check.json").read_bytes())
        same = last["basis"] == _basis(workspace, snapshot)
        return bool(
            same and abs(last["available"] - snapshot.available_devices) <= _SAME_FLEET * last["available"]
        )
    except (OSError, ValueError, KeyError, TypeError):
        return False


def note_checked_fleet(workspace: Workspace, snapshot: Snapshot) -> None:
    record = {"basis": _basis(workspace, snapshot), "available": snapshot.available_devices}
    write_atomically(workspace.folder("cache") / "check.json", json.dumps(record).encode())


def _basis(workspace: Workspace, snapshot: Snapshot) -> str:
    settings = workspace.settings
    fleet = settings.fleet.model_dump(exclude={"url"})
    return f"{snapshot.parameters_digest} {settings.prediction} {fleet} {settings.policy()}"
