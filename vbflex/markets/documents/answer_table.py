"""Answers as a table: one row for each award, refusal or stretch of an activation."""

import math
from datetime import UTC, datetime, tzinfo

import numpy as np

from vbflex.markets.documents.answers import Answer, Answers, Verdict, nearest_minute, plain_reason
from vbflex.markets.terms import Direction
from vbflex.tables import Column, Table, Upload
from vbflex.tables.columns import Headers
from vbflex.tables.problems import MAX_PROBLEMS, listed
from vbflex.tables.reading import convert, open_sheet

_OUTCOMES = {
    "awarded": ("allocated", "cleared", "asignada", "asignado", "adjudicada", "casada"),
    "not_awarded": (
        "not allocated",
        "not cleared",
        "no asignada",
        "no asignado",
        "no adjudicada",
        "no casada",
    ),
    "refused": ("rechazada", "rechazado"),
    "cancellation_refused": ("anulación rechazada",),
    "activated": ("activada", "activado"),
}
_DIRECTIONS = {"up": (Direction.UP.label, "subir"), "down": (Direction.DOWN.label, "bajar")}
COLUMNS = (
    Column("bid_id", "text", aliases=("bid", "key", "mrid", "id_oferta", "oferta"), required=True),
    Column("outcome", "word", aliases=("result", "resultado", "status"), required=True, words=_OUTCOMES),
    Column("volume_mw", "number", unit="mw", aliases=("quantity", "volumen", "potencia", "cantidad")),
    Column("price", "number", unit="eur_mwh", aliases=("precio",)),
    Column("start", "time", aliases=("start_time", "from", "inicio", "desde")),
    Column("end", "time", aliases=("end_time", "to", "fin", "hasta")),
    Column("direction", "word", aliases=("sentido",), words=_DIRECTIONS),
    Column("reason", "text", aliases=("motivo",)),
)


def has_answer_header(upload: Upload) -> bool:
    headers = Headers(COLUMNS)
    named = {
        match.column.name for title in open_sheet(upload, COLUMNS).header if (match := headers.match(title))
    }
    return {"bid_id", "outcome"} <= named


def read_answer_table(upload: Upload, zone: tzinfo) -> Answers:
    table = convert(open_sheet(upload, COLUMNS), COLUMNS, zone=zone)
    _check(table)
    if len(table.problems) >= MAX_PROBLEMS:  # the list is full, and no longer names every faulty row
        table.raise_problems()
    faulty = {problem.line for problem in table.problems}
    found = Answers(table.name, table.place, notes=table.notes, problems=table.problems)
    bids, outcomes, directions, reasons = (
        _texts(table, column) for column in ("bid_id", "outcome", "direction", "reason")
    )
    volumes, prices, starts, ends = (
        [None if math.isnan(value) else value for value in table.numbers(column).tolist()]
        for column in ("volume_mw", "price", "start", "end")
    )
    for row, line in enumerate(table.lines.tolist()):
        if line in faulty:
            continue
        found.rows.append(
            Answer(
                bids[row],
                Verdict.NOT_AWARDED
                if (outcomes[row], volumes[row]) == ("awarded", 0)
                else Verdict(outcomes[row]),
                line,
                volume_mw=volumes[row],
                price=prices[row],
                start=_minute(starts[row]),
                end=_minute(ends[row]),
                direction=Direction(directions[row]) if directions[row] else None,
                reason=plain_reason(reasons[row]),
            )
        )
    return found


def _check(table: Table) -> None:
    volume, outcome = table.numbers("volume_mw"), np.array(_texts(table, "outcome"))
    table.reject(
        volume < 0,
        "volume_mw",
        lambda row: f"volume_mw is {volume[row]:g}. Give a size without a sign; the bid has the direction.",
    )
    table.reject(
        (outcome == "not_awarded") & (volume > 0),
        "volume_mw",
        lambda row: f"volume_mw is {volume[row]:g}, but the bid is not awarded. Leave it empty, or write 0.",
    )
    table.reject(table.numbers("end") <= table.numbers("start"), "end", "end is not later than start.")
    # A cell like `n/a` reads as empty, which must not pass for the full volume unremarked.
    if (
        "volume_mw" in table
        and (blank := np.isnan(volume) & np.isin(outcome, ["awarded", "activated"])).any()
    ):
        places = listed(table.lines[blank], int(blank.sum()))
        table.notes.append(f"Took the full volume where volume_mw is empty: {table.place} {places}.")


def _texts(table: Table, column: str) -> list[str]:
    if column not in table:
        return [""] * len(table)
    return [cell if isinstance(cell, str) else "" for cell in table.frame[column].tolist()]


def _minute(seconds: float | None) -> datetime | None:
    return None if seconds is None else nearest_minute(datetime.fromtimestamp(seconds, UTC))
