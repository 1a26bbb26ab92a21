"""What a calibration found, and how well it predicts days that it had not seen."""

from collections import Counter
from datetime import UTC, datetime

import numpy as np
from matplotlib.figure import Figure

from vbflex.fleet.calibration.fitting import Calibration
from vbflex.fleet.calibration.validation import Validation
from vbflex.fleet.model_error import BLOCKS
from vbflex.markets.terms import Direction
from vbflex.reports.charts import COLOURS, INK, legend_above, local_time_axis, panels
from vbflex.reports.page import Section, render_page
from vbflex.reports.table import Table
from vbflex.times import PERIOD

_ROWS = (
    "30 min ahead",
    "90 min ahead",
    "6 h or more ahead",
    "30 min ahead, from snapshots every 15 min",
    "30 min ahead, from one snapshot",
)
_QUANTITIES = ("consumption", "lower limit (up bids)", "upper limit (down bids)")


def verdicts(calibration: Calibration) -> list[str]:
    """A line for each kind whose error was measured."""
    lines = []
    for (kind, model), found in calibration.validations.items():
        error = (
            ""
            if found.baseline_error is None
            else f"the baseline was off by {found.baseline_error:.1%}, and "
        )
        advice = f"About {found.more_days} more would help." if found.more_days else "More would help little."
        lines.append(
            f"{_title(kind, model)}: on held-out days {error}the limits by {found.error[1:, 0].mean():.1%} of "
            f"the rated power beyond chance. The telemetry has {found.days:.0f} days. {advice}"
        )
    return lines


def calibration_report(calibration: Calibration) -> bytes:
    devices = calibration.fleet.devices
    counts = Counter(
        (
            kind,
            fit.model if fit.parameters else "none",
            fit.status,
            fit.reason.name.lower() if fit.reason else "",
        )
        for kind, fit in zip(devices["kind"], calibration.fits, strict=True)
    )
    table = Table(
        ("kind", "model", "status", "problem", "devices"), [(*key, n) for key, n in sorted(counts.items())]
    )
    borrowed = sum(fit.borrowed for fit in calibration.fits)
    about = (
        "An unfitted device is never bid."
        + f" {borrowed:,} leaned mainly on the fleet's telemetry." * bool(borrowed)
    )
    sections = [Section("Devices", about, table=table)]
    for (kind, model), found in calibration.validations.items():
        chosen = (devices["kind"] == kind).to_numpy() & [
            bool(fit.parameters) and fit.model == model for fit in calibration.fits
        ]
        rated_kw = float(devices["rated_power_kw"][chosen].sum())
        sections += [
            Section(
                f"{_title(kind, model)}: predicted and measured",
                "Each third of the telemetry is predicted by a fit to the rest, 15 to 60 minutes ahead and in the "
                "weather that came. The devices' own luck is part of the difference, and shrinks in a larger fleet.",
                _consumption_chart(found, rated_kw),
            ),
            Section(
                f"{_title(kind, model)}: the error that the trials draw",
                f"Standard deviations in % of the rated power, which is {rated_kw:,.0f} kW, by local time of day. "
                "The devices' own luck has been taken out, and what is left does not average away.",
                table=_error_table(found),
            ),
        ]
    sections += [Section("Warnings", table=None, text=" ".join(calibration.warnings))] * bool(
        calibration.warnings
    )
    summary = verdicts(calibration) or [
        "The telemetry is too short to measure the fleet's error. Give 14 days."
    ]
    return render_page(
        "Calibration", summary + ["This fleet is synthetic."] * calibration.fleet.synthetic, sections
    )


def _title(kind: str, model: str) -> str:
    return f"{kind.replace('_', ' ').capitalize()}s ({model})"


def _consumption_chart(found: Validation, rated_kw: float) -> Figure:
    start_s = np.arange(found.soon.start_s.min(), found.soon.start_s.max() + 1, PERIOD.total_seconds())
    places = np.searchsorted(start_s, found.soon.start_s)
    figure, axes = panels(2, height=5.2, sharey=True)
    for name, shares, colour, line in (
        ("measured", found.soon.measured, INK, "-"),
        ("predicted", found.soon.predicted, COLOURS[Direction.UP], "--"),
    ):
        power_kw = np.full(len(start_s), np.nan)
        power_kw[places] = rated_kw * shares[:, 0]
        times = np.array([datetime.fromtimestamp(at, UTC) for at in start_s])
        for panel, shown in zip(axes, (slice(None), slice(-192, None)), strict=True):
            panel.plot(times[shown], power_kw[shown], label=name, color=colour, linestyle=line, linewidth=0.9)
    for panel, label, pattern in zip(
        axes, ("All days, kW", "The last two days, kW"), ("%a %d\n%H:%M", "%a %H:%M"), strict=True
    ):
        panel.set(ylabel=label, ylim=(0, None))
        local_time_axis(panel, pattern)
    legend_above(axes[0])
    return figure


def _error_table(found: Validation) -> Table:
    hours = 24 // BLOCKS
    return Table(
        ("of", "predicted", *(f"{k * hours}–{(k + 1) * hours} h" for k in range(BLOCKS))),
        [
            (quantity, row, *(f"{100 * share:.2f}" for share in shares))
            for quantity, rows in zip(_QUANTITIES, found.error, strict=True)
            for row, shares in zip(_ROWS, rows, strict=True)
        ],
    )
