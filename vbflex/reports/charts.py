"""Static charts. Series differ in line style or marker as well as in colour."""

import io
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any

import matplotlib as mpl
import matplotlib.dates
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from vbflex.flexibility.prediction import Curve
from vbflex.markets.terms import Direction, Status
from vbflex.pipeline.book.response import MeteredMinute
from vbflex.store.tables import Bid, Minute
from vbflex.times import MADRID, PERIOD

INK, MUTED, BAND = "#1f2933", "#7b8794", "#e4e9ee"
COLOURS = {Direction.UP: "#c2570c", Direction.DOWN: "#1d6fa5"}
DEVIATION = "Consumption minus baseline, kW"

_MARKERS = {"afrr": "o", "mfrr": "s", "rr": "^"}


def panels(rows: int = 1, columns: int = 1, height: float = 3.4, **layout: Any) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(9.5, height), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **layout).ravel())
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(axis="y", color=BAND)
        panel.set_axisbelow(True)
        panel.tick_params(labelsize=9)
    return figure, axes


def legend_above(panel: Axes) -> None:
    panel.legend(
        loc="lower left", bbox_to_anchor=(0, 1), ncols=5, frameon=False, fontsize=9, borderaxespad=0.2
    )


def supply_chart(curves: Mapping[Direction, Curve]) -> Figure:
    """Φ(x) with its bounds, on the signed deviation as in the paper."""
    figure, axes = panels(1, len(curves), sharey=True)
    for panel, (direction, curve) in zip(axes, curves.items(), strict=True):
        power_kw, probability, low, high = np.array(curve.points).T
        panel.fill_between(
            direction.sign * power_kw,
            low,
            high,
            color=COLOURS[direction],
            alpha=0.2,
            linewidth=0,
            label="bounds",
        )
        panel.plot(direction.sign * power_kw, probability, color=COLOURS[direction], label="Φ(x)")
        panel.axvline(
            direction.sign * curve.guaranteed_kw, color=INK, linestyle="--", linewidth=1, label="guaranteed"
        )
        panel.set_title(direction.label, fontsize=10)
        panel.set_xlabel(DEVIATION)
    axes[0].set_ylabel("Probability of supply")
    axes[0].legend(frameon=False, fontsize=9)
    return figure


def plot_response(
    panel: Axes, x: Any, request_kw: Any, deviation_kw: Any, lower_kw: Any, upper_kw: Any
) -> None:
    panel.fill_between(x, lower_kw, upper_kw, step="post", color=BAND, label="limits m− to m+")
    panel.step(x, deviation_kw, where="post", color=COLOURS[Direction.DOWN], linewidth=1.4, label="response")
    panel.step(
        x,
        request_kw,
        where="post",
        color=COLOURS[Direction.UP],
        linestyle=(0, (2, 2)),
        linewidth=2.4,
        label="request",
    )
    panel.axhline(0, color=MUTED, linewidth=0.6)
    panel.invert_yaxis()  # up is above, as in every chart
    panel.set_ylabel(f"{DEVIATION}\n(up is above zero)")
    legend_above(panel)


def plot_error(panel: Axes, x: Any, error_kw: Any) -> None:
    panel.plot(x, np.abs(error_kw), color=INK, marker=".", markersize=4, linewidth=0.8)
    panel.set_ylim(bottom=0)
    panel.set_ylabel("|Error|, kW")


def tracking_chart(minutes: Sequence[Minute | MeteredMinute]) -> Figure:
    """Request, response, limits and error, minute by minute."""
    figure, (power, error) = panels(2, height=4.8, sharex=True, height_ratios=(3.2, 1))
    times = [minute.time for minute in minutes]

    def series(name: str) -> np.ndarray:
        return np.array([getattr(minute, name) for minute in minutes], dtype=float)

    plot_response(
        power, times, *map(series, ("request_kw", "deviation_kw", "lower_limit_kw", "upper_limit_kw"))
    )
    plot_error(error, times, series("error_kw"))
    local_time_axis(error)
    return figure


def bids_chart(bids: Sequence[Bid], minimum_mw: float) -> Figure:
    """Guaranteed power as markers, and the volumes offered as bars, solid where they were awarded."""
    figure, axes = panels(2, height=4.8, sharex=True)
    for panel, direction in zip(axes, Direction, strict=True):
        mine, colour = [bid for bid in bids if bid.direction is direction], COLOURS[direction]
        stacked: dict[datetime, float] = {}
        for bid in sorted(
            (bid for bid in mine if bid.volume_mw), key=lambda bid: bid.status is not Status.AWARDED
        ):
            fill, below = colour if bid.status is Status.AWARDED else "white", stacked.get(bid.start, 0.0)
            panel.bar(
                _days(bid.start),
                bid.volume_mw,
                0.85 / 96,
                below,
                align="edge",
                color=fill,
                edgecolor=colour,
                alpha=0.7,
            )
            stacked[bid.start] = below + bid.volume_mw
        for market in sorted({bid.market for bid in mine}):
            points = [
                (_days(bid.start + PERIOD * 0.425), bid.guaranteed_kw / 1000)
                for bid in mine
                if bid.market == market
            ]
            panel.plot(
                *zip(*points, strict=True),
                _MARKERS[market],
                color=INK,
                markersize=3,
                fillstyle="none",
                label=f"{market} guaranteed",
            )
        panel.axhline(
            minimum_mw, color=MUTED, linestyle="--", linewidth=1, label=f"{minimum_mw:g} MW minimum"
        )
        panel.set_ylim(bottom=0)
        panel.set_ylabel(f"{direction.label}, MW", fontsize=9)
    legend_above(axes[0])
    local_time_axis(axes[1])
    return figure


def as_png(figure: Figure) -> bytes:
    return _rendered(figure, "png", {"Software": None})


def as_svg(figure: Figure) -> bytes:
    with mpl.rc_context({"svg.fonttype": "none", "svg.hashsalt": "vbflex"}):
        return _rendered(figure, "svg", {"Date": None, "Creator": None})


def _rendered(figure: Figure, form: str, metadata: dict[str, None]) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=form, dpi=110, metadata=metadata)
    return buffer.getvalue()


def _days(instant: datetime) -> float:
    """Matplotlib's time axis counts days from 1970."""
    return instant.timestamp() / 86400


def local_time_axis(panel: Axes, pattern: str = "%H:%M") -> None:
    dates: Any = matplotlib.dates
    panel.xaxis.set_major_locator(dates.AutoDateLocator(tz=MADRID))
    panel.xaxis.set_major_formatter(dates.DateFormatter(pattern, tz=MADRID))
    panel.set_xlabel("Time in Madrid")
