"""`vbflex replay`: the whole service over real history."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from vbflex.cli.options import WorkspaceOption
from vbflex.cli.output import JsonFlag, note, print_json, print_table, progress
from vbflex.cli.predict import FleetFile, observed_argument
from vbflex.cli.studies import (
    FirstDay,
    LastDay,
    Observed,
    Year,
    check_folder,
    day_span,
    study_settings,
    typical_year,
    write_files,
)

if TYPE_CHECKING:
    from vbflex.studies.replay.outcome import Outcome


def replay(
    fleet: FleetFile,
    weather: Year,
    observed: Observed,
    prices: Annotated[Path, typer.Option(metavar="FILE", help="Day-ahead, imbalance and balancing prices.")],
    first: FirstDay,
    last: LastDay,
    activations: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The share of aFRR that was used in each hour.")
    ] = None,
    seed: Annotated[int | None, typer.Option(min=0, help="Default: the workspace's.")] = None,
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="Where minutes.csv and the HTML report go.")
    ] = Path("vbflex-replay"),
    workspace: WorkspaceOption = None,
    json: JsonFlag = False,
) -> None:
    """Play the whole service over real weather, prices and activations, and see what it earns.

    It takes its settings from the workspace, whose records it does not touch, or else those that `init` writes.
    """
    import tempfile

    from vbflex.fleet.reading import read_fleet
    from vbflex.markets.prices.reading import read_prices
    from vbflex.markets.reserve_use import read_reserve_use
    from vbflex.pipeline.workspace.settings import ProgrammeSettings, Settings
    from vbflex.reports.replay import money_table, replay_files, replay_summary
    from vbflex.studies.replay.outcome import outcome_of
    from vbflex.studies.replay.service import Replay

    check_folder(out)
    span, year = day_span(first, last), typical_year(weather)
    settings = study_settings(workspace) or Settings(programme=ProgrammeSettings(enabled=True))
    study = Replay(
        read_fleet(fleet, zone=settings.timezone),
        str(Path(weather).resolve()) if Path(weather).is_file() else weather,
        observed_argument(observed),
        read_prices(prices, zone=settings.timezone),
        read_reserve_use(activations, zone=settings.timezone) if activations else None,
        settings if seed is None else settings.model_copy(update={"seed": seed}),
        *span,
    )
    with (
        tempfile.TemporaryDirectory(prefix="vbflex-replay-") as folder,
        progress("Replaying") as advance,
    ):
        outcome = outcome_of(study, study.play(Path(folder), advance))
    notes = [
        f"The fleet of {outcome.devices:,} devices is simulated, in the weather of {study.observed.source}. "
        f"The forecasts start from {year.source}. The {'synthetic ' * study.prices.synthetic}prices are those of "
        f"{study.prices.source}, under the rule set {settings.rule_set}"
        f"{'' if settings.programme.enabled else ', without a programme'}.",
        *outcome.notes,
    ]
    write_files(out, replay_files(outcome, notes))
    if json:
        print_json(_record(outcome) | {"notes": notes})
    else:
        table = money_table(outcome)
        print_table(table.headers, table.rows)
        print("\n".join(["", *replay_summary(outcome), "", *notes]))
    note(f"Wrote minutes.csv and replay.html in {out}.")


def _record(outcome: "Outcome") -> dict[str, object]:
    switches, alone = outcome.switches_per_device_day
    return {
        "days": len(outcome.days),
        "capacity_mw_periods": outcome.mw_periods,
        **{name: int(outcome.total(name)) for name in ("called_periods", "delivered_periods")},
        **{
            name: round(outcome.total(name), 3)
            for name in ("unbacked_mw_periods", "called_mwh", "imbalance_mwh")
        },
        "profit_eur": outcome.profit_eur,
        "cash_eur": outcome.cash_eur,
        "eur_per_device_year": outcome.eur_per_device_year,
        "switches_per_device_day": {"service": switches, "left_alone": alone},
    }
