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
    if (undrawn := available & (table["kind"] == "water_heater").to_numpy() & ~has_draws).any():
        fitted = "fit_status" in table and table["fit_status"][undrawn].notna().all()
        advice = "Their telemetry showed none." if fitted else "Fit them with `vbflex fleet calibrate`."
        found.append(
            f"The model of {counted(int(undrawn.sum()), 'water heater')} has no hot-water draws. If people use them, "
            f"the baseline is too low and up bids will fail. {advice}"
        )
    measured = table[ERROR_COLUMNS[0]].notna().to_numpy() if ERROR_COLUMNS[0] in table else False
    if count := int((available & ~fleet.of_model("rc") & (measured == 0)).sum()):
        found.append(
            f"The tank or house model of {counted(count, 'device')} has no measured error, so the trials take it "
            "as exact. `vbflex fleet calibrate` measures it."
        )
    return found
