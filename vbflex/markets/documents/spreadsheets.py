"""Offers as a table with one row each, in CSV or XLSX."""

import csv
import io
import re
import zipfile
from collections.abc import Sequence
from datetime import UTC, datetime
from decimal import Decimal

from vbflex.markets.documents.offers import Offer, Party, fixed_point
from vbflex.markets.terms import Product
from vbflex.tables import spreadsheet_safe
from vbflex.times import MADRID

HEADER = (
    *("bid_id", "key", "revision", "action", "market", "product", "start", "end", "direction", "meaning"),
    *("volume_mw", "price", "price_unit", "divisible", "direct", "links", "baseline_kw", "gate"),
    *("provider_eic", "resource_id", "document_id"),
)
_CONTROL_CHARACTERS = re.compile("[\x00-\x1f\ufffe\uffff]")  # XML, and so XLSX, cannot hold most of them
_ZIP_EPOCH = (1980, 1, 1, 0, 0, 0)

Row = Sequence[str | Decimal]


def to_csv(offers: Sequence[Offer], document_id: str, party: Party) -> bytes:
    return csv_bytes([HEADER, *(_row(offer, document_id, party) for offer in offers)])


def to_xlsx(offers: Sequence[Offer], document_id: str, created_at: datetime, party: Party) -> bytes:
    rows = [HEADER, *(_row(offer, document_id, party) for offer in offers)]
    return xlsx_bytes(rows, "bids", document_id, created_at)


def csv_bytes(rows: Sequence[Row]) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text)
    for row in rows:
        writer.writerow(spreadsheet_safe(cell) if isinstance(cell, str) else f"{cell:f}" for cell in row)
    return text.getvalue().encode()


def xlsx_bytes(rows: Sequence[Row], name: str, title: str, created_at: datetime) -> bytes:
    """Times are text, since a spreadsheet's own have no offset to tell autumn's repeated hour apart."""
    from openpyxl import Workbook
    from openpyxl.styles import Font
    from openpyxl.utils import get_column_letter
    from openpyxl.writer.excel import ExcelWriter

    book = Workbook()
    sheet = book.worksheets[0]
    sheet.title, sheet.freeze_panes = name, "B2"
    for line, row in enumerate(rows, 1):
        for column, value in enumerate(row, 1):
            cell = sheet.cell(line, column, None if value == "" else value)
            if isinstance(value, str) and value:
                cell.data_type, cell.number_format = "s", "@"  # or `=1+1` would become a formula
    for column, values in enumerate(zip(*rows, strict=True), 1):
        sheet.cell(1, column).font = Font(bold=True)
        sheet.column_dimensions[get_column_letter(column)].width = max(len(str(v)) for v in values) + 3
    sheet.auto_filter.ref = sheet.dimensions
    book.properties.creator, book.properties.title = "vbflex", title
    book.properties.created = book.properties.modified = created_at.astimezone(UTC).replace(tzinfo=None)
    content = io.BytesIO()
    ExcelWriter(book, zipfile.ZipFile(content, "w")).save()  # `book.save` would stamp the real time
    return _without_timestamps(content)


def _row(offer: Offer, document_id: str, party: Party) -> list[str | Decimal]:
    row: list[str | Decimal] = [
        offer.id,
        offer.key,
        Decimal(offer.revision),
        "cancel" if offer.cancelled else "offer",
        offer.market,
        offer.product.value,
        local_iso(offer.start),
        local_iso(offer.end),
        offer.direction.value,
        offer.direction.label,
        offer.quantity_mw,
        offer.price_eur,
        "EUR/MW" if offer.product is Product.CAPACITY else "EUR/MWh",
        "yes" if offer.divisible else "no",
        "yes" if offer.direct else "no",
        "" if offer.cancelled else " ".join(offer.links),
        fixed_point(offer.baseline_kw, 1),
        local_iso(offer.gate),
        party.provider_eic or "",
        party.resource_id or "",
        document_id,
    ]
    return [_CONTROL_CHARACTERS.sub(" ", cell) if isinstance(cell, str) else cell for cell in row]


def local_iso(instant: datetime) -> str:
    return instant.astimezone(MADRID).isoformat(timespec="seconds")


def _without_timestamps(content: io.BytesIO) -> bytes:
    packed = io.BytesIO()
    with zipfile.ZipFile(content) as source, zipfile.ZipFile(packed, "w") as target:
        for name in source.namelist():
            entry = zipfile.ZipInfo(name, _ZIP_EPOCH)
            entry.create_system = 0  # which would otherwise depend on the platform
            target.writestr(entry, source.read(name), zipfile.ZIP_DEFLATED)
    return packed.getvalue()
