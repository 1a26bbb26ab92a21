"""Synthetic days of bids, deliveries and money, written straight into the tables."""

from collections import defaultdict
from datetime import UTC, date, datetime

from sqlalchemy import insert

from vbflex.markets.calendar import DAY, delivery_periods
from vbflex.markets.terms import Direction, Product, Status, bid_key
from vbflex.store.tables import (
    Alert,
    Audit,
    Bid,
    BiddingRun,
    Delivery,
    LedgerEntry,
    Minute,
    Nomination,
    Outcome,
    Price,
)
from vbflex.times import MINUTE, PERIOD

BUSY_DAY = date(2026, 7, 19)
BUSY_NOW = datetime(2026, 7, 19, 16, 8, tzinfo=UTC)
BUSY_BID = "mfrr-energy-20260719T1000Z-up-r2"
PAGES = (
    "/",
    "/bids",
    "/bids?open=1",
    "/bids?status=awarded&market=mfrr",
    f"/bids/{BUSY_BID}",
    "/deliveries",
    "/programme",
    "/money",
    "/money?day=2026-07-19",
    "/fleet",
    "/alerts",
    "/banner",
    "/api/v1/bids?status=awarded&after=" + BUSY_BID,
    "/api/v1/deliveries?day=2026-07-19",
)


def store_history(workspace, days, last=BUSY_DAY, now=BUSY_NOW):
    """Returns the number of bids.

    Each period has two markets, two directions and two revisions. Every second period that has ended had a
    3 MW activation up, which earned 80 € and cost 20 € of rebound. The first activation of a day was missed.
    """
    count = 0
    with workspace.database.connection(write=True) as connection:
        for back in range(days):
            rows = defaultdict(list)
            for number, start in enumerate(delivery_periods(last - back * DAY)):
                for market in ("afrr", "mfrr"):
                    _add_bids(rows, market, start, now)
                _add_market(rows, start)
                if start + PERIOD <= now:
                    _add_period(rows, start, called=number % 2 == 0, delivered=number > 0)
            for table, values in rows.items():
                connection.execute(insert(table), values)
            count += len(rows[Bid])
    return count


def _add_bids(rows, market, start, now):
    gate, run_id = start - 25 * MINUTE, f"{market}-{start:%Y%m%d%H%M}"
    made_at, kind = min(gate - PERIOD, now), {"market": market, "product": Product.ENERGY}
    run = {"id": run_id, "deadline": gate, "ran_at": made_at, "outcome": Outcome.DONE}
    rows[BiddingRun].append(kind | run | {"assumptions": {"risk": 0.05}, "notes": []})
    for direction in Direction:
        key = bid_key(market, Product.ENERGY, start, direction)
        terms = {"key": key, "start": start, "direction": direction, "gate": gate, "run_id": run_id}
        terms |= {"guaranteed_kw": 3250, "volume_mw": 3, "baseline_kw": 9000, "created_at": made_at}
        terms |= {"price": 95, "break_even_price": 95, "links": [], "explanation": {}, "operator_terms": {}}
        latest = Status.PROPOSED if gate > now else Status.AWARDED
        for revision, status in ((1, Status.SUPERSEDED), (2, latest)):
            name = f"{key}-r{revision}"
            rows[Bid].append(kind | terms | {"id": name, "revision": revision, "status": status})
            change = {"old_status": None, "new_status": status.value, "reason": "synthetic"}
            rows[Audit].append({"bid_id": name, "at": made_at, "actor": "test"} | change)


def _add_market(rows, start):
    gate = start - 4 * PERIOD
    powers = {"programme_kw": 9000, "forecast_kw": 8800, "available_kw": 20_000}
    rows[Nomination].append(
        {"start": start, "revision": 1, "gate": gate, "created_at": gate, "measured_at": gate} | powers
    )
    for series in ("afrr_energy_up", "afrr_energy_down", "mfrr_energy_up", "mfrr_energy_down"):
        rows[Price].append(
            {"series": series, "start": start, "value": 100, "source": "made up", "synthetic": True}
        )
    if start.minute == 0:
        times = dict.fromkeys(("raised_at", "last_seen_at", "logged_at", "notified_at", "cleared_at"), start)
        rows[Alert].append({"cause": "drift:", "kind": "drift", "message": "Bids may fail."} | times)


def _add_period(rows, start, called, delivered):
    limits = {"baseline_kw": 9000, "uncontrolled_kw": 0, "lower_limit_kw": -5000, "upper_limit_kw": 8000}
    powers = {"request_kw": -3000, "deviation_kw": -2999, "error_kw": -1} if called else {"deviation_kw": 600}
    minute = limits | {"request_kw": None, "error_kw": None, "switches": 9, "comfort_excursion_c": 0} | powers
    rows[Minute] += [minute | {"time": start + k * MINUTE} for k in range(15)]
    name = f"{bid_key('mfrr', Product.ENERGY, start, Direction.UP)}-r2" if called else None
    if called:
        sizes = {"requested_kw": 3000, "requested_kwh": 750, "energy_kwh": 750, "delivered": delivered}
        errors = {"max_abs_error_kw": 1, "rmse_kw": 1, "switches": 135, "comfort_excursion_c": 0}
        rows[Delivery].append({"bid_id": name, "start": start, "end": start + PERIOD} | sizes | errors)
    cash = {"kind": "energy", "cash_eur": 80} if called else {"kind": "imbalance", "cash_eur": -20}
    entry = {"id": f"{start:%Y%m%d%H%M}", "start": start, "bid_id": name, "energy_mwh": 0, "synthetic": True}
    entry |= {"provisional": False, "corrections": []}
    rows[LedgerEntry].append(entry | cash)
