"""Figures for plotly's JavaScript, as plain data. A colour written `@name` is the stylesheet's `--name`."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

from vbflex.console import words
from vbflex.engine.search import SupplyPoint
from vbflex.pipeline.book.response import MeteredMinute
from vbflex.store.overview import DayTotals
from vbflex.store.tables import Bid, Delivery, Minute
from vbflex.times import MINUTE

Figure = dict[str, Any]

BAND_EDGES = [step / 5 for step in range(-8, 9)]  # in half bands from the setpoint


def axis(**settings: Any) -> dict[str, Any]:
    """Fixed, so that a finger on a chart scrolls the page."""
    usual = {"gridcolor": "@grid", "zerolinecolor": "@faint", "zeroline": False}
    return usual | {"fixedrange": True, "automargin": True, "ticklabelstandoff": 4} | settings


def caption(text: str, top: float) -> dict[str, Any]:
    """The title of the panel whose upper edge is at `top`."""
    place = {"xref": "paper", "yref": "paper", "x": 0, "y": top, "xanchor": "left", "yanchor": "bottom"}
    return place | {"text": text, "showarrow": False, "font": {"color": "@ink", "weight": 600}}


def rule(x: float, text: str, colour: str = "@ink", place: str = "end") -> dict[str, Any]:
    """A labelled vertical line."""
    label = {"text": f" {text} ", "textposition": place, "textangle": 0, "xanchor": "left"}
    label |= {"yanchor": "top" if place == "end" else "bottom"}
    return {"type": "line", "x0": x, "x1": x, "yref": "paper", "y0": 0, "y1": 1} | {
        "line": {"color": colour, "width": 1, "dash": "4px,3px"},
        "label": label | {"font": {"color": colour}},
    }


def supply_chart(curve: Sequence[SupplyPoint], bid: Bid) -> Figure:
    x = [point.power_kw for point in curve]
    marked_kw = bid.volume_mw * 1000 or bid.guaranteed_kw + bid.shortfall_kw
    first, last = min(*x, marked_kw, bid.guaranteed_kw), max(*x, marked_kw)
    room = max(last - first, 100) * 0.08
    shapes = [rule(marked_kw, "this bid" if bid.volume_mw else "minimum", "@attention", "start")]
    shapes.append(rule(bid.guaranteed_kw, "guaranteed"))
    shapes[0].update(y1=0.88)
    shapes[1].update(y0=0.12)
    data = [
        *_band(x, [point.low for point in curve], [point.high for point in curve], "Confidence bounds"),
        {
            "name": "Φ(x)",
            "x": x,
            "y": [point.probability for point in curve],
            "mode": "lines+markers",
            "line": {"color": "@accent", "width": 2},
            "hoverinfo": "text",
            "hovertext": [
                f"{p.power_kw:,.0f} kW: {p.probability:.1%} ({p.low:.1%} to {p.high:.1%})" for p in curve
            ],
        },
    ]
    layout = {
        "height": 300,
        "xaxis": axis(
            title={"text": f"x, in kW {bid.direction.label}", "font": {"size": 12}},
            range=[first - room, last + 2 * room],
            tickformat=",",
        ),
        "yaxis": axis(tickformat=".0%", range=[-0.02, 1.14], dtick=0.25),
        "shapes": shapes,
    }
    return {"data": data, "layout": layout}


def tracking_chart(minutes: Sequence[Minute | MeteredMinute], delivery: Delivery) -> Figure:
    """Each minute is a step. The limits are usually far wider than the request, so they do not set the scale."""
    origin = minutes[0].time
    by_number = {(minute.time - origin) // MINUTE: minute for minute in minutes}
    numbers = range(max(by_number) + 1)
    x = [number + edge for number in numbers for edge in (0, 0.999)]

    def steps(name: str) -> list[float | None]:
        return [getattr(by_number[n], name) if n in by_number else None for n in numbers for _ in range(2)]

    def line(name: str, field: str, colour: str, **more: Any) -> dict[str, Any]:
        look = {"color": colour, "width": 1.6} | more.pop("look", {})
        return {
            "name": name,
            "x": x,
            "y": steps(field),
            "mode": "lines",
            "line": look,
            "hoverinfo": "skip",
        } | more

    texts = [_minute_text(by_number[n]) if n in by_number else "" for n in numbers for _ in range(2)]
    values = [0.0, *(kw for m in minutes for kw in (m.deviation_kw, m.request_kw) if kw is not None)]
    room = 0.3 * max(max(values) - min(values), 1)
    ticks = [n for n in numbers if (origin + n * MINUTE).minute % (15 if numbers[45:] else 5) == 0]
    first, end = ((instant - origin) / MINUTE for instant in (delivery.start, delivery.end))
    data = [
        *_band(x, steps("lower_limit_kw"), steps("upper_limit_kw"), "Within the limits", "@band"),
        *(
            [line("Simulated", "simulated_deviation_kw", "@muted", look={"dash": "2px,2px"})]
            if delivery.metered
            else []
        ),
        line(
            "Metered" if delivery.metered else "Response",
            "deviation_kw",
            "@accent",
            hoverinfo="text",
            hovertext=texts,
        ),
        line("Request", "request_kw", "@attention", look={"dash": "4px,4px", "width": 2.4}),
        line("Error", "error_kw", "@accent", yaxis="y2", showlegend=False),
    ]
    layout = {
        "height": 400,
        "hovermode": "x",
        "xaxis": axis(
            anchor="y2", tickvals=ticks, ticktext=[words.clock(origin + n * MINUTE) for n in ticks]
        ),
        "yaxis": axis(
            domain=[0.3, 0.94], range=[min(values) - room, max(values) + room], tickformat=",", zeroline=True
        ),
        "yaxis2": axis(domain=[0, 0.18], zeroline=True, nticks=4),
        "annotations": [caption("Consumption minus baseline, kW", 0.94), caption("Tracking error, kW", 0.18)],
        "shapes": [
            rule(at, text, "@muted") | {"y0": 0.3, "y1": 0.94}
            for at, text in ((first, "called"), (end, "ended"))
        ],
    }
    return {"data": data, "layout": layout}


def history_chart(history: Sequence[DayTotals]) -> Figure:
    x = [words.short_day(totals.day) for totals in history]
    delivered = [t.delivered / t.activations if t.activations else None for t in history]
    promised = [t.promised / t.activations if t.activations else None for t in history]
    lowest = min((share for share in (*delivered, *promised) if share is not None), default=1.0)
    share = {"x": x, "hovertemplate": "%{y:.1%}"}
    data = [
        share | {"name": "Delivered", "y": delivered, "mode": "lines+markers", "line": {"color": "@accent"}},
        share
        | {"name": "Promised", "y": promised, "mode": "markers"}
        | {"marker": {"symbol": "line-ew", "size": 14, "line": {"color": "@attention", "width": 2}}},
        {"type": "bar", "name": "Money", "x": x, "y": [round(t.cash_eur, 2) for t in history], "yaxis": "y2"}
        | {"marker": {"color": "@accent"}, "showlegend": False, "hovertemplate": "%{y:,.2f} €"},
    ]
    made_up = " (synthetic or assumed prices)" if any(totals.synthetic for totals in history) else ""
    layout = {
        "height": 320,
        "hovermode": "x",
        "xaxis": axis(type="category", anchor="y2", tickvals=x[::-7], showgrid=False),
        "yaxis": axis(
            domain=[0.56, 0.92], tickformat=".0%", range=[min(lowest, 0.95) - 0.03, 1.015], nticks=5
        ),
        "yaxis2": axis(domain=[0, 0.4], zeroline=True, tickformat=",", nticks=5),
        "annotations": [caption("Share of activations", 0.92), caption(f"Money, €{made_up}", 0.4)],
    }
    return {"data": data, "layout": layout}


def band_chart(histogram: Sequence[int]) -> Figure:
    middles = [(low + high) / 2 for low, high in pairwise(BAND_EDGES)]
    marker = {
        "color": ["@accent" if abs(middle) < 1 else "@attention" for middle in middles],
        "pattern": {
            "shape": ["" if abs(middle) < 1 else "/" for middle in middles],
            "size": 5,
            "solidity": 0.6,
        },
    }
    bars = {"type": "bar", "x": middles, "y": histogram, "marker": marker}
    layout = {
        "height": 190,
        "showlegend": False,
        "bargap": 0.12,
        "xaxis": axis(tickvals=[-1, 0, 1], ticktext=["cold edge", "setpoint", "warm edge"], showgrid=True),
        "yaxis": axis(nticks=4, tickformat="~s"),
    }
    return {"data": [bars | {"hovertemplate": "%{y:,} devices<extra></extra>"}], "layout": layout}


def _band(
    x: Sequence[float],
    low: Sequence[float | None],
    high: Sequence[float | None],
    name: str,
    colour: str = "@accent-soft",
) -> list[dict[str, Any]]:
    edge = {"x": x, "mode": "lines", "line": {"color": "@muted", "width": 0.7}, "hoverinfo": "skip"}
    return [
        edge | {"y": low, "showlegend": False},
        edge | {"y": high, "name": name, "fill": "tonexty", "fillcolor": colour},
    ]


def _minute_text(minute: Minute | MeteredMinute) -> str:
    request = "none" if minute.request_kw is None else f"{words.number(minute.request_kw)} kW"
    response = "not read" if minute.deviation_kw is None else f"{words.number(minute.deviation_kw)} kW"
    text = f"{words.clock(minute.time)}<br>response {response}<br>request {request}"
    if minute.lower_limit_kw is None or minute.upper_limit_kw is None:
        return text
    return (
        f"{text}<br>limits {words.number(minute.lower_limit_kw)} to {words.number(minute.upper_limit_kw)} kW"
    )
