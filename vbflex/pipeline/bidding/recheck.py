"""Checks the standing bids against the newest snapshot."""

from collections import Counter
from collections.abc import Sequence
from datetime import datetime

from vbflex.engine.layout import NEVER
from vbflex.engine.simulator import Backend, on_this_machine
from vbflex.flexibility.obligations import Obligation
from vbflex.flexibility.sizing import Sizer
from vbflex.markets.calendar import Deadline
from vbflex.markets.terms import Status
from vbflex.pipeline.bidding.run_inputs import fresh_snapshot, gather_inputs
from vbflex.pipeline.bidding.runs import PendingRun, record_bids, size_bids
from vbflex.pipeline.book.price_list import PriceList
from vbflex.pipeline.book.standing import obligations_of, standing_bids
from vbflex.pipeline.book.submission import submit
from vbflex.pipeline.intake.sites import WorkspaceWeather, gather_weather
from vbflex.pipeline.workspace.alerts import report
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.store.arrays import load_fleet
from vbflex.store.bids import latest_revision
from vbflex.store.tables import Bid, BiddingRun, Snapshot
from vbflex.times import MINUTE, PERIOD, floor_time


def recheck_standing(workspace: Workspace, now: datetime, backend: Backend = on_this_machine) -> list[str]:
    """Revise or withdraw each bid that can no longer be delivered, or alert if its gate has closed.

    Returns the keys of those bids. They are taken in order of time, since giving one up may save the next.
    """
    if not workspace.settings.prediction.assumptions.carry_over:
        return []
    with workspace.exclusive("bidding"):
        with workspace.database.reading() as session:
            snapshot = fresh_snapshot(session, workspace, now)
        if isinstance(snapshot, str):
            return []
        weather, troubled, lost = gather_weather(workspace, now), list[Bid](), list[Bid]()
        while bids := _first_in_trouble(workspace, snapshot, weather, now, backend, troubled, lost):
            troubled += bids
            changeable = [
                bid
                for bid in bids
                if bid.gate > now and bid.status not in (Status.AWARDED, Status.NOT_AWARDED)
            ]
            for market, product, start in dict.fromkeys(
                (bid.market, bid.product, bid.start) for bid in changeable
            ):
                _revise(
                    workspace,
                    [b for b in changeable if (b.market, b.product, b.start) == (market, product, start)],
                    snapshot,
                    weather,
                    now,
                    backend,
                )
            lost += [] if changeable else bids
    if len(troubled) > len(lost):
        submit(workspace, now, due_by=now)
    problem = (
        f"The fleet may no longer be able to deliver {', '.join(b.id for b in lost[:4])}, "
        "and the gate has closed."
        if lost
        else None
    )
    report(workspace, "undeliverable", problem, now)
    return list(dict.fromkeys(bid.key for bid in troubled))


def _first_in_trouble(
    workspace: Workspace,
    snapshot: Snapshot,
    weather: WorkspaceWeather,
    now: datetime,
    backend: Backend,
    troubled: Sequence[Bid],
    lost: Sequence[Bid],
) -> list[Bid]:
    """The bids of the first period that fails in more trials than the risk allows, among those not yet dealt with."""
    dealt_with, given_up = {bid.key for bid in troubled}, {bid.key for bid in lost}
    with workspace.database.reading() as session:
        bids = [
            bid
            for bid in standing_bids(session, workspace.rules, snapshot.measured_at, now)
            if bid.key not in given_up
            and (bid.key not in dealt_with or bid.gate <= now or bid == latest_revision(session, bid.key))
        ]
        standing = obligations_of(session, bids, snapshot.measured_at)
        if not any(obligation.end > max(now, snapshot.measured_at) for obligation in standing):
            return []
        fleet = load_fleet(session, snapshot)
        inputs = gather_inputs(
            session,
            workspace,
            snapshot,
            fleet,
            weather,
            now,
            name=f"recheck-{snapshot.id}",
            candidates=(),
            standing=[o for o in standing if o.end > snapshot.measured_at],
        )
        outlook = inputs.outlook(fleet)
    with backend(outlook.experiment()) as trials:
        failed_at = Sizer(outlook, trials).first_failures(inputs.standing)
    failures = Counter(
        floor_time(outlook.origin + int(minute) * MINUTE, PERIOD) for minute in failed_at if minute != NEVER
    )
    for period, count in sorted(failures.items()):
        keys = {o.key for o in inputs.standing if _covers(o, period)} - dealt_with
        if count > outlook.assumptions.risk * len(failed_at) and keys and period + PERIOD > now:
            return [bid for bid in bids if bid.key in keys]
    return []


def _covers(obligation: Obligation, period: datetime) -> bool:
    return obligation.start <= period < obligation.end


def _revise(
    workspace: Workspace,
    bids: Sequence[Bid],
    snapshot: Snapshot,
    weather: WorkspaceWeather,
    now: datetime,
    backend: Backend,
) -> None:
    first = bids[0]
    deadline = Deadline(first.gate, first.market, first.product, False, first.start)
    run_id = f"recheck-{deadline.name}-{snapshot.id}"
    with workspace.database.reading() as session:
        if session.get(BiddingRun, run_id):
            return
        caps_kw = {bid.key: 1000 * bid.volume_mw for bid in sorted(bids, key=lambda bid: bid.revision)}
        pending = PendingRun(deadline, run_id, snapshot, PriceList(session, workspace, deadline), caps_kw)
    record_bids(workspace, pending, size_bids(workspace, pending, weather, now, backend), now)
