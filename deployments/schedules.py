"""The schedules, derived from the rule set and the workspace's clock."""

from dataclasses import dataclass, field
from datetime import time

from vbflex.markets.calendar import daily_times
from vbflex.pipeline.workspace.folder import Workspace
from vbflex.times import MADRID, PERIOD_MIN


@dataclass(frozen=True)
class Cron:
    line: str
    timezone: str


@dataclass(frozen=True)
class Plan:
    """One deployment: a flow, by its name, with its parameters and its times."""

    name: str
    flow: str
    crons: tuple[Cron, ...]
    parameters: dict[str, str] = field(default_factory=dict)


def plans(workspace: Workspace) -> list[Plan]:
    clock, markets = workspace.settings.clock, workspace.markets
    daily = list(daily_times(markets))
    gates_min = {
        market: rules.energy_gate_min
        for market, rules in markets.items()
        if rules.energy_gate_min is not None
    }
    gate_minutes = {-before % PERIOD_MIN for before in gates_min.values()}
    submit = [_quarter_hourly(minute - clock.submit_before_min) for minute in sorted(gate_minutes)]
    submit += [
        _daily(at, clock.submit_before_min)
        for at in sorted({at for *_, at in daily})
        if at.minute % PERIOD_MIN not in gate_minutes
    ]
    return [
        *(
            Plan(
                f"day-ahead {market} {product}",
                "day-ahead",
                (_daily(at, clock.daily_before_min),),
                {"market": market, "product": product.value},
            )
            for market, product, at in daily
        ),
        *(
            Plan(
                f"intraday {market}",
                "intraday",
                (_quarter_hourly(-before - clock.intraday_before_min),),
                {"market": market},
            )
            for market, before in gates_min.items()
        ),
        Plan("submit", "submit", tuple(submit)),
        Plan("delivery", "delivery", (_quarter_hourly(0),)),
        # With ESIOS it runs every hour, to ask for the prices that are late.
        Plan(
            "housekeeping",
            "housekeeping",
            (Cron(f"12 {'4-23' if workspace.secrets.esios_token else 4} * * *", MADRID.key),),
        ),
        Plan("catch-up", "catch-up", ()),
    ]


def _quarter_hourly(minute: int) -> Cron:
    """In UTC, because a local cron skips four runs when the clocks go back."""
    return Cron(f"{','.join(map(str, range(minute % PERIOD_MIN, 60, PERIOD_MIN)))} * * * *", "UTC")


def _daily(at: time, before_min: int) -> Cron:
    hour, minute = divmod((60 * at.hour + at.minute - before_min) % 1440, 60)
    return Cron(f"{minute} {hour} * * *", MADRID.key)
