"""The check: tries the bids on the newest snapshot, lowers those that would fail, and raises them again."""

import zlib
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from datetime import datetime

from vbflex.engine.simulator import Backend, on_this_machine
from vbflex.fleet.kinds import is_cooling_season
from vbflex.flexibility.obligations import Obligation
from vbflex.flexibility.outlook import Outlook
from vbflex.flexibility.patterns import PLAYS
from vbflex.flexibility.revising import Promise, Revision, crowded, lowered, raised
from vbflex.flexibility.sizing import Sizer
from vbflex.pipeline.bidding.drafts import draft, store_run
from vbflex.pipeline.bidding.run_inputs import fresh_snapshot, gather_inputs
from vbflex.pipeline.bidding.stored_inputs import RunInputs
from vbflex.pipeline.book.commitments import commitments, held_baselines_kw, last_offered
from vbflex.pipeline.book.lifecycle import revised
from vbflex.pipeline.book.position import BookEntry, entries_of
from vbflex.pipeline.book.sending import Book, open_book, submit
from vbflex.pipeline.book.wanted import highest_mw
from vbflex.pipeline.intake.sites import gather_weather
from vbflex.pipeline.workspace.alerts import report_all
from vbflex.pipeline.workspace.clock import Clock
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.store.arrays import load_fleet
from vbflex.store.tables import BiddingRun, Outcome, Snapshot
from vbflex.times import local_text


def recheck_standing(workspace: Workspace, clock: Clock, backend: Backend = on_this_machine) -> list[str]:
    """Returns the keys of the bids that could not be delivered. Reductions leave before any rise is tried."""
    with workspace.exclusive("bidding"):
        submit(workspace, clock)
        with workspace.database.reading() as session:
            snapshot = fresh_snapshot(session, workspace, clock())
        if isinstance(snapshot, str):
            return []
        troubled, lost = list[str](), defaultdict(list)
        # One simulation cannot both heat and cool with a heat pump.
        for cooling in (False, True):
            check = _Check(workspace, snapshot, cooling, clock, backend)
            troubled += check.lower()
            for obligation in check.undeliverable:
                lost[obligation.start].append(
                    (check.entries[obligation.key].held() or check.entries[obligation.key].latest).id
                )
            if check.revised:
                check = _Check(workspace, snapshot, cooling, clock, backend)
            check.raise_again()
    problems = {
        start.isoformat(): f"The fleet may no longer be able to deliver {', '.join(names)} at {local_text(start)}, "
        "and the gate has closed."
        for start, names in lost.items()
    }
    report_all(workspace, "undeliverable", problems, clock())
    return troubled


class _Check:
    """The bids of one season, as the book has them now."""

    def __init__(
        self, workspace: Workspace, snapshot: Snapshot, cooling: bool, clock: Clock, backend: Backend
    ) -> None:
        self._workspace, self._snapshot, self._clock, self._backend = workspace, snapshot, clock, backend
        self._now = now = clock()
        origin, months = snapshot.measured_at, workspace.settings.fleet.cooling_months
        with workspace.database.reading() as session:
            found = [
                one
                for one in commitments(session, workspace.rules, origin, now)
                if is_cooling_season(one.obligation.start, months) == cooling
                and (one.binds or self._can_change(one.entry))
            ]
            self._fixed_kw = held_baselines_kw(session, origin, closed_by=now)
            self.entries = {one.obligation.key: one.entry for one in found}
            unsent = sorted((one.entry.latest for one in found if one.binds), key=lambda bid: bid.created_at)
            self._baselines_kw = {b.start: b.baseline_kw for b in unsent} | held_baselines_kw(session, origin)
            # An intraday run has just sized these on this snapshot. Another try would only pick the luckier draw.
            self._fresh = {
                key
                for key, entry in self.entries.items()
                if not (bid := entry.latest).run_id.startswith("recheck-")
                and bid.volume_mw < bid.planned_mw
                and session.get_one(BiddingRun, bid.run_id).snapshot_id == snapshot.id
            }
        self._standing = [one.obligation for one in found]
        self._closed = [one.obligation for one in found if not self._can_change(one.entry)]
        self._promises = [self._promise(*one) for one in found if self._can_change(one.entry)]
        self._inputs: tuple[RunInputs, Outlook] | None = None
        self.undeliverable: list[Obligation] = []
        self.revised = False

    def lower(self) -> list[str]:
        if not any(
            o.volume_kw and o.end > max(self._now, self._snapshot.measured_at) for o in self._standing
        ):
            return []
        outlook = self._outlook(())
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
            sizer = Sizer(self._outlook(rebased), trials)
            revisions = list(lowered(sizer, self._closed, self._promises, troubled, rebased))
            self._record("lower", sizer.outlook, revisions)
            lost = troubled
            if (revisions or any(help_kw.values())) and any(o.key in troubled for o in self._closed):
                after = {o.key: o for o in (*self._standing, *(r.obligation for r in revisions))}
                lost = self._troubled(sizer, list(after.values()))
        self.undeliverable = [o for o in self._closed if o.key in lost]
        return troubled

    def raise_again(self) -> None:
        """Once for each snapshot, since enough attempts would pass any volume."""
        short = [p.obligation for p in self._promises if p.highest_kw > p.obligation.volume_kw]
        if not short or any(
            e.latest.run_id.startswith(self._run_name("raise")) for e in self.entries.values()
        ):
            return
        rebased = self._movable(short)
        outlook = self._outlook(rebased)
        with self._backend(outlook.experiment(PLAYS)) as trials:
            revisions = list(raised(Sizer(outlook, trials), self._closed, self._promises, rebased))
        self._record("raise", outlook, revisions)

    def _can_change(self, entry: BookEntry) -> bool:
        return entry.is_open(self._now) and entry.latest.market in self._workspace.rules

    def _promise(self, entry: BookEntry, obligation: Obligation) -> Promise:
        bid, rules = entry.latest, self._workspace.rules[entry.latest.market]
        highest_kw = 0.0 if bid.key in self._fresh else round(1000 * highest_mw(self._workspace, entry), 3)
        return Promise(obligation, rules, bid.gate, rules.backs_capacity(bid.product), highest_kw)

    def _troubled(self, sizer: Sizer, standing: Sequence[Obligation]) -> list[str]:
        failures = sizer.failures([o for o in standing if o.volume_kw])
        return [o.key for o in standing if failures.get(o.key, 0) > sizer.at_risk and o.end > self._now]

    def _help_kw(self) -> dict[str, float]:
        """By open bid, how much of its work an old baseline does for it. It must hold without that help.

        A fleet that has shrunk would otherwise seem to give up power by being absent.
        """
        promised = [promise.obligation for promise in self._promises if promise.obligation.volume_kw]
        movable = self._movable(promised)
        fresh = self._outlook(movable)
        moved_kw = {
            at: float(fresh.baseline_kw[fresh.minute_of(at)]) - self._baselines_kw[at] for at in movable
        }
        return {o.key: max(0.0, o.direction.sign * moved_kw[o.start]) for o in promised if o.start in movable}

    def _movable(self, obligations: Iterable[Obligation]) -> set[datetime]:
        """The periods of these whose baseline is out of date, and that no closed bid keeps from changing."""
        held_kw = self._baselines_kw
        return {
            o.start
            for o in obligations
            if o.start not in self._fixed_kw or self._fixed_kw[o.start] != held_kw[o.start]
        }

    def _outlook(self, rebased: Collection[datetime]) -> Outlook:
        """Each period has the baseline that it would be delivered on, unless its bids are about to get a new one."""
        if self._inputs is None:
            weather, snapshot = gather_weather(self._workspace, self._now), self._snapshot
            with self._workspace.database.reading() as session:
                fleet = load_fleet(session, snapshot)
                inputs = gather_inputs(
                    session, self._workspace, snapshot, fleet, weather, self._now,
                    name=f"recheck-{snapshot.id}", candidates=(), standing=self._standing,
                )  # fmt: skip
            self._inputs = inputs, inputs.outlook(fleet)
        kept_kw = {start: kw for start, kw in self._baselines_kw.items() if start not in rebased}
        return replace(self._inputs[1], fixed_baselines_kw=self._fixed_kw | kept_kw)

    def _run_name(self, step: str) -> str:
        return f"recheck-{self._snapshot.id}-{step}"

    def _record(self, step: str, outlook: Outlook, revisions: Sequence[Revision]) -> None:
        """A bid that has changed or closed in the meantime is left to the next check."""
        if not (revisions and self._inputs):
            return
        faced_kw = {r.obligation.key: {o.key: o.volume_kw for o in r.faced} for r in revisions}
        inputs = self._inputs[0].model_copy(
            update={"fixed_baselines_kw": dict(outlook.fixed_baselines_kw), "faced_kw": faced_kw}
        )
        with open_book(self._workspace, self._clock) as book:
            entries, groups = entries_of(book.session, faced_kw), defaultdict(list)
            for revision in revisions:
                entry = entries[revision.obligation.key]
                if entry.is_open(book.now) and entry.latest.id == self.entries[entry.latest.key].latest.id:
                    groups[entry.latest.market, entry.latest.product].append((entry, revision))
            for (market, product), group in groups.items():
                replaced = zlib.crc32(" ".join(entry.latest.id for entry, _ in group).encode())
                run = BiddingRun(
                    id=f"{self._run_name(step)}-{market}-{product}-{replaced:08x}",
                    market=market,
                    product=product,
                    deadline=min(entry.latest.gate for entry, _ in group),
                    ran_at=book.now,
                    outcome=Outcome.DONE,
                    snapshot_id=self._snapshot.id,
                )
                store_run(
                    book.session, run, inputs.model_copy(update={"rules": self._workspace.rules[market]})
                )
                for entry, revision in group:
                    self._revise(book, entry, revision, outlook, run)
        self.revised = True

    def _revise(
        self, book: Book, entry: BookEntry, revision: Revision, outlook: Outlook, run: BiddingRun
    ) -> None:
        """Only the size and the baseline change, so that the approval holds."""
        latest, rules = entry.latest, self._workspace.rules[entry.latest.market]
        found, volume_mw = (
            draft(revision.sized, outlook, revision.faced),
            revision.obligation.volume_kw / 1000,
        )
        bid = revised(
            last_offered(entry),
            book.now,
            guaranteed_kw=found.guaranteed_kw,
            volume_mw=round(min(volume_mw, latest.operator_terms.get("volume_mw", volume_mw)), 6),
            shortfall_kw=rules.shortfall_kw(found.guaranteed_kw),
            baseline_kw=found.baseline_kw,
            explanation=found.explanation,
            planned_mw=latest.planned_mw,
            run_id=run.id,
            first_due=book.now
            if entry.messages
            else latest.first_due,  # what was out already does not wait again
        )
        reason = f"{found.guaranteed_kw:,.0f} kW guaranteed on the snapshot of {local_text(self._snapshot.measured_at)}"
        book.revise(entry, bid, reason)
