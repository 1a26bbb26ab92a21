"""The book's invariants under any order of events, judged by a system operator that sees only the outbox.

For a long run: python -m tests.pipeline.book.test_state_machine EXAMPLES [SEED [WORD]]
With a word, such as `programme` or `es-2023`, only the cases that have it are run.

The gates of the day before are moved to the late evening, and a daily run bids for the first two hours alone, so that
one example can reach from a capacity bid to its activation.
"""

import itertools
import random
import shutil
import sys
import tempfile
from collections import Counter
from contextlib import contextmanager, suppress
from dataclasses import replace
from datetime import UTC, date, datetime, timedelta
from pathlib import Path
from unittest import mock

import pytest
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule, run_state_machine_as_test

from tests.builders import add_bids
from tests.markets.documents.samples import table
from tests.pipeline.book.system_operator import SystemOperator
from tests.pipeline.workspaces import rows, small_workspace, snapshot_csv
from vbflex.engine.simulator import Simulator
from vbflex.flexibility.held.sweep import failure_counts
from vbflex.flexibility.held.walk import Walk
from vbflex.flexibility.obligations import Obligation
from vbflex.flexibility.sizing import Sizer
from vbflex.markets.calendar import Deadline, daily_deadlines, delivery_periods, next_gates
from vbflex.markets.terms import Direction, Product, Status, bid_key
from vbflex.pipeline.bidding.recheck import recheck_standing
from vbflex.pipeline.bidding.run_inputs import gather_inputs
from vbflex.pipeline.bidding.runs import run_bidding
from vbflex.pipeline.book import review
from vbflex.pipeline.book.lifecycle import RefusedChangeError
from vbflex.pipeline.book.position import load_entries
from vbflex.pipeline.book.results import import_results
from vbflex.pipeline.book.sending import EVERYTHING, submit
from vbflex.pipeline.intake.imports import import_snapshot
from vbflex.pipeline.intake.sites import gather_weather
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.store.arrays import latest_snapshot, load_fleet
from vbflex.store.tables import Alert, Bid, Nomination
from vbflex.tables import Upload
from vbflex.times import MINUTE, PERIOD

OPENING = datetime(2026, 7, 18, 20, 20, tzinfo=UTC)  # 22:20 in Madrid
TOMORROW = date(2026, 7, 19)
BACKING_DUE = OPENING + 40 * MINUTE
PROGRAMME_GATE = 60 * MINUTE
DEVICES = 250
SEEN = Counter()

SHARES = (0.5, 0.05, 0.8, 1, 1, 1, 1.6)
DECISIONS = ("withdraw", "approve", "reject", "send", "lower", "price")
TROUBLES = ("refusal", "refusal", "refusal", "kill", "slow", "none")
JUMPS_MIN = (13, -3, 1, 4, 15, 15, 40)
any_one = st.integers(0, 10**6)


class Killed(BaseException):
    pass


class FirstHours(Deadline):
    @property
    def periods(self):
        return super().periods[:8]


def make_workspace(root, rule_set, approval, baseline):
    values = {"rule_set": f'"{rule_set}"', "markets.afrr.enabled": None, "fleet.max_age_min": "120"}
    for market in ("afrr", "mfrr", "rr"):
        terms = {"approval": f'"{approval}"', "up_eur_mwh": "150", "down_eur_mwh": "10", "up_eur_mw": "8"}
        terms |= {"down_eur_mw": "6", "rules.minimum_mw": "0.02", "rules.step_mw": "0.01"}
        values |= {f"markets.{market}.{name}": value for name, value in terms.items()}
    values["markets.mfrr.rules.minimum_mw"] = "0.06"
    values["markets.afrr.rules.capacity_gate"] = '"22:35"'
    if rule_set == "es-2026":
        values["markets.afrr.rules.energy_first_due"] = '"23:00"'
        values["markets.mfrr.rules.energy_first_due"] = '"23:20"'
    if baseline == "programme":
        values["programme"] = "{ enabled = true, rules.step_mw = 0.001 }"
    return small_workspace(root, values, measured_at=None)


class Trading(RuleBasedStateMachine):
    rule_set = approval = baseline = None

    def __init__(self):
        super().__init__()
        self.workspace = make_workspace(Path(tempfile.mkdtemp()), self.rule_set, self.approval, self.baseline)
        self.operator = SystemOperator(self.workspace.folder("outbox"))
        self.now, self.lag = OPENING, timedelta(0)  # each look at the clock takes `lag`
        self.written_at, self.judged, self.refusing, self.to_kill = {}, 0, False, False
        self.told = set()  # the documents whose refusal vbflex has been given
        self.approvals, self.withdrawn, self.awards, self.files = [], set(), {}, []
        self.fixed_kw = {}  # by period, the programme as it stood when its gate was seen to have closed

    def teardown(self):
        SEEN["programme revisions"] += sum(row.revision > 1 for row in self.operator.programme)
        SEEN["programmes fixed"] += len(self.fixed_kw.keys() & {row.start for row in self.operator.programme})
        shutil.rmtree(self.workspace.root)

    def clock(self):
        self.now += self.lag
        return self.now

    @contextmanager
    def step(self):
        """Whatever vbflex does. The process may be killed as a file is about to appear, and is then started again."""
        rename, alerts = Path.replace, len(self.alerts("withdrawn_bid"))

        def release(path, target):
            if path.suffix == ".staged":
                if self.to_kill:
                    self.to_kill = False
                    raise Killed
                alike = [name for name in self.written_at if name[0].isdigit() == target.name[0].isdigit()]
                assert all(target.name > name for name in alike), "names sort in the order of sending"
                self.written_at[target.name] = self.now
            return rename(path, target)

        with mock.patch.object(Path, "replace", release):
            try:
                with suppress(RefusedChangeError):
                    yield
            except Killed:
                SEEN["kills"] += 1
                self.workspace, self.now = Workspace(self.workspace.root), self.now + 3 * MINUTE
                submit(self.workspace, self.clock)
        self.judge_new_rows(announced=len(self.alerts("withdrawn_bid")) > alerts)
        if self.baseline == "programme":
            self.judge_programme()

    def judge_programme(self):
        sent, stored = self.operator.programme, rows(self.workspace, Nomination)
        assert Counter((row.document, row.start, row.revision, row.programme_kw) for row in sent) == Counter(
            (row.dispatch_id, row.start, row.revision, row.programme_kw)
            for row in stored
            if row.created_at < row.start - PROGRAMME_GATE
        ), "each revision that was made in time reaches the outbox exactly once"
        last = {}
        for row in sent:
            assert self.written_at[f"{row.document}.csv"] < row.gate == row.start - PROGRAMME_GATE
            assert row.revision > last.get(row.start, 0), "revisions leave in their order"
            last[row.start] = row.revision
        latest = {row.start: row for row in sorted(stored, key=lambda row: row.revision)}
        assert all(latest[start].revision == revision for start, revision in last.items())
        closed_kw = {at: row.programme_kw for at, row in latest.items() if self.now >= at - PROGRAMME_GATE}
        # A clock that is set back opens a gate again.
        assert all(
            closed_kw[at] == kw for at, kw in self.fixed_kw.items() if self.now >= at - PROGRAMME_GATE
        ), "a programme never changes after its gate"
        self.fixed_kw = closed_kw

    def judge_new_rows(self, announced):
        self.operator.read()
        new, self.judged = self.operator.rows[self.judged :], len(self.operator.rows)
        for row in new:
            assert self.written_at[f"{row.document}.csv"] < row.gate, "nothing is written after its gate"
            if row.volume_mw and self.approval == "manual":
                terms = (row.key, row.price, row.links)
                assert any(one == terms and row.volume_mw <= mw for one, mw in self.approvals), (
                    "it was approved"
                )
            if not row.volume_mw and row.key not in self.withdrawn:
                assert announced, "what vbflex withdraws, it announces"
            earlier = [
                r.volume_mw for r in self.operator.rows[: self.operator.rows.index(row)] if r.key == row.key
            ]
            kind = "rises" if row.volume_mw > (earlier or [0])[-1] else "reductions"
            SEEN[
                "cancellations" if not row.volume_mw else kind if earlier else f"{row.market} {row.product}"
            ] += 1
            SEEN["links"] += len(row.links)
        if self.refusing and new:
            self.operator.refused |= {row.document for row in new}
            self.refusing = False

    def alerts(self, kind):
        return [alert for alert in rows(self.workspace, Alert) if alert.kind == kind]

    def open_bids(self):
        changeable = (Status.PROPOSED, Status.APPROVED, Status.REJECTED, Status.SUBMITTED, Status.REFUSED)
        return [bid for bid in rows(self.workspace, Bid) if bid.status in changeable and bid.gate > self.now]

    def approve(self, bids):
        self.approvals += [((bid.key, bid.price, tuple(bid.links)), bid.volume_mw) for bid in bids]

    def tell(self, upload, refused=()):
        """A file whose import was cut short has been stored all the same, since its documents were."""
        self.files.append(upload)
        self.told |= set(refused)
        with self.step():
            import_results(self.workspace, upload, self.clock, "the system operator")

    @initialize(quarter_hours=st.sampled_from([2, 0, 1, 3, 5]), number=any_one)
    def open_the_day(self, quarter_hours, number):
        """The planner would give a few periods all the power. Many small bids, some linked, meet more often."""
        with self.step():
            import_snapshot(self.workspace, Upload("fleet.csv", snapshot_csv(self.now, DEVICES)), self.clock)
        starts, terms = delivery_periods(TOMORROW)[:6], []
        for k, start in enumerate(starts):
            own = {"start": start, "baseline_kw": 55.0, "direction": Direction.DOWN}
            sold = own | {"market": "afrr", "product": Product.CAPACITY, "price": 8.0}
            links = [bid_key("mfrr", Product.ENERGY, at, Direction.DOWN) for at in starts[max(k - 2, 0) : k]]
            terms += [sold | {"volume_mw": 0.03, "guaranteed_kw": 30}] * (k % 2)
            terms += [
                own | {"volume_mw": 0.1, "guaranteed_kw": 100, "links": links * (self.rule_set == "es-2026")}
            ]
        add_bids(self.workspace, terms, self.now)
        self.approve_all(send=True)
        for _ in range(quarter_hours):
            self.usual_quarter_hour(share=1, losers=0b1100)
        self.bad_spell(number)

    @rule(number=any_one)
    def bad_spell(self, number):
        """Hypothesis leaves most rules out of an example, and the faults lie where they meet. This mixes them all."""
        chance = random.Random(f"{number} {self.now} {self.rule_set} {self.approval}")
        events = (
            lambda: self.snapshot_and_check(chance.choice(SHARES)),
            lambda: self.decision(chance.randrange(999), chance.choice(DECISIONS)),
            lambda: self.late_receipt(chance.randrange(999)),
            lambda: self.next_there_will_be(chance.choice(TROUBLES)),
            lambda: self.time_passes(chance.choice(JUMPS_MIN), chance.random() < 0.7),
            lambda: self.intraday_runs(chance.random() < 0.7),
            lambda: self.auction(chance.getrandbits(20), chance.random() < 0.5),
            lambda: self.repeated_file(chance.randrange(999)),
            self.daily_run,
        )
        for event in chance.choices(events, weights=(4, 4, 3, 4, 2, 2, 1, 1, 1), k=20):
            event()
            self.the_position_is_what_the_system_operator_holds_or_may_hold()
            self.a_link_names_only_a_bid_that_stands()

    @rule(share=st.sampled_from(SHARES), losers=any_one)
    def usual_quarter_hour(self, share, losers):
        self.intraday_runs(send=True)
        self.snapshot_and_check(share)
        self.time_passes(14, watched=True)
        self.auction(losers, by_key=True)

    @rule(share=st.sampled_from(SHARES))
    def snapshot_and_check(self, share):
        self.now += MINUTE
        content, done = snapshot_csv(self.now, round(DEVICES * share)), False
        with self.step():
            import_snapshot(self.workspace, Upload("fleet.csv", content), self.clock)
            recheck_standing(self.workspace, self.clock)
            done = True
        if done and not self.lag:
            self.require_that_open_bids_hold()
            if self.baseline == "programme":
                still_open = {at for at in delivery_periods(TOMORROW) if self.now < at - PROGRAMME_GATE}
                assert still_open <= {row.start for row in self.operator.programme}, "the day is nominated"

    @rule()
    def daily_run(self):
        for deadline in [d for d in daily_deadlines(self.workspace.markets, TOMORROW) if d.at > self.now][:1]:
            with self.step():
                run_bidding(self.workspace, FirstHours(**vars(deadline)), self.clock)

    @rule(send=st.booleans())
    def intraday_runs(self, send):
        for deadline in next_gates(self.workspace.markets, self.now):
            with self.step():
                run_bidding(self.workspace, deadline, self.clock)
        self.approve_all(send)

    @rule(send=st.booleans())
    def approve_all(self, send):
        proposed = [bid for bid in self.open_bids() if bid.status is Status.PROPOSED]
        self.approve(proposed)
        with self.step():
            act = review.Act("operator", self.clock)
            review.decide(self.workspace, {bid.id: None for bid in proposed}, Status.APPROVED, act)
            submit(self.workspace, self.clock, EVERYTHING if send else None)

    @rule(place=any_one, what=st.sampled_from(DECISIONS))
    def decision(self, place, what):
        if not (bids := self.open_bids()):
            return
        bid, act, workspace = bids[place % len(bids)], review.Act("operator", self.clock), self.workspace
        self.approve([bid] * (what in ("approve", "send")))
        self.withdrawn |= {bid.key} if what == "withdraw" else set()
        with self.step():
            if what in ("approve", "reject"):
                review.decide(
                    workspace, {bid.id: None}, Status.APPROVED if what == "approve" else Status.REJECTED, act
                )
            elif what in ("send", "withdraw"):
                (review.send_now if what == "send" else review.withdraw)(workspace, bid.id, None, act)
            else:
                change = (
                    {"price": bid.price + 1}
                    if what == "price"
                    else {"volume_mw": round(bid.volume_mw - 0.01, 2)}
                )
                review.edit(workspace, bid.id, None, act, **change)

    @rule(minutes=st.sampled_from(JUMPS_MIN), watched=st.booleans())
    def time_passes(self, minutes, watched):
        """Unless it is watched, the clock jumps over any submit step."""
        end = self.now + minutes * MINUTE
        while (
            watched and (step_at := self.now + ((OPENING + 13 * MINUTE - self.now) % PERIOD or PERIOD)) < end
        ):
            self.now = step_at
            with self.step():
                submit(self.workspace, self.clock)
        self.now = max(end, OPENING)
        with self.step():
            submit(self.workspace, self.clock)
        self.require_backing()

    @rule(trouble=st.sampled_from(TROUBLES))
    def next_there_will_be(self, trouble):
        self.refusing, self.to_kill, self.lag = (
            trouble == "refusal",
            trouble == "kill",
            MINUTE * (trouble == "slow"),
        )

    @rule(place=any_one)
    def late_receipt(self, place):
        refused = sorted(self.operator.refused - self.told)
        if documents := refused or self.operator.documents:
            document = documents[place % len(documents)]
            SEEN["refusals"] += bool(refused)
            self.tell(self.operator.receipt(document), {document} & self.operator.refused)

    @rule(losers=any_one, by_key=st.booleans())
    def auction(self, losers, by_key):
        """It answers what it holds, which need not be what vbflex thinks."""
        closed = [
            r for r in self.operator.holds().values() if r.gate <= self.now and r.key not in self.awards
        ]
        lines = []
        for place, row in enumerate(closed):
            lost = losers >> place & 3 == 3
            self.awards[row.key] = None if lost else row
            name = row.key if by_key and not self.untold(row.key) else row.id
            lines.append(f"{name},not_awarded," if lost else f"{name},awarded,{row.volume_mw}")
        if lines:
            self.tell(table("bid_id,outcome,volume_mw", *lines))
            statuses = {bid.id: bid.status for bid in rows(self.workspace, Bid)}
            assert all(statuses[row.id] is Status.AWARDED for row in closed if self.awards[row.key])
            SEEN["awards"] += len(lines)
            self.require_backing()

    @rule(place=any_one)
    def repeated_file(self, place):
        if self.files:
            self.tell(self.files[place % len(self.files)])

    def untold(self, key):
        return any(
            row.key == key and row.document in self.operator.refused - self.told for row in self.operator.rows
        )

    @invariant()
    def the_position_is_what_the_system_operator_holds_or_may_hold(self):
        held = self.operator.holds()
        with self.workspace.database.reading() as session:
            entries = load_entries(session)
        for key, entry in entries.items():
            ours, theirs = entry.held(), held[key].id if key in held else None
            shown = [bid for bid in entry.revisions if bid.status in ("submitted", "awarded", "not_awarded")]
            assert shown == ([ours] if ours else [])
            if not self.untold(key) or self.awards.get(key):
                assert (ours and ours.id) == theirs
            elif theirs and self.now < entry.latest.gate + 60 * MINUTE:
                assert theirs in [bid.id for bid in entry.may_be_held(self.now)]

    @invariant()
    def a_link_names_only_a_bid_that_stands(self):
        """As far as vbflex has been told, and for as long as it can act."""
        held = self.operator.holds(refused=self.told)
        for row in self.within_reach(held):
            assert set(row.links) <= set(held)

    def within_reach(self, held):
        """What can still be changed, unless the last two attempts to cancel it have just been refused."""

        def stuck(key):
            last = [row for row in self.operator.rows if row.key == key][-2:]
            return all(not row.volume_mw and row.document in self.told for row in last)

        return [
            row
            for key, row in held.items()
            if row.gate > self.now and key not in self.awards and not stuck(key)
        ]

    def require_backing(self):
        if self.rule_set != "es-2026" or self.approval != "auto" or self.now < BACKING_DUE - 2 * MINUTE:
            return
        latest = {bid.key: bid for bid in sorted(rows(self.workspace, Bid), key=lambda bid: bid.revision)}
        for row in self.awards.values():
            if row and row.product == "capacity" and self.now < row.start - 25 * MINUTE and not self.lag:
                backing = latest[row.key.replace("capacity", "energy")]
                offered = any(sent.key == backing.key for sent in self.operator.rows)
                assert offered or backing.status in (Status.BELOW_MINIMUM, Status.REJECTED), (
                    "sold capacity is backed"
                )

    def require_that_open_bids_hold(self):
        """On new trials, and on the baselines in the documents. A check's 21 trials tell no finer than this."""
        held = self.operator.holds(refused=self.told)
        live = [
            row
            for row in held.values()
            if row.start + PERIOD > self.now
            and self.awards.get(row.key, row)
            and not (row.product == "capacity" and self.rule_set == "es-2026" and row.key in self.awards)
        ]
        if not (judged := [row for row in self.within_reach(held) if row in live]):
            return
        standing = [
            Obligation(
                row.key, row.market, row.start, Direction(row.direction), 1000 * row.volume_mw,
                links=row.links, both_ways=row.market == "afrr",
            )
            for row in live
        ]  # fmt: skip
        weather = gather_weather(self.workspace, self.now)
        with self.workspace.database.reading() as session:
            # Snapshots count by their stamps, which may be a minute fast, even after the clock was set back.
            fleet = load_fleet(session, snapshot := latest_snapshot(session, self.now + MINUTE))
            inputs = gather_inputs(
                session, self.workspace, snapshot, fleet, weather, self.now,
                name="judge", candidates=(), standing=standing,
            )  # fmt: skip
        outlook = inputs.outlook(fleet)
        if self.baseline == "programme":
            sent_kw = {row.start: row.programme_kw for row in self.operator.programme}
            outlook = replace(outlook, fixed_baselines_kw={**outlook.fixed_baselines_kw, **sent_kw})
            walk = Walk(outlook, standing)
            failures, trials = failure_counts(walk, standing, max(o.end for o in standing)), walk.trials
        else:
            first_gate_last = sorted(held.values(), key=lambda row: (-row.gate.timestamp(), row.document))
            outlook = replace(outlook, fixed_baselines_kw={r.start: r.baseline_kw for r in first_gate_last})
            sizer = Sizer(outlook, Simulator(outlook.experiment()))
            failures, trials = sizer.failures(standing), sizer.trial_count
        assert [row.id for row in judged if failures[row.key] > 0.6 * trials] == []
        SEEN["bids tried afresh"] += len(judged)


def explore(rule_set, approval, baseline, examples, number):
    machine = type("Trading", (Trading,), {"rule_set": rule_set, "approval": approval, "baseline": baseline})
    options = settings(
        max_examples=examples,
        stateful_step_count=12,
        deadline=None,
        database=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(seed(number)(machine), settings=options)


CASES = list(itertools.product(("es-2023", "es-2026"), ("auto", "manual"), ("own", "programme")))
IN_CI = [
    ("es-2023", "manual", "own"),
    ("es-2026", "auto", "own"),
    ("es-2026", "manual", "programme"),  # what `init` writes
]


@pytest.mark.parametrize(("rule_set", "approval", "baseline"), IN_CI)
def test_the_invariants_hold_under_any_order_of_events(rule_set, approval, baseline):
    SEEN.clear()
    explore(rule_set, approval, baseline, examples=2, number=0)
    assert min(SEEN["afrr capacity"] + SEEN["mfrr energy"], SEEN["bids tried afresh"]) > 0
    if baseline == "programme":
        assert min(SEEN["programme revisions"], SEEN["programmes fixed"]) > 0


if __name__ == "__main__":
    for case in CASES:
        if set(sys.argv[3:]) <= set(case):
            SEEN.clear()
            explore(*case, int(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else 0)
            print(*case, dict(sorted((+SEEN).items())), flush=True)
