"""The report of a trading day."""

from collections.abc import Sequence
from datetime import date, datetime

from vbflex.markets.calendar import DAY, local_instant
from vbflex.markets.terms import Direction, Status
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.reports.charts import bids_chart, tracking_chart
from vbflex.reports.listings import bid_table, delivery_table
from vbflex.reports.page import Section, render_page
from vbflex.store.arrays import latest_snapshot
from vbflex.store.bids import select_bids
from vbflex.store.deliveries import ledger_between, select_deliveries, stored_minutes
from vbflex.store.tables import Bid, BiddingRun
from vbflex.times import PERIOD


def day_report(workspace: Workspace, day: date, first: datetime, end: datetime) -> tuple[list[str], bytes]:
    """A summary in a few lines, and the HTML page. The minute chart covers `first` to `end`."""
    with workspace.database.reading() as session:
        bids = session.exec(select_bids(day).where(Bid.status != Status.SUPERSEDED)).all()
        deliveries = session.exec(select_deliveries(day)).all()
        minutes = stored_minutes(session, first - 2 * PERIOD, end)
        ledger = ledger_between(session, local_instant(day), local_instant(day + DAY))
        snapshot = latest_snapshot(session)
        run = session.get(BiddingRun, bids[-1].run_id) if bids else None
    offered = [bid for bid in bids if bid.volume_mw]
    summary = (
        [f"Fleet: {snapshot.devices:,} simulated devices, {snapshot.rated_power_kw / 1000:,.1f} MW rated."]
        if snapshot
        else []
    )
    summary += (
        [f"Weather: {run.weather_source.partition(' | sun: ')[0]}.", "The activation history is synthetic."]
        if run
        else []
    )
    summary.append(f"Bids: {len(offered)} of {len(bids)} reached the minimum; {_by_direction(offered)}.")
    if deliveries:
        worst_kw = max(delivery.max_abs_error_kw or 0 for delivery, _ in deliveries)
        summary.append(
            f"Deliveries: {sum(bool(d.delivered) for d, _ in deliveries)} of "
            f"{len(deliveries)} activations delivered, "
            f"{sum(d.energy_kwh or 0 for d, _ in deliveries) / 1000:,.2f} MWh; the "
            f"largest tracking error was {worst_kw:,.1f} kW."
        )
    if ledger:
        made_up = ", from synthetic prices" if any(entry.synthetic for entry in ledger) else ""
        summary.append(
            f"Money: {sum(entry.cash_eur for entry in ledger):,.2f} € after recovery and imbalance{made_up}."
        )
    minimum_mw = min(rules.minimum_mw for rules in workspace.rules.values())
    sections = [
        Section(
            "Guaranteed power and bids",
            "Each guarantee allows for the bids made before it. Bars are bids, solid where awarded.",
            bids_chart(bids, minimum_mw),
        ),
        Section(
            "Delivery",
            "The baseline is the programme. The fleet holds it between calls, and buys its recovery in later periods.",
            tracking_chart(minutes),
            delivery_table(deliveries),
        ),
        Section("Bids that reached the minimum", table=bid_table(offered)),
    ]
    return summary, render_page(f"A simulated trading day: {day.day} {day:%B %Y}", summary, sections)


def _by_direction(bids: Sequence[Bid]) -> str:
    return " and ".join(
        f"{sum(bid.direction is direction for bid in bids)} {direction.label}" for direction in Direction
    )
