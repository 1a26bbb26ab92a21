"""`vbflex predict` and `vbflex curve`: guaranteed power, without a workspace."""

from dataclasses import asdict, astuple
from datetime import datetime
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from vbflex.cli.output import JsonFlag, note, print_json, print_table, progress
from vbflex.errors import InputError
from vbflex.markets.terms import Direction

if TYPE_CHECKING:
    from vbflex.flexibility.prediction import Prediction
    from vbflex.tables import Source
    from vbflex.weather.series import DatedSeries, Weather


class Preset(StrEnum):
    PAPER = "paper"
    FIELD = "field"


FleetFile = Annotated[Path, typer.Argument(metavar="FLEET", help="A fleet snapshot.")]
Start = Annotated[
    str, typer.Option(metavar="TIME", help="When the period starts; in Madrid unless it has an offset.")
]
Lead = Annotated[
    int | None,
    typer.Option(metavar="MIN", help="From the snapshot to the start. Default: from measured_at, else 30."),
]
WeatherFile = Annotated[str | None, typer.Option(metavar="FILE", help="A typical year or a dated forecast.")]
Outdoor = Annotated[
    float | None, typer.Option(metavar="C", help="An exact outdoor temperature, in place of --weather.")
]
Indoor = Annotated[float, typer.Option(metavar="C", help="Around fridges and water heaters.")]
Observed = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Observations. None after the snapshot is used.")
]
Recent = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="The last hours of telemetry, to estimate what no sensor sees."),
]
PresetOption = Annotated[Preset, typer.Option(help="field allows for the weather's error; paper does not.")]
Seed = Annotated[int, typer.Option(min=0, help="One seed gives one result.")]


def predict(
    fleet: FleetFile,
    start: Start,
    lead: Lead = None,
    periods: Annotated[int, typer.Option(min=1, help="Consecutive quarter-hours.")] = 1,
    weather: WeatherFile = None,
    outdoor: Outdoor = None,
    indoor: Indoor = 22.0,
    observed: Observed = None,
    recent: Recent = None,
    preset: PresetOption = Preset.FIELD,
    seed: Seed = 0,
    json: JsonFlag = False,
) -> None:
    """The power that a fleet can guarantee, each period taken alone."""
    from vbflex.engine.confidence import trials_and_failures
    from vbflex.flexibility.comfort import cold_water
    from vbflex.flexibility.prediction import period_starts

    rows = []
    with progress("Predicting") as advance:
        prediction, first = _prediction(
            fleet, start, lead, weather, outdoor, indoor, observed, recent, preset, seed
        )
        for row in prediction.powers(period_starts(first, periods)):
            rows.append(row)
            advance(len(rows), periods)
    powers, outlook, notes = [power for power, _ in rows], rows[0][1], _notes(prediction, observed)
    if outlook.forecasts[0].blind:
        with progress("Trying with an observation"):
            [(better, _)] = prediction.observed_now(outlook).powers([first])
        notes.append(
            "Without a recent observation the weather margin is wide. With one "
            "(--observed), the first period would give "
            f"about {better.up_kw:,.0f} kW up and {better.down_kw:,.0f} kW down, against "
            f"{powers[0].up_kw:,.0f} and {powers[0].down_kw:,.0f}."
        )
    deepest, its_outlook = max(rows, key=lambda row: row[0].up_kw)
    with progress("Checking the hot water"):
        if cold := cold_water(its_outlook, deepest.start, deepest.up_kw):
            notes.append(cold.note)
    trials, source = trials_and_failures(prediction.assumptions)[0], outlook.weather_source
    if json:
        print_json(
            {
                "trials": trials,
                "preset": preset,
                "weather": source,
                "notes": notes,
                "periods": [asdict(power) for power in powers],
                **({"cold_water": asdict(cold)} if cold else {}),
            }
        )
        return
    print_table(
        ("start", "outdoor °C", "baseline kW", "up (consume less) kW", "down (consume more) kW"),
        [astuple(power) for power in powers],
    )
    print(f"{trials} trials, {preset} preset. Weather: {source}.")
    for line in notes:
        print(line)


def curve(
    fleet: FleetFile,
    start: Start,
    lead: Lead = None,
    weather: WeatherFile = None,
    outdoor: Outdoor = None,
    indoor: Indoor = 22.0,
    observed: Observed = None,
    recent: Recent = None,
    preset: PresetOption = Preset.FIELD,
    seed: Seed = 0,
    points: Annotated[int, typer.Option(min=2, max=1000, help="Powers to try in each direction.")] = 15,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Also draw it, as .png or .svg.")] = None,
    json: JsonFlag = False,
) -> None:
    """The probability Φ(x) of supplying a power, with its bounds. x is consumption minus baseline."""
    from vbflex.engine.confidence import trials_and_failures

    if out and out.suffix.lower() not in (".png", ".svg"):
        raise InputError(f"--out is {out}. A chart's name ends in .png or .svg.")
    with progress("Estimating Φ(x)"):
        prediction, first = _prediction(
            fleet, start, lead, weather, outdoor, indoor, observed, recent, preset, seed
        )
        curves = prediction.curves(first, points)
    rows = sorted(
        {
            (d.sign * p.power_kw + 0.0, d, p.probability, p.low, p.high)
            for d, found in curves.items()
            for p in found.points
        }
    )
    if json:
        limits = {
            d.value: {"guaranteed_kw": found.guaranteed_kw, "unreachable_kw": found.unreachable_kw}
            for d, found in curves.items()
        }
        table = [
            dict(zip(("deviation_kw", "direction", "probability", "low", "high"), row, strict=True))
            for row in rows
        ]
        print_json(
            {
                "trials": trials_and_failures(prediction.assumptions)[0],
                **limits,
                "points": table,
                "notes": _notes(prediction, observed),
            }
        )
    else:
        print_table(
            ("deviation kW", "direction", "Φ(x)", "low", "high"),
            [(x, d.label, *(f"{p:.4f}" for p in rest)) for x, d, *rest in rows],
        )
        for direction in Direction:
            found = curves[direction]
            print(
                f"{direction.label}: {found.guaranteed_kw:,.0f} kW is guaranteed, and no trial supplies "
                f"{found.unreachable_kw:,.0f} kW."
            )
        print("\n".join(["Deviation is consumption minus baseline.", *_notes(prediction, observed)]))
    if out:
        from vbflex.files import write_atomically
        from vbflex.reports.charts import as_png, as_svg, supply_chart

        write_atomically(out, (as_png if out.suffix.lower() == ".png" else as_svg)(supply_chart(curves)))
        note(f"Wrote {out}.")


def weather_argument(name: "Source") -> "Weather":
    """A file, or the word `synthetic`."""
    from vbflex.weather.climate import synthetic_madrid
    from vbflex.weather.reading import read_weather

    return synthetic_madrid() if name == "synthetic" else read_weather(name)


def observed_argument(file: Path) -> "DatedSeries":
    from vbflex.weather.reading import read_observations

    first, *others = read_observations(file).values()
    if others:
        raise InputError(
            f"{file} holds {1 + len(others)} sites, and this command has one weather. Give one site's rows."
        )
    return first


def _prediction(
    fleet: Path,
    start: str,
    lead: int | None,
    weather: str | None,
    outdoor: float | None,
    indoor: float,
    observed: Path | None,
    recent: Path | None,
    preset: Preset,
    seed: int,
) -> tuple["Prediction", datetime]:
    from vbflex.engine.assumptions import preset_named
    from vbflex.fleet.reading import read_fleet
    from vbflex.fleet.telemetry import read_telemetry
    from vbflex.flexibility.prediction import Prediction
    from vbflex.tables import parse_time

    given = weather_argument(weather) if weather else outdoor
    if given is None or (weather and outdoor is not None):
        raise InputError("Give either --weather FILE or --outdoor C.")
    first, readings = parse_time(start), observed_argument(observed) if observed else None
    prediction = Prediction.checked(
        read_fleet(fleet), first, lead, given, readings, indoor, preset_named(preset), seed
    )
    return prediction.with_recent(
        read_telemetry(recent, prediction.fleet), first
    ) if recent else prediction, first


def _notes(prediction: "Prediction", observed: Path | None) -> list[str]:
    from vbflex.fleet.doubts import doubts

    site, notes = (
        prediction.site,
        [*prediction.fleet.warnings, *doubts(prediction.fleet, prediction.assumptions)],
    )
    notes += getattr(site.weather, "warnings", ())
    if observed and (isinstance(site.weather, float) or not prediction.assumptions.uncertain_weather):
        notes.append("The observations were not used, since the weather is taken as exact.")
    if prediction.fleet.devices["site"].nunique() > 1:
        notes.append("The fleet has several sites, and all were given this one weather.")
    return notes + ["The fleet is synthetic."] * prediction.fleet.synthetic
