"""What a bidder should be told about the model of a fleet."""

from vbflex.engine.assumptions import Assumptions
from vbflex.fleet.model_error import ERROR_COLUMNS
from vbflex.fleet.snapshot import Fleet
from vbflex.tables.problems import counted


def doubts(fleet: Fleet, assumptions: Assumptions) -> list[str]:
    """The paper's preset claims nothing about real devices, and so has none."""
    if not assumptions.uncertain_model:
        return []
    table, found = fleet.devices, []
    available = table["is_available"].to_numpy()
    has_draws = fleet.of_model("tank") & (fleet.parameter("draws_l_per_day", cooling_season=False) > 0)
    if count := int((available & (table["kind"] == "water_heater").to_numpy() & ~has_draws).sum()):
        found.append(
            f"The model of {counted(count, 'water heater')} has no hot-water draws. If people use them, the "
            "baseline is too low and up bids will fail. Fit them with `vbflex fleet calibrate`."
        )
    measured = table[ERROR_COLUMNS[0]].notna().to_numpy() if ERROR_COLUMNS[0] in table else False
    if count := int((available & ~fleet.of_model("rc") & (measured == 0)).sum()):
        found.append(
            f"The tank or house model of {counted(count, 'device')} has no measured error, so the trials take it "
            "as exact. `vbflex fleet calibrate` measures it."
        )
    return found
