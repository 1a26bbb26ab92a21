"""Dated series: only the readings that were really taken, with their gaps reported."""

from dataclasses import replace
from datetime import UTC, datetime

import numpy as np

from vbflex.tables import Table
from vbflex.tables.problems import counted, refusal
from vbflex.times import local_text
from vbflex.weather.series import HOUR_S, DatedSeries, Floats, if_any_known, sample_readings
from vbflex.weather.typical import AIR_LIMITS_C

# Readings this far apart are joined by a line: three missing hours, or one missing reading of a coarser
# series. Past six hours a line would cut through the day's whole rise or fall.
_BRIDGE_S = (4.0 * HOUR_S, 6.0 * HOUR_S)
_NO_READING_MARKS = (85, 99, 99.9, 255)
_STRAY_SHARE = 0.01
_OFFSET_READINGS = 3


def check_readings(table: Table) -> None:
    """Reject a wrong unit and clashing readings. Marks like -999, and rare spikes, become gaps."""
    reading, (low, high) = table.numbers("temp_air_c"), AIR_LIMITS_C
    impossible = (reading < low) | (reading > high)
    wrong_unit = (reading > high) & (reading < 500) & ~np.isin(reading, _NO_READING_MARKS)
    if wrong_unit.sum() > _STRAY_SHARE * len(table):

        def message(row: int) -> str:
            unit, column = ("kelvin", "temp_air_k") if reading[row] > 200 else ("Fahrenheit", "temp_air_f")
            remedy = f"If that is {unit}, name the column {column}."
            return f"temp_air_c is {reading[row]:g}, hotter than any air. {remedy}"

        table.reject(wrong_unit, "temp_air_c", message)
    elif impossible.any():
        first = np.argmax(impossible)
        table.notes.append(
            f"Took {counted(int(impossible.sum()), 'impossible temperature')} as missing, "
            f"the first {reading[first]:g} on {table.place} {table.lines[first]}."
        )
    table.frame["temp_air_c"] = np.where(impossible, np.nan, reading)
    table.keep(table.frame["temp_air_c"].notna().to_numpy())
    table.drop_repeats(["time", "site"], lambda row: local_text(table.frame["time"].iloc[row]))


def series_by_site(table: Table, source: str, *, trailing_ghi: bool = False) -> dict[str | None, DatedSeries]:
    """`trailing_ghi` says that each irradiance is the mean of the interval that ends at its time."""
    if not len(table):
        raise refusal(table.name, "no row has a temperature.")
    synthetic = bool((table.numbers("synthetic") == 1).any())
    epoch_s, temp_air_c = table.numbers("time"), table.numbers("temp_air_c")
    order = np.argsort(epoch_s, kind="stable")
    rows_of: dict[str | None, np.ndarray] = {None: order}
    if "site" in table:
        sites = table.frame["site"].iloc[order].fillna("")
        rows_of = {str(site) or None: order[at] for site, at in sites.groupby(sites).indices.items()}
    found = {}
    for site, rows in rows_of.items():
        max_gap_s, gaps = _gaps(epoch_s[rows])
        warnings = (*table.notes, *(f"{site}: {gap}" if site else gap for gap in gaps))
        named = f"{source} ({site})" if site else source
        ghi_w_m2 = table.numbers("ghi_w_m2")[rows]
        if trailing_ghi:
            ghi_w_m2 = _centred(epoch_s[rows], ghi_w_m2)
        found[site] = DatedSeries(
            epoch_s[rows], temp_air_c[rows], named, synthetic, warnings, max_gap_s, if_any_known(ghi_w_m2)
        )
    return found


def _centred(epoch_s: Floats, trailing_means: Floats) -> Floats:
    """The values at the instants themselves, each mean standing for the middle of its interval."""
    interval_s = float(np.diff(epoch_s).min(initial=HOUR_S))
    return sample_readings(epoch_s - interval_s / 2, trailing_means, epoch_s, HOUR_S)


def _gaps(epoch_s: Floats) -> tuple[float, list[str]]:
    """The longest gap to bridge, and what to tell the user about the gaps."""
    steps_s = np.diff(epoch_s)
    spacing_s = float(np.quantile(steps_s, 0.5, method="lower")) if len(steps_s) else 0.0
    max_gap_s = float(np.clip(2 * spacing_s, *_BRIDGE_S))
    long = steps_s > max_gap_s
    warnings = []
    for gaps, report in (
        (~long & (steps_s > 1.5 * spacing_s), "Bridged {} with straight lines; the longest is {}."),
        (long, f"Left {{}} of over {max_gap_s / HOUR_S:g} h without a temperature; the longest is {{}}."),
    ):
        if gaps.any():
            at = np.argmax(np.where(gaps, steps_s, 0))
            start, end = (local_text(datetime.fromtimestamp(edge, UTC)) for edge in epoch_s[at : at + 2])
            warnings.append(report.format(counted(int(gaps.sum()), "gap"), f"from {start} to {end}"))
    return max_gap_s, warnings


def continued(observed: DatedSeries | None, reported: DatedSeries, until: datetime) -> DatedSeries:
    """Observations, carried on by what devices have reported since, less the offset that those showed before."""
    reported, observed = reported.until(until), observed.until(until) if observed else None
    if observed is None or not len(observed.epoch_s):
        return reported
    offsets_c = reported.sample(observed.epoch_s) - observed.temp_air_c
    offset_c = np.append(
        offsets_c[~np.isnan(offsets_c)][-_OFFSET_READINGS:], [0.0] * bool(np.isnan(offsets_c).all())
    )
    later = reported.epoch_s > observed.epoch_s[-1]
    own_ghi = observed.sample_ghi(observed.epoch_s)
    ghi_w_m2 = np.append(
        np.where(np.isnan(own_ghi), reported.sample_ghi(observed.epoch_s), own_ghi),
        reported.sample_ghi(reported.epoch_s[later]),
    )
    return replace(
        observed,
        epoch_s=np.append(observed.epoch_s, reported.epoch_s[later]),
        temp_air_c=np.append(observed.temp_air_c, reported.temp_air_c[later] - offset_c.mean()),
        ghi_w_m2=if_any_known(ghi_w_m2),
        source=f"{observed.source} and {reported.source}" if later.any() else observed.source,
    )
