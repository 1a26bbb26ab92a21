"""Tells a publisher's price file from a plain table, by content alone."""

import re
from collections.abc import Sequence

from vbflex.markets.prices.sources.entsoe_csv import ENTSOE_MARKS, is_entsoe, read_entsoe_csv
from vbflex.markets.prices.sources.omie import OMIE_MARK, is_omie, read_omie, with_day_ahead_named
from vbflex.markets.prices.sources.published import Published
from vbflex.tables import Column, Upload
from vbflex.tables.reading import open_sheet
from vbflex.tables.sheet import Sheet

# These let the table reader find the header.
PUBLISHER_MARKS = (OMIE_MARK, *ENTSOE_MARKS)

_OPENING_BYTES = 1 << 16
_DOCUMENT_ROOT = re.compile(
    rb"(?:\s+|<!--.*?-->|<[?!][^>]*>)*+<(?:[\w.-]+:)?(?:Publication|Balancing|GL|Acknowledgement)_MarketDocument\b",
    re.DOTALL,
)


def open_prices(upload: Upload, columns: Sequence[Column]) -> Published | Sheet:
    """A publisher's prices as the common table, or else the file as it is."""
    if is_market_document(upload):
        from vbflex.markets.prices.sources.entsoe_xml import read_entsoe_xml  # loads lxml

        return read_entsoe_xml(upload)
    sheet = open_sheet(upload, (*columns, *PUBLISHER_MARKS))
    if is_entsoe(sheet):
        return read_entsoe_csv(sheet)
    if not is_omie(sheet):
        return sheet
    return read_omie(upload) or with_day_ahead_named(open_sheet(upload, columns))


def is_market_document(upload: Upload) -> bool:
    """Whether this is XML that ENTSO-E's Transparency Platform may have sent, in any encoding."""
    opening = upload.content[:_OPENING_BYTES].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xfe\xff")
    return bool(_DOCUMENT_ROOT.match(opening))


def is_published(sheet: Sheet) -> bool:
    """`sheet` was opened with `PUBLISHER_MARKS` among its columns."""
    return is_omie(sheet) or is_entsoe(sheet)
