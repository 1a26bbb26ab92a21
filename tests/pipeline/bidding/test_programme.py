"""The programme in a workspace: made, sent, revised, bid against, held and settled."""

import csv
import json
import re
from dataclasses import replace
from datetime import UTC, date, datetime, timedelta

import numpy as np
import pytest

from tests.builders import add_bid
from tests.pipeline.book.test_ledger import answer, ledger, price
from tests.pipeline.workspaces import alert_kinds, drop, names_in, small_workspace
from tests.pipeline.worlds import NOW, SIMULATED, START, add_fleet, bids, everything, gate, rows, small_world
from vbflex.fleet.generate import generate_fleet
from vbflex.markets.calendar import daily_deadlines, delivery_periods
from vbflex.markets.terms import Direction, Status
from vbflex.pipeline.bidding.explanation import explain_bid
from vbflex.pipeline.bidding.programme import revise_programme
from vbflex.pipeline.bidding.recheck import recheck_standing
from vbflex.pipeline.bidding.runs import run_bidding
from vbflex.pipeline.book.sending import EVERYTHING, submit
from vbflex.pipeline.intake.imports import import_observations
from vbflex.pipeline.intake.inbox import take_in
from vbflex.pipeline.operations.timetable import deliver, play, steps_between
from vbflex.pipeline.workspace.clock import stopped_at
from vbflex.pipeline.workspace.folder import SETTINGS_FILE, Workspace
from vbflex.store.arrays import save_snapshot
from vbflex.store.programme import load_reserve_use, programme_kw
from vbflex.store.tables import Alert, BiddingRun, Delivery, LedgerEntry, Minute, Nomination
from vbflex.tables import Upload
from vbflex.times import MINUTE, PERIOD

HOUR, DAY = timedelta(hours=1), date(2026, 7, 19)
MORNING = datetime(2026, 7, 18, 9, tzinfo=UTC)  # 11:00 in Madrid
EVE = MORNING + 4 * HOUR
HELD = "[programme]\nenabled = true\nrules.step_mw = 0.001\n"
EXACT = f'preset = "paper"\n{HELD}'  # a forecast without observations would leave heat pumps nothing to offer


def held_world(root, tables=EXACT, **settings):
    return small_world(root, "es-2026", tables=tables, step_mw=0.01, **settings)


def nominate(workspace, now, **fleet):
    add_fleet(workspace, now, **fleet)
    return revise_programme(workspace, stopped_at(now))


def standing_kw(workspace):
    with workspace.database.reading() as session:
        return programme_kw(session, MORNING, MORNING + 200 * 24 * HOUR)


def sent_kw(workspace):
    """The programme as its reader has it, from the outbox alone."""
    found = {}
    for path in sorted(workspace.folder("outbox").glob("programme-*")):
        for row in csv.DictReader(path.read_text().splitlines()):
            assert datetime.fromisoformat(path.name.split("-")[1]) < datetime.fromisoformat(row["gate"])
            found[datetime.fromisoformat(row["start"]).astimezone(UTC)] = round(
                1000 * float(row["programme_mw"])
            )
    return found


def add_heaters(workspace, now, temperature_c):
    fleet = generate_fleet(0, 100, 0)
    fleet = replace(
        fleet, devices=fleet.devices.assign(temperature_c=temperature_c, is_on=0.0), measured_at=now
    )
    with workspace.database.writing() as session:
        save_snapshot(session, fleet, "test", now)


def history_csv(first, days=40):
    lines = [f"{(first + k * HOUR).isoformat()},0.1,0.2" for k in range(24 * days)]
    return "\n".join(["time,afrr_up,afrr_down", *lines, ""]).encode()


def test_without_the_setting_there_is_no_programme(tmp_path, cli):
    workspace = small_world(tmp_path)
    assert (nominate(workspace, MORNING), names_in(workspace, "outbox")) == ([], [])
    assert "Set enabled = true" in cli("programme", "--workspace", tmp_path).stdout


def test_tomorrow_is_nominated_before_the_day_ahead_market_closes_and_sent_once(tmp_path, database_url):
    workspace = held_world(tmp_path)
    nominate(workspace, MORNING - PERIOD)
    assert not set(delivery_periods(DAY)) & set(sent_kw(workspace))
    nominate(workspace, MORNING)
    assert set(delivery_periods(DAY)) < set(sent_kw(workspace))
    assert sent_kw(workspace) == {at: kw for at, kw in standing_kw(workspace).items() if at >= MORNING + HOUR}
    before = everything(workspace)
    (tmp_path / "cache" / "programme.json").unlink()
    assert revise_programme(workspace, stopped_at(MORNING)) == []
    assert (everything(workspace), alert_kinds(workspace)) == (before, [])
    assert not any(name[0].isdigit() for name in names_in(workspace, "outbox"))


@pytest.mark.parametrize(
    ("day", "periods"), [(date(2026, 10, 25), 100), (date(2027, 3, 28), 92), (date(2026, 10, 1), 96)]
)
def test_a_change_of_the_clocks_or_of_the_season_has_all_its_periods(tmp_path, cli, day, periods):
    held_world(tmp_path)
    (tmp_path / SETTINGS_FILE).write_text(
        (tmp_path / SETTINGS_FILE).read_text().replace("hot.csv", "synthetic")
    )
    now = delivery_periods(day)[0] - 12.5 * HOUR
    nominate(Workspace(tmp_path), now, each=20)
    shown = json.loads(
        cli("programme", "--day", day, "--now", now.isoformat(), "--json", "--workspace", tmp_path).stdout
    )
    assert [datetime.fromisoformat(row["start"]) for row in shown] == delivery_periods(day)
    assert (len(shown), {row["fixed"] for row in shown}) == (periods, {False})


def test_a_snapshot_revises_only_open_periods_and_the_ledger_prices_the_trades(tmp_path):
    """The heaters need 22 kW. The second snapshot finds them 60 kWh short, of which a period buys a fifth."""
    workspace, opening = held_world(tmp_path), EVE + 6 * PERIOD
    for now, temperature_c in ((EVE, 48.5), (EVE + PERIOD, 47.0)):
        add_heaters(workspace, now, temperature_c)
        revised = revise_programme(workspace, stopped_at(now))
    assert [(row.start, row.revision) for row in revised] == [(opening + k * PERIOD, 2) for k in range(4)]
    assert revised[0].programme_kw == 70
    price(workspace, opening, day_ahead=50)
    deliver(workspace, opening + PERIOD)
    assert ledger(workspace, opening)["trade"] == (-0.012, -0.62)  # 48 kW for a quarter-hour, at 50 + 2 €/MWh


def test_a_gate_that_closes_while_the_file_is_written_takes_the_revision_back(tmp_path):
    workspace = held_world(tmp_path)
    add_heaters(workspace, EVE, 48.5)
    revise_programme(workspace, stopped_at(EVE))
    before, outbox = sent_kw(workspace), workspace.folder("outbox")
    add_heaters(workspace, EVE + MINUTE, 47.0)
    revise_programme(workspace, lambda: EVE + (15 if any(outbox.glob(".*")) else 14) * MINUTE)
    assert (sent_kw(workspace), {row.revision for row in rows(workspace, Nomination)}) == (before, {1})
    assert alert_kinds(workspace) == ["missed_gate"]


def test_a_snapshot_cut_short_does_not_fix_tomorrows_programme(tmp_path):
    workspace, noon = held_world(tmp_path), START - 6 * HOUR
    nominate(workspace, MORNING, available=0.3)
    poor_kw = sent_kw(workspace)[noon]
    nominate(workspace, MORNING + PERIOD)
    assert sent_kw(workspace)[noon] == pytest.approx(poor_kw / 0.3, rel=0.15)
    add_fleet(workspace, noon)
    deliver(workspace, noon + PERIOD)
    assert "trade" not in ledger(workspace, noon)  # the day-ahead market was still open


def test_a_programme_that_misses_the_day_ahead_market_is_an_alert(tmp_path):
    workspace = held_world(tmp_path)
    for now in (MORNING - HOUR, MORNING + 2 * HOUR):
        nominate(workspace, now, each=20)
    assert ["before the day-ahead market closed" in alert.message for alert in rows(workspace, Alert)] == [
        True
    ]


@pytest.mark.parametrize("turned_off", [False, True])
def test_a_bid_is_sized_delivered_and_settled_against_the_programme(tmp_path, turned_off):
    workspace = held_world(tmp_path)
    nominate(workspace, NOW - HOUR)
    if turned_off:
        (tmp_path / SETTINGS_FILE).write_text((tmp_path / SETTINGS_FILE).read_text().replace(HELD, ""))
        workspace = Workspace(tmp_path)
    add_fleet(workspace, NOW, each=190)
    run_bidding(workspace, gate(workspace), stopped_at(NOW))
    [down] = bids(workspace, direction=Direction.DOWN)
    assert (down.baseline_kw, down.volume_mw > 0.5) == (sent_kw(workspace)[START], True)
    assert explain_bid(workspace, down.id).guaranteed_kw == down.guaranteed_kw
    submit(workspace, stopped_at(NOW), EVERYTHING)
    answer(workspace, f"{down.key},activated,,20,,")
    assert [done.delivered for done in deliver(workspace, START + PERIOD)] == [True]
    assert {minute.baseline_kw for minute in rows(workspace, Minute) if minute.time >= START} == {
        down.baseline_kw
    }
    assert abs(ledger(workspace).get("imbalance", [0])[0]) <= 0.001


def test_a_days_bids_say_what_they_assumed_and_a_changed_fleet_has_them_all_checked(tmp_path, cli):
    workspace = held_world(tmp_path, mfrr="enabled = false")
    drop(workspace, "used.csv", history_csv(datetime(2018, 1, 1, tzinfo=UTC)))
    assert [arrival.outcome for arrival in take_in(workspace, stopped_at(EVE))] == ["activations"]
    add_fleet(workspace, EVE, each=60)
    recheck_standing(workspace, stopped_at(EVE))
    run = run_bidding(workspace, daily_deadlines(workspace.markets, DAY)[0], stopped_at(EVE))
    offered = bids(workspace, status=Status.PROPOSED)
    assert len(offered) > 96
    assert (
        json.loads(cli("bids", "show", offered[0].id, "--json", "--workspace", tmp_path).stdout)["calls"]
        == "history"
    )
    assert "drawn from the activation history" in " ".join(rows(workspace, BiddingRun)[0].notes)
    assert run.assumptions["allowed_failures"] == 9
    assert explain_bid(workspace, offered[5].id).guaranteed_kw == offered[5].guaranteed_kw

    def offered_mw(minutes, **fleet):
        add_fleet(workspace, EVE + minutes * MINUTE, each=60, **fleet)
        recheck_standing(workspace, stopped_at(EVE + minutes * MINUTE))
        return sum(bid.volume_mw for bid in bids(workspace, status=Status.PROPOSED))

    whole_mw, poor_mw, back_mw = offered_mw(5), offered_mw(10, available=0.1), offered_mw(15)
    assert poor_mw < 0.5 * whole_mw
    assert back_mw > 0.8 * whole_mw


def test_the_check_lowers_a_bid_before_its_gate_when_the_state_alone_has_changed(tmp_path):
    workspace = held_world(tmp_path)
    add_heaters(workspace, NOW - PERIOD, 48.5)
    recheck_standing(workspace, stopped_at(NOW - PERIOD))
    bid = add_bid(workspace, direction=Direction.DOWN, volume_mw=0.3, baseline_kw=22.0)
    submit(workspace, stopped_at(NOW - PERIOD), EVERYTHING)
    add_heaters(workspace, NOW, 51.0)
    assert recheck_standing(workspace, stopped_at(NOW)) == [bid.key]
    [lowered] = bids(workspace, status=Status.SUBMITTED)
    assert 0 < lowered.volume_mw == explain_bid(workspace, lowered.id).guaranteed_kw / 1000 < 0.2


def test_a_rise_leaves_room_for_a_bid_beyond_the_horizon_of_the_check(tmp_path):
    """The heaters' bands have room for one large call. At 22 kW they take hours to lose its heat."""

    def risen_mw(root, later_mw):
        workspace, before = held_world(root), NOW - PERIOD
        add_heaters(workspace, before, 48.5)
        recheck_standing(workspace, stopped_at(before))
        down = {"direction": Direction.DOWN, "baseline_kw": 22.0}
        add_bid(workspace, volume_mw=0.01, planned_mw=0.3, **down)
        add_bid(workspace, volume_mw=later_mw, start=START + HOUR, **down)
        submit(workspace, stopped_at(before), EVERYTHING)
        add_heaters(workspace, NOW, 48.5)
        recheck_standing(workspace, stopped_at(NOW))
        return [bid.volume_mw for bid in bids(workspace, status=Status.SUBMITTED)]

    assert risen_mw(tmp_path / "small", 0.01) == [0.3, 0.01]
    first_mw, later_mw = risen_mw(tmp_path / "large", 0.3)
    assert (0.01 < first_mw < 0.2, later_mw) == (True, 0.3)


def test_a_simulated_afternoon_has_no_rebound_and_buys_its_recovery(tmp_path):
    workspace = held_world(tmp_path, EXACT + SIMULATED, afrr="enabled = false")
    add_fleet(workspace, NOW - 5 * MINUTE, each=100)
    for step in steps_between(workspace, NOW - 5 * MINUTE, START + 3 * HOUR):
        if step.kind != "bidding" or step.deadline.first_period == START:
            play(workspace, step)
    [done] = rows(workspace, Delivery)
    entries = [entry for entry in rows(workspace, LedgerEntry) if entry.start >= START]
    mwh = {
        kind: np.array([e.energy_mwh for e in entries if e.kind == kind])
        for kind in ("energy", "trade", "imbalance")
    }
    assert done.delivered
    assert 0.3 < -mwh["trade"].sum() / mwh["energy"].sum() < 1.3
    assert np.abs(mwh["imbalance"]).sum() < 0.5 * abs(mwh["energy"].sum())
    assert not any(entry.provisional for entry in entries)


def test_an_activation_history_is_merged_by_hour_and_never_read_ahead(tmp_path, cli, database_url):
    workspace, file = held_world(tmp_path), tmp_path / "used.csv"
    for lines in (["12:00;0,2;0,4", "12:30;0,4;0,0", "14:00;1;0"], ["13:00;0,9;0,9"]):
        file.write_text("\n".join(["time;afrr_up;afrr_down", *(f"2026-07-18 {line}" for line in lines), ""]))
        result = cli("activations", "import", file, "--workspace", tmp_path)
    assert "add up to more than 1" in result.stderr
    with workspace.database.reading() as session:
        use = load_reserve_use(session, MORNING + 3.5 * HOUR)
    assert use.shares[-2:].tolist() == [[0.3, 0.2], [0.9, 0.9]]
    assert np.isnan(use.shares[:-2]).all()
    file.write_text("time,afrr_up,afrr_down\n2026-07-18 12:00,12,30\n")
    result = cli("activations", "import", file, "--workspace", tmp_path)
    assert (result.returncode, "from 0 to 1" in result.stderr) == (2, True)


def test_a_step_that_is_coarse_for_the_fleet_is_noted_and_switches_can_be_capped(tmp_path):
    workspace = held_world(tmp_path, "switches_per_day = { fridge = 48 }\n[programme]\nenabled = true")
    add_heaters(workspace, NOW, 48.5)
    run = run_bidding(workspace, gate(workspace), stopped_at(NOW))
    assert "step of 100 kW is coarse" in " ".join(run.notes)
    assert run.assumptions["switches_per_day"] == {"fridge": 48}


@pytest.mark.parametrize(
    ("heat_pumps", "observed_h_ago", "said"),
    [
        (20, None, ["observation at madrid."]),
        (20, 3, ["observation at madrid (the last is of 2026-07-19 14:20+02:00)."]),
        (20, 1, []),
        (0, None, []),
    ],
)
def test_a_run_says_when_heat_pumps_lack_live_observations(tmp_path, heat_pumps, observed_h_ago, said):
    workspace = held_world(tmp_path, HELD)
    with workspace.database.writing() as session:
        save_snapshot(session, replace(generate_fleet(20, 0, heat_pumps), measured_at=NOW), "test", NOW)
    if observed_h_ago:
        reading = f"time,temp_air_c\n{(NOW - observed_h_ago * HOUR).isoformat()},34\n"
        import_observations(workspace, Upload("observed.csv", reading.encode()), NOW)
    notes = " ".join(run_bidding(workspace, gate(workspace), stopped_at(NOW)).notes)
    assert re.findall(r"observation at .*?\.", notes) == said
    assert "activations" not in notes  # a history would change nothing for mFRR alone


def test_a_first_run_without_observations_explains_its_empty_bids_and_its_unsent_hour(tmp_path, cli):
    workspace = small_workspace(tmp_path, {"programme.enabled": "true"}, measured_at=None)
    with workspace.database.writing() as session:
        save_snapshot(session, replace(generate_fleet(0, 0, 50), measured_at=NOW), "test", NOW)
    run_bidding(workspace, gate(workspace), stopped_at(NOW))
    [up] = bids(workspace, direction=Direction.UP)
    shown = cli("bids", "show", up.id, "--workspace", tmp_path).stdout
    assert re.search(
        "With any power, the fleet would too often fail .* its programme.*no recent weather", shown, re.DOTALL
    )
    assert "Its forecast stands in" in cli("programme", "--workspace", tmp_path).stderr
