"""Every expected figure is worked out beside it. The meter's minutes are written by hand."""

import csv
import io
import json
import shutil
from datetime import UTC, datetime, timedelta

import pytest
from openpyxl import load_workbook

from tests.builders import NOW, START, add_bid, add_bids, make_workspace, stored
from tests.markets.documents.samples import table
from tests.pipeline.book.system_operator import SystemOperator
from tests.pipeline.worlds import add_fleet, bids, rows, small_world
from tests.store.test_kept_workspaces import KEPT
from vbflex.markets.terms import Direction, Product, Status
from vbflex.pipeline.book.results import import_results
from vbflex.pipeline.book.review import Act, edit, withdraw
from vbflex.pipeline.book.sending import EVERYTHING, submit
from vbflex.pipeline.delivery.periods import close_period
from vbflex.pipeline.intake.imports import import_prices
from vbflex.pipeline.operations.timetable import deliver
from vbflex.pipeline.workspace.clock import stopped_at
from vbflex.pipeline.workspace.folder import SETTINGS_FILE, Workspace
from vbflex.store.tables import Alert, Audit, LedgerEntry, Minute
from vbflex.times import MINUTE, PERIOD

LATER = START + timedelta(hours=6)
DUE = datetime(2026, 7, 18, 18, tzinfo=UTC)  # of the backing bids


def sent(workspace, *terms):
    made = add_bids(workspace, terms)
    submit(workspace, stopped_at(NOW), EVERYTHING)
    return made


def answer(workspace, *lines, now=START):
    """Times in the lines are Madrid's, on the day of `START`, which is at 18:00."""
    upload = table(
        "bid_id,outcome,volume_mw,price,start,end", *(line.replace("@", "2026-07-19 ") for line in lines)
    )
    return import_results(workspace, upload, stopped_at(now), "operator")


def price(workspace, start=START, periods=1, **series):
    lines = [
        f"{(start + k * PERIOD).isoformat()},{name},{eur}"
        for name, eur in series.items()
        for k in range(periods)
    ]
    import_prices(workspace, table("time,series,price", *lines), LATER)


def meter(workspace, requests_kw, deviations_kw, start=START):
    """Store whole periods of minutes, and close them."""
    limits = {
        "baseline_kw": 9000,
        "uncontrolled_kw": 0,
        "lower_limit_kw": 0,
        "upper_limit_kw": 0,
        "switches": 0,
    }
    with workspace.database.writing() as session:
        for k, (request_kw, deviation_kw) in enumerate(zip(requests_kw, deviations_kw, strict=True)):
            error_kw = None if request_kw is None else request_kw - deviation_kw
            powers = {"request_kw": request_kw, "deviation_kw": deviation_kw, "error_kw": error_kw}
            session.add(Minute(time=start + k * MINUTE, comfort_excursion_c=0, **limits | powers))
        session.flush()
        for k in range(len(requests_kw) // 15):
            close_period(session, workspace, start + k * PERIOD, LATER)


def ledger(workspace, start=START):
    return {e.kind: (e.energy_mwh, e.cash_eur) for e in rows(workspace, LedgerEntry) if e.start == start}


@pytest.fixture
def missed(tmp_path, database_url):
    """1 MWh up at 100 €/MWh, of which nothing is delivered."""
    workspace = make_workspace(tmp_path / "workspace")
    [bid] = sent(workspace, {"volume_mw": 4.0})
    answer(workspace, f"{bid.key},activated,4,100,,")
    meter(workspace, [-4000] * 15, [0] * 15)
    return workspace


def test_a_missed_mwh_costs_220_euros_once_its_imbalance_price_is_in(missed):
    assert ledger(missed)["imbalance"] == (-1, -90)  # assumed: day-ahead 70, and a spread of 20
    price(missed, imbalance_down=300)
    assert ledger(missed) == {"energy": (1, 100), "imbalance": (-1, -300), "penalty": (0, -20)}
    [[correction]] = [entry.corrections for entry in rows(missed, LedgerEntry) if entry.corrections]
    assert (correction["cash_eur"], "results.csv" in correction["reason"]) == (-90, True)


def test_a_corrected_price_settles_the_period_again_and_the_old_file_does_not_undo_it(missed):
    [bid] = bids(missed)
    assert answer(missed, f"{bid.key},activated,4,150,,", now=LATER).activations == 1
    assert answer(missed, f"{bid.key},activated,4,100,,", now=LATER).repeats == 1
    assert (ledger(missed)["energy"], ledger(missed)["penalty"]) == ((1, 150), (0, -30))
    assert "at 150 €/MWh, in place of: 4 MW" in max(rows(missed, Audit), key=lambda row: row.id).reason


def test_an_entry_is_provisional_until_its_rebound_and_its_prices_are_in(missed):
    def provisional():
        return sorted(entry.kind for entry in rows(missed, LedgerEntry) if entry.provisional)

    meter(missed, [None] * 225, [0] * 225, START + PERIOD)
    assert provisional() == ["energy", "imbalance", "penalty"]
    meter(missed, [None] * 15, [400] * 15, START + 16 * PERIOD)
    assert provisional() == ["imbalance", "imbalance"]
    price(missed, periods=17, imbalance_down=300)
    assert (provisional(), ledger(missed, START + 16 * PERIOD)) == ([], {"imbalance": (-0.1, -30)})


def test_each_row_of_a_signal_has_its_own_price_and_both_directions_are_paid(workspace):
    up, down = sent(workspace, {"market": "afrr"}, {"market": "afrr", "direction": Direction.DOWN})
    answer(
        workspace,
        f"{up.key},activated,1,100,@18:00,@18:06",  # 0.1 MWh
        f"{up.key},activated,2,160,@18:06,@18:12",  # 0.2 MWh
        f"{down.key},activated,2,30,@18:12,@18:15",  # 0.1 MWh
    )
    meter(workspace, *[[-1000] * 6 + [-2000] * 6 + [2000] * 3] * 2)
    assert sorted((e.energy_mwh, e.cash_eur) for e in rows(workspace, LedgerEntry)) == [(-0.1, -3), (0.3, 42)]


def test_a_direct_activation_has_a_price_in_each_of_its_quarter_hours(workspace):
    [bid] = sent(workspace, {"direct": True})
    answer(workspace, f"{bid.key},activated,2,120,@18:09,@18:30")
    price(workspace, mfrr_energy_up=90)
    price(workspace, START + PERIOD, mfrr_energy_up=140)
    meter(workspace, [None] * 9 + [-2000] * 21, [0] * 9 + [-2000] * 21)
    assert ledger(workspace) == {"energy": (0.2, 24)}  # 0.2 MWh × max(90, 120)
    assert ledger(workspace, START + PERIOD) == {"energy": (0.5, 70)}  # 0.5 MWh × max(140, 120)


def test_a_corrected_volume_is_simulated_and_settled_again(tmp_path):
    workspace = small_world(tmp_path)
    add_fleet(workspace, START)
    [bid] = sent(workspace, {"volume_mw": 0.4, "direction": Direction.DOWN, "baseline_kw": 470.0})
    for volume_mw in (0.4, 0.2):
        answer(workspace, f"{bid.key},activated,{volume_mw},20,,")
        deliver(workspace, START + PERIOD)
    assert {minute.request_kw for minute in rows(workspace, Minute)} == {200}
    assert ledger(workspace) == {"energy": (-0.05, -1)}


@pytest.mark.parametrize(("sent_again", "penalty_eur"), [(True, -3), (False, -33)])
def test_backing_that_was_refused_was_not_sent_in_time(tmp_path, sent_again, penalty_eur):
    """2 MW × 10 €/MW × 0.15 when first due, and × 1.5 more at the gate."""
    workspace = small_world(tmp_path, "es-2026")
    [sold] = sent(workspace, {"market": "afrr", "product": Product.CAPACITY, "volume_mw": 2.0})
    answer(workspace, f"{sold.key},awarded,2,10,,", now=DUE - MINUTE)
    refusal = SystemOperator(workspace.folder("outbox")).refuse_last()
    import_results(workspace, refusal, stopped_at(DUE + MINUTE), "operator")
    if sent_again:
        edit(
            workspace,
            bids(workspace, product="energy")[0].id,
            None,
            Act("operator", stopped_at(DUE + PERIOD)),
            price=140.0,
        )
    deliver(workspace, START + PERIOD)
    assert ledger(workspace) == {"capacity": (0, 20), "penalty": (0, penalty_eur)}


@pytest.mark.parametrize(
    ("outcome", "status"), [("activated", "awarded"), ("awarded", "awarded"), ("not_awarded", "not_awarded")]
)
def test_an_answer_about_a_withdrawn_bid_is_recorded_with_an_alert(workspace, outcome, status):
    gone, other = sent(workspace, {}, {"start": START + PERIOD})
    withdraw(workspace, gone.id, None, Act("operator", stopped_at(NOW)))
    answer(workspace, f"{gone.key},{outcome},,,,", f"{other.key},awarded,,,,")
    assert [stored(workspace, bid).status for bid in (gone, other)] == [status, "awarded"]
    assert [(alert.kind, gone.id in alert.message) for alert in rows(workspace, Alert)] == [
        ("unexpected_answer", True)
    ]


def test_an_activation_of_more_than_the_reduced_bid_shows_that_the_reduction_never_arrived(workspace):
    [first], [second] = sent(workspace, {}), sent(workspace, {"volume_mw": 1.0})
    answer(workspace, f"{first.key},activated,3,100,,")
    assert [stored(workspace, bid).status for bid in (first, second)] == [Status.AWARDED, Status.SUPERSEDED]
    meter(workspace, [-3000] * 15, [-3000] * 15)
    assert ledger(workspace) == {"energy": (0.75, 75)}


def test_an_award_after_the_gate_shows_that_a_bid_arrived_by_another_way(workspace):
    bid = add_bid(workspace)
    answer(workspace, f"{bid.key},awarded,2,,,")
    assert (stored(workspace, bid).status, stored(workspace, bid).awarded_mw) == (Status.AWARDED, 2)


def test_the_command_shows_filters_and_exports_the_ledger(missed, cli, tmp_path):
    def run(*arguments):
        return cli("ledger", "--workspace", missed.root, *arguments)

    energy, *_ = listed = json.loads(run("--json", "--from", "2026-07-19", "--to", "2026-07-19").stdout)
    assert [entry["cash_eur"] for entry in listed] == [100, -90, -20]
    wanted = {
        "start": "2026-07-19T18:00:00+02:00",
        "bid_id": bids(missed)[0].id,
        "kind": "energy",
        "energy_mwh": 1,
    }
    assert energy.items() >= (wanted | {"provisional": True, "synthetic": False}).items()
    assert json.loads(run("--json", "--to", "2026-07-18").stdout) == []
    assert "Net -10.00 €: energy 100.00 €" in run("--out", tmp_path / "money.csv").stdout
    run("--out", tmp_path / "money.xlsx")
    assert [row["cash_eur"] for row in csv.DictReader(io.StringIO((tmp_path / "money.csv").read_text()))] == [
        "100.00",
        "-90.00",
        "-20.00",
    ]
    assert [cell.value for cell in load_workbook(tmp_path / "money.xlsx")["ledger"]["E"]] == [
        "cash_eur",
        100,
        -90,
        -20,
    ]
    for bad in (("--out", "money.pdf"), ("--from", "2026-07-20", "--to", "2026-07-19"), ("--from", "July")):
        assert run(*bad).returncode == 2


def test_the_released_ledger_is_settled_again_and_keeps_what_it_was(tmp_path):
    workspace = Workspace(shutil.copytree(KEPT[0], tmp_path / "workspace"))
    before = {entry.id: entry.cash_eur for entry in rows(workspace, LedgerEntry)}
    deliver(workspace, max(minute.time for minute in rows(workspace, Minute)) + MINUTE)
    after = {entry.id: entry for entry in rows(workspace, LedgerEntry)}
    assert {
        name: [*(c["cash_eur"] for c in after[name].corrections), after[name].cash_eur][0] for name in before
    } == before
    assert None not in {entry.provisional for entry in after.values()}


def test_a_correction_that_no_delivery_follows_keeps_the_imbalance_and_stays_provisional(missed):
    answer(missed, f"{bids(missed)[0].key},activated,2,100,,", now=START + timedelta(days=8))
    assert ledger(missed) == {"energy": (0.5, 50), "imbalance": (-0.5, -45), "penalty": (0, -10)}
    assert all(entry.provisional for entry in rows(missed, LedgerEntry))


def test_an_answer_that_comes_after_the_last_delivery_run_is_booked_all_the_same(workspace):
    [bid] = sent(workspace, {"volume_mw": 4.0})
    answer(workspace, f"{bid.key},activated,4,100,,", now=START + timedelta(days=8))
    assert ledger(workspace) == {"energy": (1, 100)}


def test_a_direct_activation_in_two_rows_gets_the_better_price_in_each(workspace):
    [bid] = sent(workspace, {"volume_mw": 4.0, "direct": True})
    answer(workspace, f"{bid.key},activated,4,100,@18:09,@18:15", f"{bid.key},activated,4,100,@18:15,@18:30")
    price(workspace, periods=2, mfrr_energy_up=180)
    meter(workspace, [None] * 9 + [-4000] * 21, [0] * 9 + [-4000] * 21)
    assert [ledger(workspace, START + k * PERIOD) for k in (0, 1)] == [
        {"energy": (0.4, 72)},
        {"energy": (1, 180)},
    ]


def test_the_ledger_does_not_depend_on_when_an_activation_is_imported(tmp_path):
    found = []
    for late in (False, True):
        workspace = small_world(tmp_path / str(late))
        add_fleet(workspace, START)
        terms = {"volume_mw": 0.4, "direction": Direction.DOWN, "baseline_kw": 470.0}
        for bid in sent(workspace, terms, terms | {"start": START + 2 * PERIOD}):
            answer(workspace, f"{bid.key},activated,,20,,")
            if late or bid.start > START:
                deliver(workspace, START + 5 * PERIOD)
        found.append({(e.start, e.kind): e.cash_eur for e in rows(workspace, LedgerEntry) if e.cash_eur})
    assert found[0] == found[1]


@pytest.mark.parametrize(
    ("then", "later", "cash"), [("es-2023", "es-2026", [10]), ("es-2026", "es-2023", [10, -16.5])]
)
def test_neither_new_rules_nor_a_lost_auction_change_the_backing_that_was_due(tmp_path, then, later, cash):
    workspace = small_world(tmp_path, then)
    [sold] = sent(workspace, {"market": "afrr", "product": Product.CAPACITY, "volume_mw": 1.0})
    answer(workspace, f"{sold.key},awarded,1,10,,", now=DUE - MINUTE)
    for backing in bids(workspace, product="energy"):
        refusal = SystemOperator(workspace.folder("outbox")).refuse_last()
        import_results(workspace, refusal, stopped_at(DUE + MINUTE), "operator")
        answer(workspace, f"{backing.key},not_awarded,,,,")
    deliver(workspace, START + PERIOD)
    (tmp_path / SETTINGS_FILE).write_text((tmp_path / SETTINGS_FILE).read_text().replace(then, later))
    price(Workspace(tmp_path), day_ahead=50)
    assert [entry.cash_eur for entry in rows(workspace, LedgerEntry)] == cash
