"""A backtest as a table, a CSV file and a page."""

import csv
import io
from collections.abc import Sequence
from dataclasses import astuple, fields

from matplotlib.figure import Figure

from vbflex.markets.terms import Direction
from vbflex.reports.charts import BAND, COLOURS, INK, MUTED, legend_above, panels
from vbflex.reports.page import Section, render_page
from vbflex.reports.table import Table
from vbflex.studies.backtest.days import BLIND, FIELD, PAPER
from vbflex.studies.backtest.summary import ALL_YEAR, Row

_BARS = {FIELD: (COLOURS[Direction.DOWN], ""), BLIND: (BAND, ""), PAPER: ("white", "////")}


def backtest_table(rows: Sequence[Row], synthetic_prices: bool) -> Table:
    headers = (
        "horizon",
        "method",
        "direction",
        "season",
        "bids",
        "delivered",
        "95% interval",
        "power vs perfect",
        "excursion °C (unmanaged)",
        "switches vs unmanaged",
        "€, synthetic" if synthetic_prices else "€",
    )
    return Table(
        headers,
        [
            (
                row.horizon,
                row.method,
                row.direction.label,
                row.season,
                row.bids,
                f"{row.delivered_share:.1%}" if row.bids else "no bids",
                f"{row.delivered_low:.1%} to {row.delivered_high:.1%}" if row.bids else None,
                None if row.power_vs_perfect is None else f"{row.power_vs_perfect:.1%}",
                f"{row.excursion_c:.2f} ({row.unmanaged_excursion_c:.2f})" if row.bids else None,
                f"{row.switches_vs_unmanaged:.2f}×" if row.bids else None,
                None if row.cash_eur is None else round(row.cash_eur),
            )
            for row in rows
        ],
    )


def observation_gain(rows: Sequence[Row]) -> str:
    """What observations were worth at the first horizon."""
    power = {
        (r.method, r.direction): r.power_vs_perfect or 0
        for r in rows
        if r.season == ALL_YEAR and r.horizon == rows[0].horizon
    }
    gains = (f"{power[BLIND, d]:.0%} to {power[FIELD, d]:.0%} for {d}" for d in Direction)
    return f"At {rows[0].horizon}, observations took the power from {' and from '.join(gains)}."


def backtest_files(
    rows: Sequence[Row], notes: Sequence[str], promised: float, synthetic_prices: bool
) -> dict[str, bytes]:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow([*(field.name for field in fields(Row)), "synthetic_prices"])
    writer.writerows(
        [*(round(v, 5) if isinstance(v, float) else v for v in astuple(row)), str(synthetic_prices).lower()]
        for row in rows
    )
    whole = [row for row in rows if row.season == ALL_YEAR]
    sections = [
        Section(
            "The whole span",
            chart=backtest_chart(whole, promised),
            table=backtest_table(whole, synthetic_prices),
        ),
        Section(
            "By season",
            table=backtest_table([row for row in rows if row.season != ALL_YEAR], synthetic_prices),
        ),
    ]
    return {
        "backtest.csv": text.getvalue().encode(),
        "backtest.html": render_page("Backtest", notes, sections),
    }


def backtest_chart(rows: Sequence[Row], promised: float) -> Figure:
    figure, (delivered, power) = panels(2, height=5.2, sharex=True)
    groups = list(dict.fromkeys((row.horizon, row.direction) for row in rows))
    for offset, (method, (colour, hatch)) in enumerate(_BARS.items()):
        mine = [row for row in rows if row.method == method]
        places = [groups.index((row.horizon, row.direction)) + 0.28 * (offset - 1) for row in mine]
        for panel, shares in (
            (delivered, [row.delivered_share for row in mine]),
            (power, [row.power_vs_perfect for row in mine]),
        ):
            bars = panel.bar(
                places,
                [100 * (share or 0) for share in shares],
                0.26,
                color=colour,
                hatch=hatch,
                edgecolor=MUTED,
                linewidth=0.6,
                label=method,
            )
            panel.bar_label(
                bars,
                ["no\nbids" if share is None else f"{100 * share:.1f}" for share in shares],
                fontsize=8,
                padding=3,
            )
    delivered.axhline(
        100 * promised, color=INK, linestyle="--", linewidth=0.8, label=f"{promised:.0%} promised"
    )
    delivered.set(ylabel="Bids delivered, %", ylim=(0, 112))
    power.set_ylabel("Power against a\nperfect forecast, %")
    power.margins(y=0.12)
    power.set_xticks(
        range(len(groups)),
        [f"{horizon}, {direction.label}".replace(" (", "\n(") for horizon, direction in groups],
    )
    legend_above(delivered)
    return figure
