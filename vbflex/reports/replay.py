"""The report of a replay."""

import csv
import io
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from vbflex.markets.terms import Direction
from vbflex.reports.charts import COLOURS, INK, MUTED, legend_above, panels
from vbflex.reports.page import Section, render_page
from vbflex.reports.table import Table
from vbflex.store.tables import Minute
from vbflex.studies.replay.outcome import KINDS, Outcome
from vbflex.times import MADRID, PERIOD_MIN


def replay_summary(outcome: Outcome) -> list[str]:
    days, sold, (switches, alone) = len(outcome.days), outcome.mw_periods, outcome.switches_per_device_day
    called, delivered = (int(outcome.total(name)) for name in ("called_periods", "delivered_periods"))
    called_mwh, imbalance_mwh = outcome.total("called_mwh"), outcome.total("imbalance_mwh")
    return [
        f"Sold: {sum(sold.values()) / days:,.1f} MW-periods of capacity a day, "
        f"{sold[Direction.UP] / days:,.1f} of them up. "
        f"Checks took back {outcome.total('unbacked_mw_periods') / days:,.1f} a day.",
        f"Delivered: {delivered:,} of {called:,} called periods{_share(delivered, called, ', or %s')}.",
        f"Imbalance: {imbalance_mwh:,.2f} MWh, "
        f"{_share(imbalance_mwh, called_mwh, '%s of ')}{called_mwh:,.2f} MWh called.",
        f"Profit: {outcome.profit_eur:,.2f} € against the fleet left alone, or {outcome.eur_per_device_year:,.2f} € a "
        "device and year at that rate, before any cost of control or wear.",
        f"Switches: {switches:,.1f} a device and day, against {alone:,.1f} left alone.",
    ]


def money_table(outcome: Outcome) -> Table:
    rows = [(str(day.day), *(day.eur[kind] for kind in KINDS), sum(day.eur.values())) for day in outcome.days]
    return Table(
        ("day", *(f"{kind} €" for kind in KINDS), "profit €"),
        [*rows, ("all", *outcome.cash_eur.values(), outcome.profit_eur)],
    )


def replay_files(outcome: Outcome, notes: Sequence[str]) -> dict[str, bytes]:
    days, devices = outcome.days, max(outcome.devices, 1)
    delivery = [
        (str(d.day), *(float(d.mw_periods[side]) for side in Direction), d.called_periods, d.delivered_periods,
         1000 * d.called_mwh, 1000 * d.imbalance_mwh)
        for d in days
    ]  # fmt: skip
    wear = [(str(d.day), *(count / devices for count in d.switches), *d.excursion_c) for d in days]
    sections = [
        Section(
            "Money",
            "Purchases are the programme and its trades, less what the fleet left alone bought. Imbalance is against "
            "that fleet too. Down energy is paid for by the provider, and comes back as smaller purchases.",
            _money_chart(outcome),
            money_table(outcome),
        ),
        Section(
            "Delivery and imbalance",
            "A period is delivered if every call in it was within the fleet's limits in every minute.",
            _programme_chart(outcome.minutes),
            Table(
                (
                    "day",
                    "up MW-periods",
                    "down MW-periods",
                    "called periods",
                    "delivered",
                    "called kWh",
                    "imbalance kWh",
                ),
                delivery,
            ),
        ),
        Section(
            "Switches and comfort",
            "The excursion is the furthest that any one device was outside its band.",
            table=Table(("day", "switches a device", "left alone", "excursion °C", "left alone"), wear),
        ),
        Section("What this rests on", " ".join(notes)),
    ]
    title = f"The service replayed, {days[0].day} to {days[-1].day}"
    return {
        "replay.html": render_page(title, replay_summary(outcome), sections),
        "minutes.csv": _minutes_csv(outcome.minutes),
    }


def _share(part: float, whole: float, form: str) -> str:
    return form % f"{part / whole:.1%}" if whole else ""


def _minutes_csv(minutes: Sequence[Minute]) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(("time", "programme_kw", "request_kw", "consumption_kw"))
    writer.writerows(
        (
            m.time.astimezone(MADRID).isoformat(),
            m.baseline_kw,
            m.request_kw or 0.0,
            round(m.baseline_kw + m.deviation_kw, 3),
        )
        for m in minutes
    )
    return text.getvalue().encode()


def _money_chart(outcome: Outcome) -> Figure:
    figure, (panel,) = panels(height=2.8)
    places, days = np.arange(len(outcome.days)), outcome.days
    panel.bar(
        places, [sum(day.eur.values()) for day in days], 0.6, color=COLOURS[Direction.DOWN], label="profit"
    )
    panel.plot(places, [day.eur["capacity"] for day in days], "o", color=INK, label="capacity payments")
    stride = 1 + len(days) // 12
    panel.set_xticks(places[::stride], [f"{day.day.day} {day.day:%b}" for day in days[::stride]])
    panel.set_ylabel("€ a day")
    legend_above(panel)
    return figure


def _programme_chart(minutes: Sequence[Minute]) -> Figure:
    figure, (level, error) = panels(2, height=4.8, sharex=True)
    values = np.array([(m.baseline_kw, m.request_kw or 0.0, m.deviation_kw) for m in minutes])
    programme_kw, request_kw, deviation_kw = values.reshape(-1, PERIOD_MIN, 3).mean(axis=1).T
    days = np.arange(len(programme_kw)) * PERIOD_MIN / 1440
    level.plot(days, programme_kw, color=INK, linewidth=0.9, drawstyle="steps-post", label="programme")
    for side, part_kw in zip(Direction, (request_kw.clip(max=0), request_kw.clip(min=0)), strict=True):
        level.fill_between(
            days,
            programme_kw,
            programme_kw + part_kw,
            step="post",
            color=COLOURS[side],
            linewidth=0,
            label=f"called {side.label}",
        )
    level.set(ylabel="Quarter-hour mean, kW", ylim=(0, None))
    error.plot(days, deviation_kw - request_kw, color=MUTED, linewidth=0.9, drawstyle="steps-post")
    error.set(ylabel="Consumed beyond that, kW", xlabel="Days from the start")
    legend_above(level)
    return figure
