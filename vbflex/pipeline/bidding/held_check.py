"""The check of a fleet that holds a programme."""

from vbflex.fleet.snapshot import Fleet
from vbflex.flexibility.held.planning import lowered, raised, troubled
from vbflex.flexibility.revising import crowded
from vbflex.pipeline.bidding.check import Check
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.pipeline.workspace.memos import read_memo, write_memo
from vbflex.store.tables import Snapshot

_SAME_FLEET = 0.03  # of the available power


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
        if self.short():
            outlook = self._outlook()
            self._record("raise", outlook, raised(outlook, self._closed, self._promises))


def is_checked_fleet(workspace: Workspace, snapshot: Snapshot, fleet: Fleet) -> bool:
    """Whether all the bids have been checked on much the same fleet, and under the same settings.

    The state of such a fleet is bought back within hours, so it says nothing of the bids beyond them.
    """
    last, now_kw = read_memo(workspace, "check"), fleet.available_kw
    if last.get("basis") != _basis(workspace, snapshot):
        return False
    moved_kw = sum(abs(kw - last["available_kw"].get(group, 0)) for group, kw in now_kw.items())
    return bool(moved_kw <= _SAME_FLEET * sum(now_kw.values()))


def note_checked_fleet(workspace: Workspace, snapshot: Snapshot, fleet: Fleet) -> None:
    write_memo(workspace, "check", {"basis": _basis(workspace, snapshot), "available_kw": fleet.available_kw})


def _basis(workspace: Workspace, snapshot: Snapshot) -> str:
    settings = workspace.settings
    fleet = settings.fleet.model_dump(exclude={"url"})
    return f"{snapshot.parameters_digest} {settings.prediction} {fleet} {settings.policy()}"
