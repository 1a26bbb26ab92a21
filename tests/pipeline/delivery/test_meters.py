"""A call of 200 kW up against 470 kW, for 120 €/MWh. Shortage costs 90 €/MWh, and surplus earns 50."""

import json

import pytest

from tests.builders import add_bid
from tests.pipeline.delivery.test_delivery import BASELINE_KW, activated, ledger
from tests.pipeline.workspaces import alert_kinds, drop
from tests.pipeline.worlds import SIMULATED, START, add_fleet, everything, rows, small_world
from vbflex.errors import InputError
from vbflex.fleet.generate import generate_fleet
from vbflex.markets.terms import Direction
from vbflex.pipeline.book.awards import record_activation
from vbflex.pipeline.book.sending import EVERYTHING, submit
from vbflex.pipeline.delivery.metered import import_and_settle
from vbflex.pipeline.intake.inbox import take_in
from vbflex.pipeline.operations.timetable import deliver
from vbflex.pipeline.workspace.clock import stopped_at
from vbflex.store.tables import Activation, Bid, Delivery, LedgerEntry, MeterMinute
from vbflex.tables import Upload
from vbflex.times import MINUTE, PERIOD

LATER = START + 2 * PERIOD


@pytest.fixture
def workspace(tmp_path):
    workspace = activated(tmp_path, (0, 15, 0.2))
    deliver(workspace, START + PERIOD)
    return workspace


def readings(values, step_min=1, header="time,consumption_kw"):
    lines = [f"{(START + k * step_min * MINUTE).isoformat()},{value}" for k, value in enumerate(values)]
    return Upload("meters.csv", "\n".join([header, *lines, ""]).encode())


def entry(workspace, kind):
    return next(e for e in rows(workspace, LedgerEntry) if (e.kind, e.start) == (kind, START))


def test_meters_replace_the_simulation_in_the_delivery_and_the_ledger_and_it_stays_beside_them(
    workspace, cli
):
    [simulated] = rows(workspace, Delivery)
    import_and_settle(workspace, readings([470] * 3 + [270] * 12), LATER)
    [done] = json.loads(cli("deliveries", "list", "--json", "--workspace", workspace.root).stdout)
    assert (simulated.metered, simulated.delivered, done["metered"], done["delivered"]) == (
        False,
        True,
        True,
        False,
    )
    assert (done["energy_kwh"], done["max_abs_error_kw"], done["switches"]) == (40, 200, None)
    assert (done["simulated"]["energy_kwh"], done["simulated"]["delivered"]) == (simulated.energy_kwh, True)
    assert ledger(workspace) == [("energy", 0.05, 6.0), ("imbalance", -0.01, -0.9), ("penalty", 0, -0.24)]
    assert (entry(workspace, "imbalance").basis, entry(workspace, "imbalance").simulated_cash_eur) == (
        "metered",
        0,
    )
    assert "metered (simulated: 0.00 €)" in cli("ledger", "--workspace", workspace.root).stdout
    assert alert_kinds(workspace) == ["failed_delivery"]


@pytest.mark.parametrize(
    ("consumption_kw", "delivered"), [(280, True), (280.1, False), (260, True), (259.9, False)]
)
def test_a_metered_call_is_delivered_within_five_percent_of_its_energy(workspace, consumption_kw, delivered):
    import_and_settle(workspace, readings([consumption_kw] * 15), LATER)
    assert rows(workspace, Delivery)[0].delivered is delivered


@pytest.mark.parametrize(
    "file",
    [
        readings([270] * 5 + [""] * 2 + [270] * 8),
        readings([270] * 13),
        Upload(
            "meters.csv",
            b"\n".join(
                readings([270] * 17).content.split(b"\n")[:1] + readings([270] * 17).content.split(b"\n")[3:]
            ),
        ),
    ],
)
def test_a_gap_is_neither_zero_nor_delivered_until_a_later_file_fills_it(workspace, cli, file):
    import_and_settle(workspace, file, LATER)
    [done] = rows(workspace, Delivery)
    assert (done.gap_min, done.delivered, done.energy_kwh, done.max_abs_error_kw) == (2, None, None, 0)
    assert (entry(workspace, "imbalance").basis, entry(workspace, "imbalance").provisional) == ("gap", True)
    assert "unknown: a gap of 2 min" in cli("deliveries", "list", "--workspace", workspace.root).stdout
    import_and_settle(workspace, readings([270] * 15), LATER)
    import_and_settle(workspace, file, LATER)
    [done] = rows(workspace, Delivery)
    assert (done.gap_min, done.delivered, done.energy_kwh, alert_kinds(workspace)) == (0, True, 50, [])


def test_a_quarter_hours_energy_is_laid_to_the_minutes_that_were_called(tmp_path):
    workspace = activated(tmp_path, (5, 10, 0.12))
    import_and_settle(workspace, readings([BASELINE_KW / 4 - 9], 15, "time,energy_kwh"), LATER)
    [done] = rows(workspace, Delivery)
    assert (done.requested_kwh, done.energy_kwh, done.max_abs_error_kw, done.simulated) == (10, 9, 12, None)
    assert ledger(workspace)[1] == ("imbalance", -0.001, -0.09)


@pytest.mark.parametrize(("missing", "gap_min"), [(0, 0), (6, 0), (60, 15)])
def test_a_few_devices_without_readings_count_as_not_responding_and_more_are_a_gap(
    workspace, missing, gap_min
):
    devices = generate_fleet(200, 200, 200, spread=0.2).devices
    shares = devices["rated_power_kw"] / devices["rated_power_kw"].sum()
    lines = [
        f"{START.isoformat()},{name},{270_000 * share}"
        for name, share in zip(devices["device_id"], shares, strict=True)
    ]
    content = "\n".join(
        ["time,device_id,Power (W)", *lines[: len(lines) - missing], f"{START.isoformat()},stranger,5"]
    )
    imported = import_and_settle(workspace, Upload("meters.csv", content.encode()), LATER)
    [done] = rows(workspace, Delivery)
    assert "Left out 1 device (stranger)" in imported.warnings[0]
    assert done.gap_min == gap_min
    assert done.energy_kwh == (
        None if gap_min else pytest.approx(50 * shares[: len(lines) - missing].sum(), abs=0.01)
    )


def test_readings_in_the_inbox_are_settled_by_the_next_delivery_run_and_only_once(workspace):
    drop(workspace, "meters.csv", readings([270] * 3, 5).content)
    assert [arrival.outcome for arrival in take_in(workspace, stopped_at(LATER))] == ["meters"]
    assert [done.energy_kwh for done in deliver(workspace, LATER) if done.metered] == [50]
    before = everything(workspace)
    assert (deliver(workspace, LATER), everything(workspace)) == ([], before)


@pytest.mark.parametrize(
    ("file", "cause"),
    [
        (readings([270_000] * 15), "far above the rated"),
        (readings([270, -3]), "below zero"),
        (readings([270] * 32), "must be the start of its interval"),
        (readings([270] * 2, 7), "7 minutes apart"),
        (readings([270], header="time,humidity"), "needs consumption_kw"),
        (
            Upload("m.csv", b"time,energy_kwh\n2026-07-19T16:00Z,1\n2026-07-19T16:00Z,2\n"),
            "with different values",
        ),
        (
            Upload("m.csv", b"time,device_id,energy_kwh\n2026-07-19T16:00Z,x,1\n"),
            "no device_id is of an available",
        ),
    ],
)
def test_a_wrong_file_names_its_cause_and_stores_nothing(workspace, file, cause):
    with pytest.raises(InputError, match=cause):
        import_and_settle(workspace, file, LATER)
    assert rows(workspace, MeterMinute) == []


def test_a_simulated_workspace_takes_no_readings(tmp_path):
    with pytest.raises(InputError, match="simulates its fleet"):
        import_and_settle(small_world(tmp_path, tables=SIMULATED), readings([270]), LATER)


def test_corrected_readings_of_a_direct_activations_first_period_reach_its_delivery(tmp_path):
    workspace = activated(tmp_path, (5, 30, 0.2), rule_set="es-2026", direct=True)
    import_and_settle(workspace, readings([470] * 5 + [270] * 10 + [280] * 15), LATER)
    assert rows(workspace, Delivery)[0].delivered
    import_and_settle(workspace, readings([470] * 15), LATER)
    assert [(done.delivered, done.energy_kwh) for done in rows(workspace, Delivery)] == [(False, 50)]


def test_one_reading_for_calls_both_ways_shows_neither_delivered(tmp_path):
    workspace = activated(tmp_path, (0, 5, 0.1))
    down = add_bid(workspace, direction=Direction.DOWN, volume_mw=0.1, baseline_kw=BASELINE_KW)
    submit(workspace, stopped_at(down.gate - MINUTE), EVERYTHING)
    with workspace.database.writing() as session:
        call = Activation(
            bid_id=down.id, start=START + 10 * MINUTE, end=START + PERIOD, volume_mw=0.1, received_at=START
        )
        record_activation(session, session.get_one(Bid, down.id), call, "test")
    import_and_settle(workspace, readings([BASELINE_KW], 15), LATER)
    assert [(done.delivered, done.gap_min) for done in rows(workspace, Delivery)] == [(None, 5)] * 2


def test_devices_that_have_dropped_out_since_the_baseline_was_made_are_a_gap(workspace):
    add_fleet(workspace, START - 2 * PERIOD)
    add_fleet(workspace, START, available=0.5)
    ids = generate_fleet(200, 200, 200).devices["device_id"]
    lines = [f"{START.isoformat()},{name},0.1" for name in ids[ids.index % 100 < 50]]
    import_and_settle(
        workspace, Upload("meters.csv", "\n".join(["time,device_id,power_kw", *lines]).encode()), LATER
    )
    assert rows(workspace, Delivery)[0].gap_min == 15
