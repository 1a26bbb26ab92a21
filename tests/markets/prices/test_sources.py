import json

import pytest

from tests.builders import NOW, make_workspace
from tests.markets.prices.published import PORTUGAL, document, export, marginal, report, time_series
from tests.markets.prices.test_reading import in_order, utc
from tests.pipeline.workspaces import drop
from tests.tables.resaving import WAYS, resaved
from tests.tables.samples import upload
from vbflex.markets.prices.reading import read_prices
from vbflex.pipeline.intake.inbox import take_in
from vbflex.pipeline.workspace.clock import stopped_at
from vbflex.tables import TableError

DAY = "2026-07-19"
HOUR = "19.07.2026 00:00 - 19.07.2026 01:00"
OLDER_EXPORT = '"MTU (CET/CEST)","Day-ahead Price [EUR/MWh]","Currency","BZN|ES"\n'
TWO_POINTS = time_series([(1, 70.5), (3, -1.125)])


def read(text):
    return read_prices(upload(text))


@pytest.mark.parametrize("form", [marginal, report])
@pytest.mark.parametrize("per_hour", [1, 4])
@pytest.mark.parametrize(
    ("day", "hours", "first", "last"),
    [
        (DAY, 24, "2026-07-18 22:00", "2026-07-19 21:45"),
        ("2026-03-29", 23, "2026-03-28 23:00", "2026-03-29 21:45"),
        ("2025-10-26", 25, "2025-10-25 22:00", "2025-10-26 22:45"),
    ],
)
def test_omies_periods_fill_their_day_with_spains_prices(form, per_hour, day, hours, first, last):
    prices = read(form(day, hours * per_hour))
    assert in_order(prices) == [period * per_hour // 4 + 1.25 for period in range(4 * hours)]
    starts = prices.values["day_ahead"]
    assert (min(starts), max(starts), prices.warnings) == (utc(first), utc(last), ())


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(
    ("text", "delimiter"),
    [(marginal(DAY, 96), ";"), (report(DAY, 96), ";"), (report(DAY, 24), ";"), (export(HOUR), ",")],
    ids=range(4),
)
def test_a_file_that_was_saved_again_gives_the_same_prices(text, delimiter, way):
    prices = read(resaved(text, delimiter, way))
    assert prices.get("day_ahead", utc("2026-07-18 22:00")) == 1.25
    assert prices.values == read(text).values


@pytest.mark.parametrize("form", [marginal, report])
def test_omies_days_may_be_joined_across_its_change_to_quarter_hours(form):
    prices = in_order(read(form("2025-09-30", 24) + form("2025-10-01", 96)))
    assert (len(prices), prices[94:98]) == (192, [24.25, 24.25, 1.25, 2.25])


def test_an_old_report_in_cents_is_converted():
    assert in_order(read(report("2009-06-01", 24, "Cent/kWh")))[0] == 12.5


def test_omies_real_report_agrees_with_esios(reference_data):
    omie = read_prices(reference_data / "prices/omie_INT_PBC_2025-10-01.txt")
    esios = read_prices(reference_data / "prices/indicator-spot-01-10-2025.json")
    assert (omie.get("day_ahead", utc("2025-09-30 22:00")), len(in_order(omie))) == (105.1, 96)
    assert esios.values["day_ahead"].items() <= omie.values["day_ahead"].items()


def test_entsoes_ranges_give_their_length_and_their_zone():
    assert in_order(read(export(HOUR))) == [1.25] * 4
    quarter = read(export("19/07/2026 00:00:00 - 19/07/2026 00:15:00", zone="UTC"))
    assert (quarter.values["day_ahead"], quarter.warnings) == ({utc("2026-07-19 00:00"): 1.25}, ())


def test_entsoes_marks_tell_the_repeated_hours_apart():
    prices = read(
        export(
            "26/10/2025 02:45:00 (CEST) - 26/10/2025 02:00:00 (CET)",
            "26/10/2025 02:00:00 (CET) - 26/10/2025 02:15:00 (CET)",
        )
    )
    assert prices.values["day_ahead"] == {utc("2025-10-26 00:45"): 1.25, utc("2025-10-26 01:00"): 2.25}


@pytest.mark.parametrize(
    ("day", "rows", "expected"),
    [
        ("31.03.2024", [(1, 10), (2, ""), (3, 30), (4, "n/e")], [10, 30]),
        ("27.10.2024", [(1, 10), (2, 20), (2, 21), (3, 30), (4, "-")], [10, 20, 21, 30]),
    ],
)
def test_entsoes_older_export_is_read_when_the_clocks_change(day, rows, expected):
    lines = [f'"{day} 0{hour}:00 - {day} 0{hour + 1}:00","{price}","EUR"\n' for hour, price in rows]
    prices = read(OLDER_EXPORT + "".join(lines))
    assert (in_order(prices)[::4], prices.warnings) == (expected, ())


def test_entsoes_file_library_gives_spains_day_ahead_prices_only():
    header = "DateTime(UTC)\tResolutionCode\tAreaCode\tMapCode\tContractType\tPrice[Currency/MWh]\tCurrency"
    rows = [
        "10YGB----------A\tGB\tDay-ahead\t1.5\tGBP",
        "10YES-REE------0\tES\tIntraday\t2.5\tEUR",
        "10YES-REE------0\tES\tDay-ahead\t3.5\tEUR",
    ]
    prices = read("\n".join([header, *(f"2026-07-19 16:00:00\tPT15M\t{row}" for row in rows)]))
    assert prices.values == {"day_ahead": {utc("2026-07-19 16:00"): 3.5}}


def test_entsoes_imbalance_prices_feed_both_sides():
    table = read(
        "Imbalance settlement period (UTC),+ Imbalance Price [EUR/MWh] - SCA|ES,- Imbalance Price [EUR/MWh] - SCA|ES\n"
        "19.07.2026 16:00 - 19.07.2026 16:15,40,90\n"
    )
    point = "<imbalance_Price.amount>{}</imbalance_Price.amount><imbalance_Price.category>{}</imbalance_Price.category>"
    series = time_series([(1, point.format(40, "A04")), (1, point.format(90, "A05"))], curve="A01")
    start = utc("2026-07-19 16:00")
    expected = {"imbalance_up": {start: 40}, "imbalance_down": {start: 90}}
    assert table.values == read(document(series, kind="A85", root="Balancing")).values == expected


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_point_of_entsoes_xml_holds_until_the_next_or_the_end(encoding):
    prices = read(document(TWO_POINTS).encode(encoding))
    assert (in_order(prices), prices.warnings) == ([70.5, 70.5, -1.125, -1.125], ())
    assert min(prices.values["day_ahead"]) == utc("2026-07-19 16:00")


def test_other_countries_intraday_auctions_and_coarser_prices_in_the_xml_are_passed_over():
    others = [{"area": PORTUGAL}, {"contract": "A07"}, {"resolution": "PT60M"}]
    prices = read(document(*(time_series([(1, 500)], **other) for other in others), TWO_POINTS))
    assert in_order(prices) == [70.5, 70.5, -1.125, -1.125]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (marginal(DAY, 60), "quarter-hours 1 to 96.* has 60 periods"),
        (marginal("2025-10-26", 96), "quarter-hours 1 to 100"),
        (marginal(DAY, 24).replace("*", ""), "cut short"),
        (marginal(DAY, 24).replace(";500;3.25", ";500"), "line 4: this row is not"),
        (marginal(DAY, 24).replace(";3.25", ";x"), "line 4: price is 'x'"),
        (marginal(DAY, 24).replace("PDBC", "PIBC"), "marginalpibc"),
        (report(DAY, 96, title="Precio del mercado intradiario"), "not the day-ahead price"),
        (report(DAY, 24).replace("español", "francés"), "another country's prices"),
        (report(DAY, 24).replace("19/07/2026", ""), "lacks its day"),
        (export(HOUR, area="BZN|PT"), "not for Spain"),
        (f"{OLDER_EXPORT.replace('|ES', '|FR')}{HOUR},1,EUR\n", "'BZN.FR', not for Spain"),
        (f"{OLDER_EXPORT}{HOUR},1,GBP\n", "in 'GBP'"),
        (export("19.07.2026 00:00 - 20.07.2026 00:00"), "line 2: the period is"),
        (export(HOUR).replace("Day-ahead Price (EUR/MWh)", "Load (MW)"), "neither day-ahead nor"),
        (document(time_series([(1, 5)], area=PORTUGAL)), "not for Spain"),
        (document(time_series([(1, 5)], currency="GBP")), "'GBP', not EUR"),
        (document(time_series([(5, 5)])), "line 4: position is '5', outside"),
        (document(TWO_POINTS, time_series([(1, 5)])), "with a different price"),
        (document(TWO_POINTS, kind="A65", root="GL"), "neither day-ahead nor"),
        (document(TWO_POINTS)[:-40], "cut short"),
        (document("<Reason><text>No matching data</text></Reason>", root="Acknowledgement"), "No matching"),
    ],
    ids=range(21),
)
def test_a_published_file_that_cannot_be_trusted_is_refused(text, cause):
    with pytest.raises(TableError, match=cause):
        read(text)


def test_a_plain_table_stays_one_under_a_publishers_words():
    for text in (
        "OMIE - Mercado de electricidad\ntime,imbalance_up\n2026-07-19 18:15,5\n",
        "start,mtu,imbalance_up\n2026-07-19 18:15,74,5\n",
    ):
        assert in_order(read(text), "imbalance_up") == [5]


def test_the_inbox_knows_each_source_and_the_command_shows_what_it_stored(tmp_path, cli):
    workspace = make_workspace(tmp_path)
    files = {
        "marginalpdbc.1": marginal("2026-07-16", 96),
        "report.txt": report("2026-07-17", 24),
        "export.csv": export(HOUR),
        "reply.xml": document(TWO_POINTS),
        "aemet.json": '[{"idema": "1", "fint": "2026-07-17T11:00:00", "ta": 30.4}]',
        "aemet.csv": '"Villa"\n\n"Fecha y hora oficial","Temperatura (ºC)"\n"17/07/2026 18:00","33.9"\n',
    }
    for name, text in files.items():
        drop(workspace, name, text.encode("cp1252"))
    outcomes = {arrival.name: arrival.outcome for arrival in take_in(workspace, stopped_at(NOW))}
    assert outcomes == {name: "observations" if "aemet" in name else "prices" for name in files}

    show = ("prices", "show", "--workspace", tmp_path, "--series", "day_ahead", "--at")
    shown = json.loads(cli(*show, "2026-07-19 18:20", "--json").stdout)
    assert (shown["time"], shown["series"], shown["price"]) == (
        "2026-07-19T18:15:00+02:00",
        "day_ahead",
        70.5,
    )
    assert "OMIE report.txt" in cli(*show, "2026-07-17 01:00").stdout
    absent = cli(*show, "2026-07-20 01:00")
    assert absent.returncode and "No day_ahead price is stored for 2026-07-20 01:00+02:00" in absent.stderr
