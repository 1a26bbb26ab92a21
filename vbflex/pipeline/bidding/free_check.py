"""The check of a fleet that follows its thermostats between calls, and is measured against baselines."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from datetime import datetime
from functools import cached_property

from vbflex.flexibility.obligations import Obligation
from vbflex.flexibility.outlook import Outlook
from vbflex.flexibility.patterns import PLAYS
from vbflex.flexibility.revising import crowded, lowered, raised
from vbflex.flexibility.sizing import Sizer
from vbflex.pipeline.bidding.check import Check
from vbflex.pipeline.book.commitments import held_baselines_kw


class FreeCheck(Check):
    def lower(self) -> list[str]:
        if not self._has_bids():
            return []
        outlook = self._rebased(())
        with self._backend(outlook.experiment(PLAYS)) as trials:
            help_kw = self._help_kw()
            unhelped = [replace(o, volume_kw=o.volume_kw + help_kw.get(o.key, 0)) for o in self._standing]
            failing = self._troubled(Sizer(outlook, trials), unhelped)
            troubled = [
                o.key for o in self._standing if o.key in failing or help_kw.get(o.key, 0) > o.volume_kw
            ]
            if not (troubled or any(crowded(promise, self._standing) for promise in self._promises)):
                return []
            rebased = self._movable(p.obligation for p in self._promises if p.obligation.key in troubled)
            sizer = Sizer(self._rebased(rebased), trials)
            revisions = list(lowered(sizer, self._closed, self._promises, troubled, rebased))
            self._record("lower", sizer.outlook, revisions)
            lost = troubled
            if (revisions or any(help_kw.values())) and any(o.key in troubled for o in self._closed):
                lost = self._troubled(sizer, self._after(revisions))
        self.undeliverable = [o for o in self._closed if o.key in lost]
        return troubled

    def raise_again(self) -> None:
        if not (short := self.short()):
            return
        # A new baseline would revise the period's other bids, which an operator did not ask for.
        taken = {o.start for o in self._closed if o.volume_kw} if self._asked else set()
        rebased = self._movable(short) - taken
        outlook = self._rebased(rebased)
        with self._backend(outlook.experiment(PLAYS)) as trials:
            revisions = list(raised(Sizer(outlook, trials), self._closed, self._promises, rebased))
        self._record("raise", outlook, revisions)

    def _troubled(self, sizer: Sizer, standing: Sequence[Obligation]) -> list[str]:
        failures = sizer.failures([o for o in standing if o.volume_kw])
        return [o.key for o in standing if failures.get(o.key, 0) > sizer.at_risk and o.end > self._now]

    def _help_kw(self) -> dict[str, float]:
        """By open bid, how much of its work an old baseline does for it. It must hold without that help.

        A fleet that has shrunk would otherwise seem to give up power by being absent.
        """
        promised = [promise.obligation for promise in self._promises if promise.obligation.volume_kw]
        movable = self._movable(promised)
        fresh = self._rebased(movable)
        moved_kw = {
            at: float(fresh.baseline_kw[fresh.minute_of(at)]) - self._baselines_kw[at] for at in movable
        }
        return {o.key: max(0.0, o.direction.sign * moved_kw[o.start]) for o in promised if o.start in movable}

    def _movable(self, obligations: Iterable[Obligation]) -> set[datetime]:
        """The periods of these whose baseline is out of date, and that no closed bid keeps from changing."""
        held_kw, fixed_kw = self._baselines_kw, self._fixed_kw
        return {
            o.start for o in obligations if o.start not in fixed_kw or fixed_kw[o.start] != held_kw[o.start]
        }

    def _rebased(self, rebased: Collection[datetime]) -> Outlook:
        """Each period has the baseline that it would be delivered on, unless its bids are about to get a new one."""
        kept_kw = {start: kw for start, kw in self._baselines_kw.items() if start not in rebased}
        return replace(self._outlook(), fixed_baselines_kw=self._fixed_kw | kept_kw)

    @property
    def _fixed_kw(self) -> dict[datetime, float]:
        return dict(self._outlook().fixed_baselines_kw)

    @cached_property
    def _baselines_kw(self) -> dict[datetime, float]:
        binding = (self.entries[o.key].latest for o in self._standing if o.volume_kw or o.unconfirmed_kw)
        unsent_kw = {bid.start: bid.baseline_kw for bid in sorted(binding, key=lambda bid: bid.created_at)}
        with self._workspace.database.reading() as session:
            return unsent_kw | held_baselines_kw(session, self._snapshot.measured_at)
