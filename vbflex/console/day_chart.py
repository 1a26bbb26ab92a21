"""The chart of a day: a row for each market, with up above the axis and down below it."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from datetime import date, datetime
from typing import Any

from vbflex.console import words
from vbflex.console.charts import Figure, axis, caption, rule
from vbflex.markets.calendar import delivery_periods
from vbflex.markets.rules import MarketRules
from vbflex.markets.terms import Status
from vbflex.store.overview import ChartRow
from vbflex.times import MADRID, PERIOD

_ROW_PX, _GAP = 132, 0.2
_TICKS = {f"{hour:02}00" for hour in range(0, 24, 3)}
_GUARANTEED = {"color": "@guaranteed", "line": {"width": 0}}
_LOOKS: dict[str, dict[str, Any]] = {  # from back to front
    "Not sold": {"color": "@card", "line": {"color": "@muted", "width": 1}},
    "Awaiting review": {
        "color": "@attention",
        "pattern": {"shape": "/", "size": 4, "solidity": 0.55, "bgcolor": "@card"},
        "line": {"color": "@attention", "width": 1},
    },
    "Approved or sent": {
        "color": "@good",
        "pattern": {"shape": "-", "size": 4, "solidity": 0.55, "bgcolor": "@card"},
        "line": {"color": "@good", "width": 1},
    },
    "Awarded": {"color": "@accent", "line": {"color": "@accent", "width": 1}},
}
_LEGEND = ("Guaranteed", "Awaiting review", "Approved or sent", "Awarded", "Not sold")
_LOOK_OF = {
    Status.AWARDED: "Awarded",
    Status.APPROVED: "Approved or sent",
    Status.SUBMITTED: "Approved or sent",
    Status.PROPOSED: "Awaiting review",
}


def day_chart(rows: Sequence[ChartRow], day: date, now: datetime, rules: Mapping[str, MarketRules]) -> Figure:
    """x counts periods, not hours, so that the days of 92 and 100 periods need nothing special."""
    periods = delivery_periods(day)
    lanes: dict[tuple[str, str], list[ChartRow]] = defaultdict(list)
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
        traces = [_guarantees(own, periods), *_offers(own, periods), _minimum(minimum_mw, len(periods))]
        data += [trace | {"yaxis": f"y{suffix}"} for trace in traces]
    listed = {trace["name"]: trace for trace in data if trace["x"]}
    for trace in data:
        name = trace["name"]
        rank = _LEGEND.index(name) if name in _LEGEND else len(_LEGEND)
        trace.update(legendgroup=name, legendrank=rank, showlegend=listed.get(name) is trace)
    if 0 <= (elapsed := (now - periods[0]) / PERIOD) < len(periods):
        layout["shapes"].append(rule(elapsed, "now"))
    return {"data": data, "layout": layout}


def _power_axis(rows: Sequence[ChartRow], minimum_mw: float, domain: list[float]) -> dict[str, Any]:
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


def _offers(rows: Sequence[ChartRow], periods: list[datetime]) -> Iterator[dict[str, Any]]:
    """A bid that was awarded in part is drawn whole, behind that part."""
    groups: dict[str, list[tuple[ChartRow, float, str]]] = defaultdict(list)
    for row in rows:
        look, size_mw = _LOOK_OF.get(row.status, "Not sold"), row.volume_mw
        text = f"{size_mw:g} MW, {words.status(row.status).lower()}; {row.guaranteed_kw:,.0f} kW guaranteed"
        if look == "Awarded" and row.awarded_mw is not None and row.awarded_mw < size_mw:
            text = f"{row.awarded_mw:g} of {text}"
            groups["Not sold"].append((row, size_mw, text))
            size_mw = row.awarded_mw
        if size_mw:
            groups[look].append((row, size_mw, text))
    for name, marker in _LOOKS.items():
        if name in groups:
            drawn, sizes_mw, texts = zip(*groups[name], strict=True)
            yield _columns(drawn, sizes_mw, texts, periods) | {"name": name, "marker": marker, "width": 0.66}


def _guarantees(rows: Sequence[ChartRow], periods: list[datetime]) -> dict[str, Any]:
    by_period = {(row.start, row.direction): row for row in rows}
    newest = [row for row in by_period.values() if row.guaranteed_kw]
    sizes_mw = [row.guaranteed_kw / 1000 for row in newest]
    texts = [f"{row.guaranteed_kw:,.0f} kW guaranteed" for row in newest]
    return _columns(newest, sizes_mw, texts, periods) | {
        "name": "Guaranteed",
        "marker": _GUARANTEED,
        "width": 1,
    }


def _columns(
    rows: Sequence[ChartRow], sizes_mw: Sequence[float], texts: Sequence[str], periods: list[datetime]
) -> dict[str, Any]:
    """A click on a column opens its bid."""
    return {
        "type": "bar",
        "x": [(row.start - periods[0]) / PERIOD + 0.5 for row in rows],
        "y": [-row.direction.sign * size_mw for row, size_mw in zip(rows, sizes_mw, strict=True)],
        "customdata": [f"/bids/{row.id}" for row in rows],
        "hoverinfo": "text",
        "hovertext": [
            f"{words.period(row.start)} {row.direction.label}<br>{text}"
            for row, text in zip(rows, texts, strict=True)
        ],
    }


def _minimum(minimum_mw: float, periods: int) -> dict[str, Any]:
    return {
        "name": f"{minimum_mw:g} MW minimum",
        "mode": "lines",
        "line": {"color": "@muted", "width": 1, "dash": "2px,3px"},
        "x": [0, periods, None, 0, periods],
        "y": [minimum_mw, minimum_mw, None, -minimum_mw, -minimum_mw],
        "hoverinfo": "skip",
    }
