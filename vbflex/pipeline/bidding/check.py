"""What every check does: it reads the bids from the book, and stores their revisions there."""

import zlib
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import datetime, timedelta

from vbflex.engine.simulator import Backend
from vbflex.fleet.kinds import is_cooling_season
from vbflex.flexibility.obligations import Obligation
from vbflex.flexibility.outlook import Outlook
from vbflex.flexibility.revising import Promise, Revision
from vbflex.pipeline.bidding.drafts import draft, store_run
from vbflex.pipeline.bidding.run_inputs import gather_inputs
from vbflex.pipeline.bidding.stored_inputs import RunInputs
from vbflex.pipeline.book.commitments import commitments, last_offered
from vbflex.pipeline.book.lifecycle import add_revision, revised
from vbflex.pipeline.book.position import BookEntry, entries_of
from vbflex.pipeline.book.review import Act
from vbflex.pipeline.book.sending import Book, open_book
from vbflex.pipeline.book.wanted import highest_mw
from vbflex.pipeline.intake.sites import WorkspaceWeather
from vbflex.pipeline.workspace.clock import Clock
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.store.arrays import load_fleet
from vbflex.store.tables import Bid, BiddingRun, Outcome, Snapshot
from vbflex.times import local_text


class Check(ABC):
    """The bids of one season, as the book has them now. With `until`, only those that start before it.

    The bids of the time `beyond` that count too, and stay as they are.
    """

    def __init__(
        self,
        workspace: Workspace,
        snapshot: Snapshot,
        cooling: bool,
        clock: Clock,
        backend: Backend,
        weather: Callable[[], WorkspaceWeather],
        until: datetime | None = None,
        beyond: timedelta = timedelta(0),
    ) -> None:
        self._workspace, self._snapshot, self._clock, self._backend = workspace, snapshot, clock, backend
        self._now = now = clock()
        self._weather, self._until = weather, until
        origin, months = snapshot.measured_at, workspace.settings.fleet.cooling_months
        with workspace.database.reading() as session:
            found = [
                one
                for one in commitments(session, workspace.rules, origin, now, until and until + beyond)
                if is_cooling_season(one.obligation.start, months) == cooling
                and (one.binds or self._can_change(one.entry))
            ]
            self.entries = {one.obligation.key: one.entry for one in found}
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
        self._asked: tuple[Bid, Act] | None = None

    @abstractmethod
    def lower(self) -> list[str]:
        """Returns the keys of the bids that could not be delivered."""

    @abstractmethod
    def raise_again(self) -> None: ...

    def offer_again(self, most: Bid, act: Act) -> None:
        """Size one withdrawn bid on top of all the others, which stay as they are."""
        self._asked = most, act
        self._closed = [o for o in self._standing if o.key != most.key]
        self._promises = [
            replace(promise, highest_kw=round(1000 * most.volume_mw, 3))
            for promise in self._promises
            if promise.obligation.key == most.key
        ]
        self.raise_again()

    def _has_bids(self) -> bool:
        return any(o.volume_kw and o.end > max(self._now, self._snapshot.measured_at) for o in self._standing)

    def short(self) -> list[Obligation]:
        """The bids that could rise. Once for each snapshot, since enough attempts would pass any volume."""
        tried = not self._asked and any(
            e.latest.run_id.startswith(self._run_name("raise")) for e in self.entries.values()
        )
        return [p.obligation for p in self._promises if p.highest_kw > p.obligation.volume_kw and not tried]

    def _after(self, revisions: Sequence[Revision]) -> list[Obligation]:
        return list({o.key: o for o in (*self._standing, *(r.obligation for r in revisions))}.values())

    def _can_change(self, entry: BookEntry) -> bool:
        within = self._until is None or entry.latest.start < self._until
        return within and entry.is_open(self._now) and entry.latest.market in self._workspace.rules

    def _promise(self, entry: BookEntry, obligation: Obligation) -> Promise:
        bid, rules = entry.latest, self._workspace.rules[entry.latest.market]
        highest_kw = 0.0 if bid.key in self._fresh else round(1000 * highest_mw(self._workspace, entry), 3)
        return Promise(obligation, rules, bid.gate, rules.backs_capacity(bid.product), highest_kw)

    def _outlook(self) -> Outlook:
        if self._inputs is None:
            weather, snapshot = self._weather(), self._snapshot
            with self._workspace.database.reading() as session:
                fleet = load_fleet(session, snapshot)
                inputs = gather_inputs(
                    session, self._workspace, snapshot, fleet, weather, self._now,
                    name=f"recheck-{snapshot.id}", candidates=(), standing=self._standing,
                )  # fmt: skip
            self._inputs = inputs, inputs.outlook(fleet)
        return self._inputs[1]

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
        if self._asked:
            self._asked[1].sent.extend(book.sent)

    def _revise(
        self, book: Book, entry: BookEntry, revision: Revision, outlook: Outlook, run: BiddingRun
    ) -> None:
        """Only the size and the baseline change, so that the approval holds."""
        latest, rules = entry.latest, self._workspace.rules[entry.latest.market]
        found, volume_mw = (
            draft(revision.sized, outlook, revision.faced),
            revision.obligation.volume_kw / 1000,
        )
        operator_terms = (self._asked[0] if self._asked else latest).operator_terms
        bid = revised(
            self._asked[0] if self._asked else last_offered(entry),
            book.now,
            guaranteed_kw=found.guaranteed_kw,
            volume_mw=round(min(volume_mw, operator_terms.get("volume_mw", volume_mw)), 6),
            shortfall_kw=rules.shortfall_kw(found.guaranteed_kw),
            baseline_kw=found.baseline_kw,
            explanation=found.explanation,
            planned_mw=latest.planned_mw,
            run_id=run.id,
            # What was out already does not wait again.
            first_due=book.now if entry.messages else latest.first_due,
        )
        reason = f"{found.guaranteed_kw:,.0f} kW guaranteed on the snapshot of {local_text(self._snapshot.measured_at)}"
        if self._asked:
            act = self._asked[1]
            add_revision(
                book.session, bid, act.actor, f"{reason}: {act.reason}" if act.reason else reason, afresh=True
            )
        else:
            book.revise(entry, bid, reason)
