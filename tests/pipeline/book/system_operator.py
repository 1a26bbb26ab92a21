"""A system operator that knows only what it has found in the outbox, and shares no code with the book."""

import csv
from dataclasses import dataclass
from datetime import datetime

from tests.markets.documents.samples import acknowledgement


@dataclass(frozen=True)
class Row:
    document: str
    id: str
    key: str
    market: str
    product: str
    direction: str
    start: datetime
    gate: datetime
    volume_mw: float  # zero in a cancellation
    price: float
    baseline_kw: float
    links: tuple


@dataclass(frozen=True)
class ProgrammeRow:
    document: str
    start: datetime
    gate: datetime
    revision: int
    programme_kw: int


class SystemOperator:
    def __init__(self, outbox):
        self.outbox, self.rows, self.documents, self.refused = outbox, [], [], set()
        self.programme = []

    def read(self):
        """Take the new files away, in the order of their names. Returns the rows of bids."""
        before = len(self.rows)
        for path in sorted(self.outbox.glob("[!.]*.csv")):
            lines = csv.DictReader(path.read_text("utf-8").splitlines())
            if path.name.startswith("programme-"):
                self.programme += map(_programme_row, lines)
            else:
                self.documents.append(path.stem)
                self.rows += map(_row, lines)
            path.unlink()
        return self.rows[before:]

    def holds(self, refused=None):
        """By key. `refused` are the documents that count for nothing: by default all that it has refused."""
        self.read()
        refused = self.refused if refused is None else refused
        last = {row.key: row for row in self.rows if row.document not in refused}
        return {key: row for key, row in last.items() if row.volume_mw}

    def volumes_mw(self):
        return {key: row.volume_mw for key, row in self.holds().items()}

    def receipt(self, document):
        return acknowledgement(document, "A02" if document in self.refused else "A01")

    def refuse_last(self):
        self.read()
        self.refused.add(self.documents[-1])
        return self.receipt(self.documents[-1])


def _row(line):
    names = ("document_id", "bid_id", "key", "market", "product", "direction")
    return Row(
        *(line[name] for name in names),
        *(datetime.fromisoformat(line[name]) for name in ("start", "gate")),
        *(float(line[name]) for name in ("volume_mw", "price", "baseline_kw")),
        tuple(line["links"].split()),
    )


def _programme_row(line):
    start, gate = (datetime.fromisoformat(line[name]) for name in ("start", "gate"))
    return ProgrammeRow(
        line["document_id"], start, gate, int(line["revision"]), round(1000 * float(line["programme_mw"]))
    )
