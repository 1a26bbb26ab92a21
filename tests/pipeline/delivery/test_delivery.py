from datetime import timedelta
from itertools import pairwise

import numpy as np
import pytest

from tests.builders import add_bid
from tests.pipeline.worlds import (
    AUTO,
    NOW,
    SIMULATED,
    START,
    add_fleet,
    bids,
    everything,
    gate,
    rows,
    small_world,
)
from vbflex.markets.prices.reading import Prices
from vbflex.markets.terms import Direction, Product
from vbflex.pipeline.bidding.runs import run_bidding
from vbflex.pipeline.book.awards import record_activation, record_award
from vbflex.pipeline.book.review import Act, edit
from vbflex.pipeline.book.sending import EVERYTHING, submit
from vbflex.pipeline.operations.timetable import deliver, play, steps_between
from vbflex.pipeline.workspace.clock import stopped_at
from vbflex.store.arrays import latest_snapshot, load_fleet
from vbflex.store.series import save_prices
from vbflex.store.tables import Activation, Alert, Bid, Blob, Delivery, LedgerEntry, Minute, Snapshot
from vbflex.times import MINUTE, PERIOD

UP, DOWN = Direction.UP, Direction.DOWN
BASELINE_KW = 470.0


def trade(root, hours=2, **settings):
    workspace = small_world(root, **{"tables": SIMULATED} | settings)
    add_fleet(workspace, NOW - 20 * MINUTE)
    for step in steps_between(workspace, NOW - 5 * MINUTE, NOW + timedelta(hours=hours)):
        play(workspace, step)
    return workspace


@pytest.fixture(scope="module")
def traded(tmp_path_factory):
    return trade(tmp_path_factory.mktemp("traded"))


def test_each_delivery_summarises_its_stored_minutes(traded):
    minutes, deliveries = rows(traded, Minute), rows(traded, Delivery)
    assert len(deliveries) >= 2
    for done in deliveries:
        mine = [minute for minute in minutes if done.start <= minute.time < done.end]
        errors_kw = np.array([minute.request_kw - minute.deviation_kw for minute in mine])
        assert len(mine) == 15
        assert [minute.error_kw for minute in mine] == pytest.approx(errors_kw, abs=0.002)
        assert (done.max_abs_error_kw, done.rmse_kw) == pytest.approx(
            (abs(errors_kw).max(), np.sqrt((errors_kw**2).mean())), abs=0.002
        )
        assert done.delivered == all(m.lower_limit_kw <= m.request_kw <= m.upper_limit_kw for m in mine)
        assert done.switches == sum(minute.switches for minute in mine) > 0
        assert not done.delivered or done.max_abs_error_kw <= 5.6 * 1.2 / 2


def test_the_simulation_goes_on_between_activations(traded):
    minutes = sorted(rows(traded, Minute), key=lambda minute: minute.time)
    assert {b.time - a.time for a, b in pairwise(minutes)} == {MINUTE}
    assert all(
        m.error_kw is None and m.deviation_kw == m.uncontrolled_kw for m in minutes if m.request_kw is None
    )


def test_one_seed_gives_one_day_and_delivering_again_changes_nothing(traded, tmp_path):
    before = everything(traded)
    deliver(traded, NOW + timedelta(hours=1, minutes=55))
    assert everything(traded) == before
    again = trade(tmp_path)
    assert (rows(again, Delivery), everything(again)[1]) == (rows(traded, Delivery), before[1])


def test_snapshots_share_their_parameters_and_take_a_few_bytes_a_device(traded):
    snapshots, sizes = rows(traded, Snapshot), {blob.digest: len(blob.content) for blob in rows(traded, Blob)}
    assert len(snapshots) > 8
    assert len({snapshot.parameters_digest for snapshot in snapshots}) == 1
    assert max(sizes[snapshot.state_digest] for snapshot in snapshots) < 16 * 600


def activated(root, *calls, tables="", rule_set="es-2023", **terms):
    """A real workspace with one bid, activated by (first minute, end minute, MW) calls."""
    workspace = small_world(root, rule_set, tables=tables)
    add_fleet(workspace, START - PERIOD)
    bid = add_bid(
        workspace,
        **{"volume_mw": 0.2, "baseline_kw": BASELINE_KW, "explanation": {"next_baseline_kw": 480.0}} | terms,
    )
    submit(workspace, stopped_at(bid.gate - MINUTE), EVERYTHING)
    with workspace.database.writing() as session:
        for first, end, volume_mw in calls:
            span = {"start": START + first * MINUTE, "end": START + end * MINUTE}
            call = Activation(
                bid_id=bid.id, **span, volume_mw=volume_mw, price_eur_mwh=120.0, received_at=START
            )
            record_activation(session, session.get_one(Bid, bid.id), call, "test")
    return workspace


def ledger(workspace, start=START):
    return [(e.kind, e.energy_mwh, e.cash_eur) for e in rows(workspace, LedgerEntry) if e.start == start]


def test_up_is_delivered_by_consuming_less_than_the_bids_baseline_and_is_paid(tmp_path):
    workspace = activated(tmp_path, (0, 15, 0.2))
    [done] = deliver(workspace, START + PERIOD)
    assert (done.requested_kw, done.delivered, done.energy_kwh) == (200, True, pytest.approx(50, abs=0.7))
    assert {(minute.request_kw, minute.baseline_kw) for minute in rows(workspace, Minute)} == {
        (-200, BASELINE_KW)
    }
    assert ledger(workspace) == [("energy", 0.05, 6.0)]
    assert deliver(workspace, START + PERIOD) == []


def test_a_request_beyond_the_fleet_saturates_is_penalised_and_alerts(tmp_path):
    workspace = activated(tmp_path, (0, 15, 0.6), volume_mw=0.6)
    [done] = deliver(workspace, START + PERIOD)
    missing_mwh = round((150 - done.energy_kwh) / 1000, 3)
    assert not done.delivered
    assert done.max_abs_error_kw >= 600 - BASELINE_KW
    assert ledger(workspace)[2] == ("penalty", 0, round(-0.2 * 120 * missing_mwh, 2))
    assert [alert.kind for alert in rows(workspace, Alert)] == ["failed_delivery"]


def test_a_direct_activation_starts_late_and_runs_through_the_next_period(tmp_path):
    workspace = activated(tmp_path, (9, 30, 0.1), rule_set="es-2026", direct=True)
    assert deliver(workspace, START + PERIOD) == []
    [done] = deliver(workspace, START + 2 * PERIOD)
    assert (done.end - done.start, done.requested_kwh, done.delivered) == (
        21 * MINUTE,
        pytest.approx(35),
        True,
    )
    assert [m.request_kw for m in rows(workspace, Minute)] == [None] * 9 + [-100] * 21
    assert [m.baseline_kw for m in rows(workspace, Minute)] == [BASELINE_KW] * 15 + [480] * 15


def test_a_varying_signal_is_followed_minute_by_minute(tmp_path):
    workspace = activated(
        tmp_path,
        (0, 5, 0.05),
        (5, 10, 0.2),
        (12, 15, 0.1),
        market="afrr",
        product=Product.CAPACITY,
        direction=DOWN,
    )
    [done] = deliver(workspace, START + PERIOD)
    assert [m.request_kw for m in rows(workspace, Minute)] == [50] * 5 + [200] * 5 + [None] * 2 + [100] * 3
    assert (done.requested_kw, done.delivered) == (200, True)


def test_the_fleets_state_carries_on_and_its_rebound_is_an_imbalance(tmp_path):
    tables = SIMULATED + '\nweather = "hot.csv"'
    busy, idle = (
        activated(tmp_path / name, tables=tables, direction=DOWN, volume_mw=mw)
        for name, mw in (("busy", 0.6), ("idle", 0.0))
    )
    with busy.database.writing() as session:
        save_prices(session, Prices({"imbalance_down": {START + PERIOD: 140.0}}, "test"))
    tank_c = []
    for workspace in (busy, idle):
        deliver(workspace, START + 2 * PERIOD)
        with workspace.database.reading() as session:
            devices = load_fleet(session, latest_snapshot(session, START + PERIOD)).devices
        tank_c.append(devices.temperature_c[devices.kind == "water_heater"].mean())
    assert tank_c[0] > tank_c[1] + 0.5
    [(kind, energy_mwh, cash_eur)] = ledger(busy, START + PERIOD)
    assert (kind, cash_eur) == ("imbalance", round(140 * energy_mwh, 2))
    # What was switched on stays on until its thermostat says otherwise, so the rebound starts with more consumption.
    after = [minute.deviation_kw for minute in rows(busy, Minute) if minute.time >= START + PERIOD]
    assert energy_mwh == round(-sum(after) / 60_000, 3) < 0
    assert ledger(idle, START + PERIOD) == []


def test_capacity_is_paid_without_activation_and_penalised_without_backing(tmp_path):
    workspace = activated(
        tmp_path, rule_set="es-2026", market="afrr", product=Product.CAPACITY, volume_mw=2.0
    )
    with workspace.database.writing() as session:
        record_award(session, session.get_one(Bid, bids(workspace)[0].id), 2.0, 10.0, NOW, "test")
    deliver(workspace, START + PERIOD)
    assert ledger(workspace) == [("capacity", 0, 20), ("penalty", 0, -33)]


def test_the_simulated_market_honours_links_and_direct_activations(tmp_path):
    workspace = trade(tmp_path, hours=3, rule_set="es-2026", mfrr=AUTO + "\ndirect = true")
    by_id = {bid.id: bid for bid in bids(workspace)}
    activations = rows(workspace, Activation)
    keys = {by_id[activation.bid_id].key for activation in activations}
    assert {activation.end - activation.start for activation in activations} == {2 * PERIOD}
    assert any(bid.links for bid in by_id.values())
    assert not any(set(by_id[activation.bid_id].links) & keys for activation in activations)


def test_an_operators_edits_outlast_a_new_snapshot(tmp_path):
    workspace = small_world(tmp_path)
    add_fleet(workspace)
    run_bidding(workspace, gate(workspace), stopped_at(NOW))
    key = edit(
        workspace,
        bids(workspace, direction=DOWN)[0].id,
        None,
        Act("operator", stopped_at(NOW)),
        price=12.5,
        volume_mw=0.3,
    ).key
    add_fleet(workspace, NOW + MINUTE)
    run_bidding(workspace, gate(workspace), stopped_at(NOW + MINUTE))
    assert [(b.revision, b.price, b.volume_mw) for b in bids(workspace, key=key, status="proposed")] == [
        (3, 12.5, 0.3)
    ]
