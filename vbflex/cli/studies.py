"""`vbflex paper` and `vbflex backtest`: the evidence that the method works."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from datetime import date, datetime, time, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from vbflex.cli.options import WorkspaceOption, parse_day, workspace_folder
from vbflex.cli.output import JsonFlag, note, print_json, print_table, progress
from vbflex.cli.predict import FleetFile, Seed, observed_argument, weather_argument
from vbflex.errors import InputError

if TYPE_CHECKING:
    from vbflex.pipeline.workspace.settings import Settings
    from vbflex.studies.backtest.days import Backtest, Result
    from vbflex.weather.series import TypicalYear

_MAX_LEAD_MIN = 2880

Year = Annotated[str, typer.Option(metavar="FILE", help="The site's typical year.")]
Observed = Annotated[
    Path, typer.Option(metavar="FILE", help="The real weather. Earlier months teach the forecast its error.")
]
FirstDay = Annotated[str, typer.Option("--from", metavar="DATE")]
LastDay = Annotated[str, typer.Option("--to", metavar="DATE", help="The last day, included.")]


def paper(
    weather: Annotated[
        str | None, typer.Option(metavar="FILE", help="A typical year for Madrid, for TR and RR.")
    ] = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where the figures go.")] = Path("vbflex-paper"),
    json: JsonFlag = False,
) -> None:
    """Compute the paper's three case studies, beside its published values."""
    from vbflex.reports.paper import NOTES, paper_files, paper_table
    from vbflex.studies.paper import reproduce

    check_folder(out)
    year = weather_argument(weather) if weather else None
    with progress("Case studies"):
        result = reproduce(year)
    notes = [
        *NOTES,
        f"TR and RR use {year.source}."
        if year
        else "TR and RR run at constant temperatures, those of PVGIS's year for Madrid.",
    ]
    with progress("Drawing the figures"):
        write_files(out, paper_files(result, notes))
    if json:
        cases = [asdict(case) | {"within": case.agrees} for case in result.comparisons]
        print_json(
            {
                "cases": cases,
                "max_abs_error_kw": result.max_error_kw,
                "error_bound_kw": result.error_bound_kw,
                "notes": notes,
            }
        )
    else:
        table = paper_table(result)
        print_table(table.headers, table.rows)
        print("\n".join(notes))
    note(f"The three figures and paper.html are in {out}.")


def backtest(
    fleet: FleetFile,
    weather: Year,
    observed: Observed,
    first: FirstDay,
    last: LastDay,
    lead: Annotated[
        list[str] | None,
        typer.Option(
            metavar="MIN|day-ahead", help="May be repeated. Default: the service's own lead, and day-ahead."
        ),
    ] = None,
    sample: Annotated[int, typer.Option(min=0, help="About how many periods to try; 0 for all.")] = 240,
    prices: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Market prices. Default: synthetic ones.")
    ] = None,
    seed: Seed = 0,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where the CSV and the HTML report go.")] = Path(
        "vbflex-backtest"
    ),
    workspace: WorkspaceOption = None,
    json: JsonFlag = False,
) -> None:
    """Replay real weather without look-ahead, and see how many bids would have been delivered.

    It needs no workspace, but takes its settings from one if there is one.
    """
    from vbflex.fleet.reading import read_fleet
    from vbflex.markets.calendar import DAY, delivery_periods, local_day
    from vbflex.markets.prices.examples import example_prices
    from vbflex.markets.prices.reading import read_prices
    from vbflex.pipeline.workspace.settings import Settings
    from vbflex.reports.backtest import backtest_files, backtest_table, observation_gain
    from vbflex.studies.backtest.days import PERFECT_LEAD_MIN, Backtest
    from vbflex.studies.backtest.summary import summarise

    check_folder(out)
    span, year, settings = (
        day_span(first, last),
        typical_year(weather),
        study_settings(workspace) or Settings(),
    )
    assumptions = settings.prediction.model_copy(update={"preset": "field"}).assumptions
    minimum_kw = settings.market_rules()["mfrr"].shortfall_kw(0)
    test = Backtest(
        read_fleet(fleet),
        year,
        observed_argument(observed),
        assumptions,
        *_horizons(lead, settings),
        minimum_kw,
        settings.fleet.indoor_c,
        seed,
        settings.fleet.cooling_months,
    )
    days = test.sample(*span, sample)
    market = (
        read_prices(prices)
        if prices
        else example_prices(
            {p for day in days for k in (0, 1) for p in delivery_periods(local_day(day[0]) + k * DAY)}
        )
    )
    results: list[Result] = []
    with progress("Days") as advance:
        for done, day in enumerate(_replay(test, days, settings.services.dask_address), start=1):
            results += day
            advance(done, len(days))
    rows = summarise(results, market, settings.costs, assumptions.risk)
    notes = [
        f"{sum(map(len, days)):,} periods on {len(days)} days from {span[0]} to {span[1]}, each taken "
        "alone and before rounding to whole MW.",
        f"The fleet of {len(test.fleet):,} devices is simulated; only the weather, {test.observed.source}, "
        f"is real. Typical year: {test.weather.source}.",
        f"A bid is a guaranteed power of at least {minimum_kw:,.0f} kW. Power sums all periods, against a "
        f"perfect forecast {PERFECT_LEAD_MIN} minutes ahead.",
        f"Money is for these periods only, from {market.source}, after penalties and the rebound.",
        observation_gain(rows),
    ]
    if unpriced := sum(row.bids - row.priced_bids for row in rows if row.season == "all"):
        notes.append(
            f"{unpriced:,} bids are left out of the money, because an energy, "
            "day-ahead or imbalance price is missing."
        )
    write_files(out, backtest_files(rows, notes, 1 - assumptions.risk, market.synthetic))
    if json:
        print_json(
            {"rows": [asdict(row) for row in rows], "synthetic_prices": market.synthetic, "notes": notes}
        )
    else:
        table = backtest_table(rows, market.synthetic)
        print_table(table.headers, table.rows)
        print("\n".join(notes))
    note(f"Wrote backtest.csv and backtest.html in {out}.")


def _horizons(leads: Sequence[str] | None, settings: "Settings") -> tuple[tuple[int, ...], timedelta | None]:
    """By default, an mFRR run with a snapshot one period old, and the aFRR day-ahead run."""
    from vbflex.studies.backtest.days import DAY_AHEAD
    from vbflex.times import PERIOD_MIN

    rules, clock = settings.market_rules(), settings.clock
    leads = leads or [
        str((rules["mfrr"].energy_gate_min or 0) + clock.intraday_before_min + PERIOD_MIN),
        DAY_AHEAD,
    ]
    if wrong := [
        lead for lead in leads if lead != DAY_AHEAD and not (lead.isdecimal() and int(lead) <= _MAX_LEAD_MIN)
    ]:
        raise InputError(f"--lead is {wrong[0]!r}. Give minutes, up to {_MAX_LEAD_MIN}, or {DAY_AHEAD}.")
    gate = rules["afrr"].capacity_gate or time()
    before = timedelta(hours=24 - gate.hour, minutes=clock.daily_before_min - gate.minute)
    return tuple(
        sorted({int(lead) for lead in leads if lead != DAY_AHEAD})
    ), before if DAY_AHEAD in leads else None


def _replay(
    test: "Backtest", days: Sequence[Sequence[datetime]], dask_address: str | None
) -> Iterator[list["Result"]]:
    if dask_address is None:
        return map(test.replay, days)
    from vbflex.deployments.server import quiet_environment

    quiet_environment()
    from vbflex.tasks.cluster import map_on_cluster

    return map_on_cluster(
        dask_address,
        type(test).replay,
        test,
        days,
        lambda cause: note(f"The Dask cluster failed ({cause}), so this machine does the rest."),
    )


def day_span(first: str, last: str) -> tuple[date, date]:
    span = parse_day(first, "--from"), parse_day(last, "--to")
    if span[0] > span[1]:
        raise InputError(f"--from is {span[0]}, after --to, {span[1]}.")
    return span


def typical_year(weather: str) -> "TypicalYear":
    from vbflex.weather.series import TypicalYear

    if not isinstance(year := weather_argument(weather), TypicalYear):
        raise InputError(
            f"{weather} is a dated series, from which the forecast would learn the future. Give a typical year."
        )
    return year


def study_settings(workspace: Path | None) -> "Settings | None":
    """Those of the workspace that was named, or that the command is run in."""
    from vbflex.pipeline.workspace.folder import SETTINGS_FILE, Workspace

    folder = workspace_folder(workspace)
    return Workspace(folder).settings if workspace or (folder / SETTINGS_FILE).exists() else None


def check_folder(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"--out is {folder}, which is a file. Name a folder.")


def write_files(folder: Path, files: Mapping[str, bytes]) -> None:
    from vbflex.files import write_atomically

    for name, content in files.items():
        write_atomically(folder / name, content)
