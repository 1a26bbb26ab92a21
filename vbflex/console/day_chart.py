"""The chart of a day: a row for each market, with up above the axis and down below it."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from datetime import date, datetime
from typing import Any

from vbflex.console import words
from vbflex.console.charts import Figure, axis, caption, power_ticks, rule
from vbflex.console.language import _
from vbflex.markets.calendar import delivery_periods
from vbflex.markets.rules import MarketRules
from vbflex.markets.terms import Product, Status
from vbflex.store.overview import ChartRow
from vbflex.times import MADRID, PERIOD

_ROW_PX, _GAP = 132, 0.2
_TICKS = {f"{hour:02}00" for hour in range(0, 24, 3)}
_GUARANTEED = {"color": "@guaranteed", "line": {"width": 0}}
_LEGEND = ("guaranteed", "waiting", "offered", "awarded", "unsold", "minimum")
_LOOK_OF = {
    Status.AWARDED: "awarded",
    Status.APPROVED: "offered",
    Status.SUBMITTED: "offered",
    Status.PROPOSED: "waiting",
}


def look_of(status: Status) -> str:
    return _LOOK_OF.get(status, "unsold")


def looks() -> dict[str, tuple[str, dict[str, Any]]]:
    """Each one's name and marker, from back to front."""

    def hatched(colour: str, shape: str) -> dict[str, Any]:
        pattern = {"shape": shape, "size": 4, "solidity": 0.55, "bgcolor": "@card"}
        return {"color": colour, "pattern": pattern, "line": {"color": colour, "width": 1}}

    return {
        "unsold": (_("Not sold"), {"color": "@card", "line": {"color": "@muted", "width": 1}}),
        "waiting": (_("Awaiting review"), hatched("@attention", "/")),
        "offered": (_("Approved or sent"), hatched("@good", "-")),
        "awarded": (_("Awarded"), {"color": "@accent", "line": {"color": "@accent", "width": 1}}),
    }


def day_chart(rows: Sequence[ChartRow], day: date, now: datetime, rules: Mapping[str, MarketRules]) -> Figure:
    """x counts periods, not hours, so that the days of 92 and 100 periods need nothing special."""
    periods = delivery_periods(day)
    lanes: dict[tuple[str, Product], list[ChartRow]] = defaultdict(list)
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
        reach_mw = max(minimum_mw, *(row.guaranteed_kw / 1000 for row in own))
        layout[f"yaxis{suffix}"] = axis(domain=domain, **power_ticks(reach_mw))
        layout["annotations"].append(caption(f"{words.product(market, product)}, MW", domain[1]))
        traces = [_guarantees(own, periods), *_offers(own, periods), _minimum(minimum_mw, len(periods))]
        data += [trace | {"yaxis": f"y{suffix}"} for trace in traces]
    listed = {trace["name"]: trace for trace in data if trace["x"]}
    for trace in data:
        trace.update(legendgroup=trace["name"], showlegend=listed.get(trace["name"]) is trace)
    if 0 <= (elapsed := (now - periods[0]) / PERIOD) < len(periods):
        layout["shapes"].append(rule(elapsed, _("now")))
    return {"data": data, "layout": layout}


def _offers(rows: Sequence[ChartRow], periods: list[datetime]) -> Iterator[dict[str, Any]]:
    """A bid that was awarded in part is drawn whole, behind that part."""
    groups: dict[str, list[tuple[ChartRow, float, str]]] = defaultdict(list)
    for row in rows:
        look, size_mw = look_of(row.status), row.volume_mw
        text = f"{words.exact(size_mw)} MW, {words.status(row.status).lower()}; {_guarantee(row)}"
        if look == "awarded" and row.awarded_mw is not None and row.awarded_mw < size_mw:
            text = _("{part} of {whole}", part=words.exact(row.awarded_mw), whole=text)
            groups["unsold"].append((row, size_mw, text))
            size_mw = row.awarded_mw
        if size_mw:
            groups[look].append((row, size_mw, text))
    for look, (name, marker) in looks().items():
        if look in groups:
            drawn, sizes_mw, texts = zip(*groups[look], strict=True)
            named = {"name": name, "legendrank": _LEGEND.index(look)}
            yield _columns(drawn, sizes_mw, texts, periods) | named | {"marker": marker, "width": 0.66}


def _guarantee(row: ChartRow) -> str:
    return _("{power} kW guaranteed", power=words.number(row.guaranteed_kw))


def _guarantees(rows: Sequence[ChartRow], periods: list[datetime]) -> dict[str, Any]:
    by_period = {(row.start, row.direction): row for row in rows}
    newest = [row for row in by_period.values() if row.guaranteed_kw]
    sizes_mw = [row.guaranteed_kw / 1000 for row in newest]
    texts = [_guarantee(row) for row in newest]
    return _columns(newest, sizes_mw, texts, periods) | {
        "name": _("Guaranteed"),
        "legendrank": _LEGEND.index("guaranteed"),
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
            f"{words.period(row.start)} {words.direction(row.direction)}<br>{text}"
            for row, text in zip(rows, texts, strict=True)
        ],
    }


def _minimum(minimum_mw: float, periods: int) -> dict[str, Any]:
    return {
        "name": _("{volume} MW minimum", volume=words.exact(minimum_mw)),
        "legendrank": _LEGEND.index("minimum"),
        "mode": "lines",
        "line": {"color": "@muted", "width": 1, "dash": "2px,3px"},
        "x": [0, periods, None, 0, periods],
        "y": [minimum_mw, minimum_mw, None, -minimum_mw, -minimum_mw],
        "hoverinfo": "skip",
    }
