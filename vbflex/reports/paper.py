"""The paper's table and its three figures."""

import numpy as np

from vbflex.reports.charts import MUTED, as_png, panels, plot_error, plot_response, supply_chart
from vbflex.reports.page import Section, render_page
from vbflex.reports.table import Table
from vbflex.studies.paper import FITTED_CASE_1_C, Reproduction

NOTES = [
    "Powers are deviations: consumption minus baseline. Negative is up (consume less).",
    f"Two choices were made to fit the paper. Case 1 runs at {FITTED_CASE_1_C} °C, since the paper's "
    "typical year is unknown, "
    "and SR starts from temperatures spread over the band. The controller's details are a reconstruction.",
]


def paper_table(result: Reproduction) -> Table:
    rows: list[tuple[object, ...]] = [
        (
            c.case,
            None if c.outdoor_c is None else f"{c.outdoor_c:.2f}",
            c.lead_min,
            c.paper_kw,
            c.computed_kw,
            f"{c.difference:+.1%}",
            f"{c.tolerance:.0%}",
            c.agrees,
        )
        for c in result.comparisons
    ]
    bound_kw = result.error_bound_kw
    rows.append(
        (
            "3: largest error",
            rows[-2][1],
            rows[-2][2],
            bound_kw,
            result.max_error_kw,
            None,
            "at most",
            result.max_error_kw <= bound_kw,
        )
    )
    return Table(
        ("case", "outdoor °C", "lead min", "paper kW", "computed kW", "difference", "accept", "within"), rows
    )


def paper_files(result: Reproduction, notes: list[str]) -> dict[str, bytes]:
    tracking, minutes = result.delivery, np.arange(len(result.delivery.request_kw))
    response, [panel] = panels(height=3.8)
    limits_kw = (limit - tracking.baseline_kw for limit in (tracking.trace.lower_kw, tracking.trace.upper_kw))
    plot_response(panel, minutes, tracking.request_kw, tracking.deviation_kw, *limits_kw)
    panel.set_xlabel("Minute")
    error, [panel] = panels(height=2.8)
    panel.axhline(result.error_bound_kw, color=MUTED, linestyle="--", linewidth=1)
    plot_error(panel, minutes, tracking.error_kw)
    panel.set(xlabel="Minute", ylim=(0, 1.1 * max(result.error_bound_kw, result.max_error_kw)))
    figures = {
        "supply-probability": Section("Case 1: the probability of supply", chart=supply_chart(result.curves)),
        "delivery": Section("Case 3: delivering the TR power from minute 30", chart=response),
        "tracking-error": Section(
            "Case 3: the controller's error", "The dashed line is half of the largest device's power.", error
        ),
    }
    page = render_page(
        "The paper's case studies",
        notes,
        [Section("Published and computed", table=paper_table(result)), *figures.values()],
    )
    return {f"{name}.png": as_png(section.chart) for name, section in figures.items() if section.chart} | {
        "paper.html": page
    }
