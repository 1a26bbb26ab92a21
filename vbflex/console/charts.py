"""Figures for plotly's JavaScript, as plain data. A colour written `@name` is the stylesheet's `--name`."""

import math
from collections.abc import Sequence
from datetime import date, datetime
from itertools import pairwise
from typing import Any

from vbflex.console import words
from vbflex.console.language import _
from vbflex.engine.search import SupplyPoint
from vbflex.markets.terms import Direction
from vbflex.pipeline.book.response import MeteredMinute
from vbflex.store.overview import DayCash, DayTotals
from vbflex.store.tables import Bid, Delivery, Minute
from vbflex.times import MINUTE

Figure = dict[str, Any]

_FEW_POINTS = 30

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


def power_ticks(reach: float) -> dict[str, Any]:
    """Up is above the axis in every chart. Sizes are never negative, so each half is named instead of signed."""
    step = 10.0 ** math.floor(math.log10(reach))
    tick = round(math.floor(reach / step + 1e-9) * step, 9)
    size = words.exact(tick)
    return {
        "range": [-1.12 * reach, 1.12 * reach],
        "tickvals": [-tick, 0, tick],
        "ticktext": [f"{size} {words.way(Direction.DOWN)}", "0", f"{size} {words.way(Direction.UP)}"],
        "zeroline": True,
    }


def supply_chart(curve: Sequence[SupplyPoint], bid: Bid) -> Figure:
    x = [point.power_kw for point in curve]
    marked_kw = bid.volume_mw * 1000 or bid.guaranteed_kw + bid.shortfall_kw
    first, last = min(*x, marked_kw, bid.guaranteed_kw), max(*x, marked_kw)
    room = max(last - first, 100) * 0.08
    shapes = [rule(marked_kw, _("this bid") if bid.volume_mw else _("minimum"), "@attention", "start")]
    shapes.append(rule(bid.guaranteed_kw, _("guaranteed")))
    shapes[0].update(y1=0.88)
    shapes[1].update(y0=0.12)
    data = [
        *_band(x, [point.low for point in curve], [point.high for point in curve], _("Margin of doubt")),
        {
            "name": _("Chance of delivering"),
            "x": x,
            "y": [point.probability for point in curve],
            "mode": "lines+markers",
            "line": {"color": "@accent", "width": 2},
            "hoverinfo": "text",
            "hovertext": [
                f"{words.number(p.power_kw)} kW: {words.percent(p.probability)} "
                f"({words.percent(p.low)} – {words.percent(p.high)})"
                for p in curve
            ],
        },
    ]
    layout = {
        "height": 300,
        "xaxis": axis(
            title={"text": f"kW {words.direction(bid.direction)}", "font": {"size": 12}},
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
        more_kw = (getattr(by_number[n], name) if n in by_number else None for n in numbers)
        return [None if kw is None else -kw for kw in more_kw for _edge in range(2)]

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

    texts = [_minute_text(by_number[n]) if n in by_number else "" for n in numbers for _edge in range(2)]
    values = [0.0, *(-kw for m in minutes for kw in (m.deviation_kw, m.request_kw) if kw is not None)]
    room = 0.3 * max(max(values) - min(values), 1)
    ticks = [n for n in numbers if (origin + n * MINUTE).minute % (15 if numbers[45:] else 5) == 0]
    first, end = ((instant - origin) / MINUTE for instant in (delivery.start, delivery.end))
    data = [
        *_band(x, steps("lower_limit_kw"), steps("upper_limit_kw"), _("Within the limits"), "@band"),
        *(
            [line(_("Simulated"), "simulated_deviation_kw", "@muted", look={"dash": "2px,2px"})]
            if delivery.metered
            else []
        ),
        line(
            _("Metered") if delivery.metered else _("Response"),
            "deviation_kw",
            "@accent",
            hoverinfo="text",
            hovertext=texts,
        ),
        line(_("Request"), "request_kw", "@attention", look={"dash": "4px,4px", "width": 2.4}),
        line(_("Error"), "error_kw", "@accent", yaxis="y2", showlegend=False),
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
        "annotations": [
            caption(_("kW: up is above zero, down below"), 0.94),
            caption(_("Tracking error, kW"), 0.18),
        ],
        "shapes": [
            rule(at, text, "@muted") | {"y0": 0.3, "y1": 0.94}
            for at, text in ((first, _("called")), (end, _("ended")))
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
        share
        | {"name": _("Delivered"), "y": delivered, "mode": "lines+markers", "line": {"color": "@accent"}},
        share
        | {"name": _("Promised"), "y": promised, "mode": "markers"}
        | {"marker": {"symbol": "line-ew", "size": 14, "line": {"color": "@attention", "width": 2}}},
        {
            "type": "bar",
            "name": _("Money"),
            "x": x,
            "y": [round(t.cash_eur, 2) for t in history],
            "yaxis": "y2",
        }
        | {"marker": {"color": "@accent"}, "showlegend": False, "hovertemplate": "%{y:,.2f} €"},
    ]
    money = (
        _("Money, € (synthetic or assumed prices)") if any(t.synthetic for t in history) else _("Money, €")
    )
    layout = {
        "height": 320,
        "hovermode": "x",
        "xaxis": axis(type="category", anchor="y2", tickvals=x[::-7], showgrid=False),
        "yaxis": axis(
            domain=[0.56, 0.92], tickformat=".0%", range=[min(lowest, 0.95) - 0.03, 1.015], nticks=5
        ),
        "yaxis2": axis(domain=[0, 0.4], zeroline=True, tickformat=",", nticks=5),
        "annotations": [caption(_("Share of activations"), 0.92), caption(money, 0.4)],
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
        "xaxis": axis(
            tickvals=[-1, 0, 1], ticktext=[_("cold edge"), _("setpoint"), _("warm edge")], showgrid=True
        ),
        "yaxis": axis(nticks=4, tickformat="~s"),
    }
    return {"data": [bars | {"hovertemplate": "%{y:,}<extra></extra>"}], "layout": layout}


def money_chart(days: Sequence[DayCash], dates: Sequence[date]) -> Figure:
    bars = {
        "type": "bar",
        "x": [one.day.day for one in days],
        "y": [round(one.net_eur, 2) for one in days],
        "customdata": [f"/money?day={one.day}#entries" for one in days],
        "marker": {
            "color": ["@accent" if one.net_eur >= 0 else "@bad" for one in days],
            "pattern": {
                "shape": ["/" if one.provisional else "" for one in days],
                "size": 5,
                "solidity": 0.6,
            },
        },
        "width": 0.8,
        "hovertemplate": "%{y:,.2f} €<extra></extra>",
    }
    layout = {
        "height": 220,
        "showlegend": False,
        "xaxis": axis(
            range=[0.4, len(dates) + 0.6],
            tickvals=[d.day for d in dates[::7]],
            ticktext=[*map(words.short_day, dates[::7])],
            showgrid=False,
        ),
        "yaxis": axis(domain=[0, 0.88], zeroline=True, tickformat=",", nticks=5),
        "annotations": [caption(_("Net, € a day"), 0.88)],
    }
    return {"data": [bars], "layout": layout}


def fleet_chart(sizes: Sequence[tuple[datetime, int, int]]) -> Figure:
    times, devices, available = zip(*sizes, strict=True)
    x, time_axis = _over_time(times)
    line = {
        "x": x,
        "mode": "lines+markers" if len(x) < _FEW_POINTS else "lines",
        "text": [*map(words.moment, times)],
    }
    line["hovertemplate"] = "%{text}: %{y:,}"
    data = [
        line
        | {"name": _("Devices"), "y": devices, "line": {"color": "@muted", "shape": "hv", "dash": "3px,3px"}},
        line | {"name": _("Available"), "y": available, "line": {"color": "@accent", "shape": "hv"}},
    ]
    return {
        "data": data,
        "layout": {"height": 220, "xaxis": time_axis, "yaxis": axis(rangemode="tozero", tickformat=",")},
    }


def device_chart(
    read: Sequence[tuple[datetime, float, float | None]], setpoint_c: float, half_band_c: float
) -> Figure:
    """`read` holds a time, a temperature and whether it was on."""
    times, temperatures_c, is_on = zip(*read, strict=True)
    x, time_axis = _over_time(times)
    edges_c = ([setpoint_c + side * half_band_c] * 2 for side in (-1, 1))
    line: dict[str, Any] = {
        "name": _("Temperature, filled when on"),
        "x": x,
        "y": temperatures_c,
        "mode": "lines+markers",
    }
    line |= {
        "line": {"color": "@accent"},
        "text": [*map(words.moment, times)],
        "hovertemplate": "%{text}: %{y:.1f} °C<extra></extra>",
    }
    line |= {"marker": {"size": 8, "symbol": ["circle" if on else "circle-open" for on in is_on]}}
    data = [*_band(time_axis["range"], next(edges_c), next(edges_c), _("Comfort band"), "@band"), line]
    return {"data": data, "layout": {"height": 260, "xaxis": time_axis, "yaxis": axis(ticksuffix=" °C")}}


def _over_time(times: Sequence[datetime]) -> tuple[list[float], dict[str, Any]]:
    """Minutes from the first, and an axis that names three of them."""
    x = [(at - times[0]) / MINUTE for at in times]
    ticks, room = (
        sorted({x[-1] * share for share in (0.1, 0.5, 0.9)} if x[2:] else {*x}),
        max(x[-1], 1) * 0.04,
    )
    names = [words.moment(times[0] + tick * MINUTE) for tick in ticks]
    return x, axis(range=[-room, x[-1] + room], tickvals=ticks, ticktext=names)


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
    def power(kw: float | None) -> str:
        return (
            "–"
            if kw is None
            else f"{words.number(abs(kw))} kW {words.way(Direction.UP if kw < 0 else Direction.DOWN)}"
        )

    lines = [(_("Response"), power(minute.deviation_kw)), (_("Request"), power(minute.request_kw))]
    lines += [(_("Limits"), f"{power(minute.lower_limit_kw)}, {power(minute.upper_limit_kw)}")]
    return "<br>".join([words.clock(minute.time), *(f"{name}: {text}" for name, text in lines)])
