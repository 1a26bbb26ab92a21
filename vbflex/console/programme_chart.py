"""The charts of the Programme page. x counts minutes, so that the hour that comes twice needs nothing special."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any

from vbflex.console import words
from vbflex.console.charts import Figure, axis, caption, power_ticks, rule
from vbflex.console.day_chart import look_of, looks
from vbflex.console.language import _
from vbflex.flexibility.prediction import PeriodPower
from vbflex.store.overview import ChartRow
from vbflex.store.tables import Nomination
from vbflex.times import MINUTE, PERIOD, PERIOD_MIN, floor_time

_TOP = 0.93  # the caption stands above it


def programme_chart(
    first: datetime,
    end: datetime,
    now: datetime,
    periods: Mapping[datetime, Nomination],
    bids: Sequence[ChartRow],
    metered_kw: Mapping[datetime, float],
    simulated_kw: Mapping[datetime, float],
) -> Figure:
    starts = [first + k * PERIOD for k in range((end - first) // PERIOD)]
    minutes = [first + k * MINUTE for k in range(len(starts) * PERIOD_MIN)]
    consumed_kw, name = (
        (metered_kw, _("Consumption, metered")) if metered_kw else (simulated_kw, _("Consumption, simulated"))
    )
    shed_mw = {
        at: (row.programme_kw - kw) / 1000
        for at, kw in consumed_kw.items()
        if (row := periods.get(floor_time(at, PERIOD)))
    }
    bars = _bars(bids, first)
    data = [
        _steps(
            _("Forecast"),
            starts,
            {at: row.forecast_kw for at, row in periods.items()},
            "@muted",
            dash="3px,3px",
        ),
        _steps(
            _("Programme"),
            starts,
            {at: row.programme_kw for at, row in periods.items()},
            "@attention",
            width=2.2,
        ),
        _steps(name, minutes, consumed_kw, "@ink", width=1),
        *bars,
        _steps(_("Response"), minutes, shed_mw, "@ink", decimals=2, width=1)
        | {"yaxis": "y2", "showlegend": False},
    ]
    reach_mw = max(
        [
            0.1,
            *map(abs, shed_mw.values()),
            *(abs(a + b) for bar in bars for a, b in zip(bar["base"], bar["y"], strict=True)),
        ]
    )
    data = [trace for trace in data if any(y is not None for y in trace["y"])]
    upper, lower = any("yaxis" not in trace for trace in data), any("yaxis" in trace for trace in data)
    floor, ceiling = (0.46, 0.36) if upper and lower else (0, _TOP)
    shapes = [rule((now - first) / MINUTE, _("now")) | {"y1": _TOP}] if first <= now < end else []
    if fixed := [start for start, row in periods.items() if row.gate <= now < start + PERIOD]:
        at = (max(fixed) + PERIOD - first) / MINUTE
        shapes.append(rule(at, _("fixed until here"), "@muted", "start") | {"y0": floor, "y1": _TOP})
    captions = [caption(_("The fleet's consumption, kW"), _TOP)] * upper
    layout = {
        "height": 520 if upper and lower else 340,
        "barmode": "overlay",
        "hovermode": "x",
        "yaxis": axis(domain=[floor, _TOP], tickformat=",", rangemode="tozero", visible=upper),
        "yaxis2": axis(domain=[0, ceiling], **power_ticks(reach_mw)),
        "annotations": captions + [caption(_("Bids, and the response, MW"), ceiling)] * lower,
        "shapes": shapes,
    }
    return _zoomable(data, layout, starts, "y2" if lower else "y")


def flexibility_chart(powers: Sequence[PeriodPower]) -> Figure:
    def side(name: str, sizes_kw: list[float], sign: int, colour: str) -> dict[str, Any]:
        texts = [
            f"{words.period(p.start)}<br>{name}: {words.number(kw)} kW"
            for p, kw in zip(powers, sizes_kw, strict=True)
        ]
        place = {"x0": PERIOD_MIN / 2, "dx": PERIOD_MIN, "y": [sign * kw / 1000 for kw in sizes_kw]}
        return {
            "type": "bar",
            "name": name,
            "marker": {"color": colour},
            "hoverinfo": "text",
            "hovertext": texts,
        } | place

    up_kw, down_kw = [power.up_kw for power in powers], [power.down_kw for power in powers]
    data = [
        side(_("up (consume less)"), up_kw, 1, "@accent"),
        side(_("down (consume more)"), down_kw, -1, "@faint"),
    ]
    layout = {
        "height": 320,
        "barmode": "overlay",
        "yaxis": axis(domain=[0, 0.92], **power_ticks(max(*up_kw, *down_kw, 10) / 1000)),
        "annotations": [caption(_("Each quarter-hour alone, MW"), 0.92)],
    }
    return _zoomable(data, layout, [power.start for power in powers], "y")


def _zoomable(
    data: list[dict[str, Any]], layout: dict[str, Any], starts: Sequence[datetime], lowest: str
) -> Figure:
    """`quarters` names each quarter-hour, and the script picks the ticks that fit the zoom."""
    span = [0, len(starts) * PERIOD_MIN]
    layout["xaxis"] = axis(anchor=lowest, fixedrange=False, range=span, minallowed=0, maxallowed=span[1])
    quarters = [words.clock(start) for start in (*starts, starts[-1] + PERIOD)]
    return {"data": data, "layout": layout | {"dragmode": "zoom"}, "quarters": quarters}


def _steps(
    name: str,
    times: Sequence[datetime],
    values: Mapping[datetime, float],
    colour: str,
    decimals: int = 0,
    **look: Any,
) -> dict[str, Any]:
    """Each value lasts until the next time. One that is missing leaves a gap."""
    step_min = (times[1] - times[0]) // MINUTE
    known = [
        (k * step_min, round(values[at], decimals) if at in values else None) for k, at in enumerate(times)
    ]
    edges = (0, step_min - 0.01) if step_min > 1 else (0.5,)
    return {
        "name": name,
        "x": [minute + edge for minute, _value in known for edge in edges],
        "y": [value for _minute, value in known for _edge in edges],
        "mode": "lines",
        "line": {"color": colour} | look,
        "hovertemplate": f"%{{y:,.{decimals}f}}",
    }


def _bars(bids: Sequence[ChartRow], first: datetime) -> list[dict[str, Any]]:
    """What is on offer or sold, market upon market. An energy bid that backs capacity stands in for it."""
    live = {
        (b.start, b.direction, b.market): b
        for b in sorted(bids, key=lambda b: b.product)
        if look_of(b.status) != "unsold"
    }
    traces, stacked = dict[str, dict[str, Any]](), defaultdict[tuple[datetime, str], float](float)
    for bid in sorted(live.values(), key=lambda bid: look_of(bid.status) != "awarded"):
        name, marker = looks()[look_of(bid.status)]
        trace = traces.setdefault(name, {"x": [], "y": [], "base": [], "customdata": [], "hovertext": []})
        trace.update(
            type="bar",
            name=name,
            marker=marker,
            opacity=0.6,
            width=0.8 * PERIOD_MIN,
            yaxis="y2",
            hoverinfo="text",
        )
        size_mw, place = bid.awarded_mw or bid.volume_mw, (bid.start, bid.direction)
        trace["x"].append((bid.start - first) / MINUTE + PERIOD_MIN / 2)
        trace["y"].append(-bid.direction.sign * size_mw)
        trace["base"].append(-bid.direction.sign * stacked[place])
        trace["customdata"].append(f"/bids/{bid.id}")
        trace["hovertext"].append(
            f"{words.period(bid.start)} {words.market(bid.market)} {words.way(bid.direction)}, "
            f"{words.exact(size_mw)} MW"
        )
        stacked[place] += size_mw
    return list(traces.values())
