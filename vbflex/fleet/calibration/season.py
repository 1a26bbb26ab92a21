"""A heat pump's fit holds for the season of its telemetry only."""

from datetime import datetime

from vbflex.fleet.checks import named
from vbflex.fleet.kinds import COOLING_MONTHS
from vbflex.tables import Table
from vbflex.times import MADRID


def check_fitted_season(table: Table, at: datetime | None) -> None:
    """Warn of heat pumps whose fit is for the other season than that of `at`."""
    if at is None or "fit_season" not in table:
        return
    local = at.astimezone(MADRID)
    other, verb = ("heat", "heating") if local.month in COOLING_MONTHS else ("cool", "cooling")
    if (rows := (table.frame["fit_season"] == other).to_numpy()).any():
        table.notes.append(
            f"The fit of {named(table, rows)} holds only for {verb}, but {local:%Y-%m-%d} is in the other "
            "season. For bids in this season, fit the original fleet file to this season's telemetry."
        )
