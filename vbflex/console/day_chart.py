"""The chart of a day: a row for each market, with up above the axis and down below it."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from datetime import date, datetime
from typing import Any

from sqlalchemy import Row

from vbflex.console import words
from vbflex.console.charts import Figure, axis, caption, rule
from vbflex.markets.calendar import delivery_periods
from vbflex.markets.rules import MarketRules
from vbflex.markets.terms import Direction, Status
from vbflex.times import MADRID, PERIOD

_ROW_PX, _GAP = 132, 0.2
_TICKS = {f"{hour:02}00" for hour in range(0, 24, 3)}
_LOOKS: dict[str, dict[str, Any]] = {
    "Awarded": {"color": "@accent"},
    "Approved or sent": {"color": "@accent-soft", "line": {"color": "@accent", "width": 1}},
    "Awaiting review": {
        "color": "@attention",
        "pattern": {"shape": "/", "size": 4, "solidity": 0.55},
        "line": {"color": "@attention", "width": 1},
    },
    "Not sold": {"color": "@faint"},
}
_LOOK_OF = {
    Status.AWARDED: "Awarded",
    Status.APPROVED: "Approved or sent",
    Status.SUBMITTED: "Approved or sent",
    Status.PROPOSED: "Awaiting review",
}


def day_chart(rows: Sequence[Row[Any]], day: date, now: datetime, rules: Mapping[str, MarketRules]) -> Figure:
    """x counts periods, not hours, so that the days of 92 and 100 periods need nothing special."""
    periods = delivery_periods(day)
    lanes: dict[tuple[str, str], list[Row[Any]]] = defaultdict(list)
    for row in rows:
        lanes[row.market, row.product].append(row)
    hours = [k for k, start in enumerate(periods) if f"{start.astimezone(MADRID):%H%M}" in _TICKS]
    ticks = {"tickvals": hours, "ticktext": [words.clock(periods[k]) for k in hours]}
    layout: dict[str, Any] = {
        "height": 64 + _ROW_PX * max(len(lanes), 2),
        "barmode": "overlay",
        "xaxis": axis(range=[0, len(periods)], anchor="free", position=0, **ticks),
        "shapes": [],
        "annotations": [],
    }
    data = []
    for number, ((market, product), own) in enumerate(sorted(lanes.items())):
        suffix, top = str(number + 1) if number else "", 1 - number / len(lanes)
        minimum_mw = rules[market].minimum_mw if market in rules else 1.0
        domain = [max(0.0, top - 1 / len(lanes)), top - _GAP / len(lanes)]
        layout[f"yaxis{suffix}"] = _power_axis(own, minimum_mw, domain)
        layout["annotations"].append(caption(f"{words.market(market)} {product}, MW", domain[1]))
        traces = [*_bars(own, periods), *_guarantees(own, periods), _minimum(minimum_mw, len(periods))]
        data += [trace | {"yaxis": f"y{suffix}"} for trace in traces]
    for trace in data:
        first = next(other for other in data if other["name"] == trace["name"])
        trace.update(legendgroup=trace["name"], showlegend=trace is first)
    if 0 <= (elapsed := (now - periods[0]) / PERIOD) < len(periods):
        layout["shapes"].append(rule(elapsed, "now"))
    return {"data": data, "layout": layout}


def _power_axis(rows: Sequence[Row[Any]], minimum_mw: float, domain: list[float]) -> dict[str, Any]:
    """Sizes are never negative, so both halves are labelled with their direction instead of a sign."""
    reach = max(minimum_mw, *(row.guaranteed_kw / 1000 for row in rows))
    tick = max(minimum_mw, float(f"{int(reach):.2g}"))
    return axis(
        domain=domain,
        range=[-1.12 * reach, 1.12 * reach],
        tickvals=[-tick, 0, tick],
        ticktext=[f"{tick:g} down", "0", f"{tick:g} up"],
        zeroline=True,
    )


def _bars(rows: Sequence[Row[Any]], periods: list[datetime]) -> list[dict[str, Any]]:
    """The part of a bid that was not awarded is drawn behind the part that was."""
    groups: dict[str, list[tuple[Row[Any], float]]] = {name: [] for name in reversed(_LOOKS)}
    for row in rows:
        look = _LOOK_OF.get(row.status, "Not sold")
        size_mw = row.awarded_mw if look == "Awarded" and row.awarded_mw is not None else row.volume_mw
        if size_mw < row.volume_mw:
            groups["Not sold"].append((row, row.volume_mw))
        if size_mw:
            groups[look].append((row, size_mw))
    return [
        {
            "type": "bar",
            "name": name,
            "legendrank": list(_LOOKS).index(name),
            "marker": _LOOKS[name],
            "width": 0.8,
            "x": [(row.start - periods[0]) / PERIOD + 0.5 for row, _ in bars],
            "y": [-row.direction.sign * size_mw for row, size_mw in bars],
            "customdata": [f"/bids/{row.id}" for row, _ in bars],
            "hoverinfo": "text",
            "hovertext": [
                f"{words.period(row.start)} {row.direction.label}<br>{size_mw:g} of {row.volume_mw:g} MW, "
                f"{(name if row.status is Status.AWARDED else words.status(row.status)).lower()}"
                for row, size_mw in bars
            ],
        }
        for name, bars in groups.items()
        if bars
    ]


def _guarantees(rows: Sequence[Row[Any]], periods: list[datetime]) -> list[dict[str, Any]]:
    """Each period has a point at both ends, so that one without neighbours still shows as a step."""
    traces = []
    for direction in Direction:
        newest = {row.start: row for row in rows if row.direction is direction}
        found = [newest.get(start) for start in periods]
        texts = [
            row and f"{words.period(row.start)} {direction.label}<br>{row.guaranteed_kw:,.0f} kW guaranteed"
            for row in found
        ]
        traces.append(
            {
                "name": "Guaranteed",
                "mode": "lines",
                "line": {"color": "@ink", "width": 1.2},
                "x": [k + edge for k in range(len(periods)) for edge in (0.01, 0.99)],
                "y": _doubled([row and -direction.sign * row.guaranteed_kw / 1000 for row in found]),
                "customdata": _doubled([row and f"/bids/{row.id}" for row in found]),
                "hoverinfo": "text",
                "hovertext": _doubled(texts),
            }
        )
    return traces


def _minimum(minimum_mw: float, periods: int) -> dict[str, Any]:
    return {
        "name": f"{minimum_mw:g} MW minimum",
        "mode": "lines",
        "line": {"color": "@muted", "width": 1, "dash": "2px,3px"},
        "x": [0, periods, None, 0, periods],
        "y": [minimum_mw, minimum_mw, None, -minimum_mw, -minimum_mw],
        "hoverinfo": "skip",
    }


def _doubled(values: Sequence[object]) -> list[object]:
    return [value for value in values for _ in range(2)]
