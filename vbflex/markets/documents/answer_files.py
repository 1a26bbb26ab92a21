"""Tells a file of answers from other files, and XML from a table, by content alone."""

import re
from datetime import tzinfo

from vbflex.errors import InputError
from vbflex.markets.documents.answer_table import has_answer_header, read_answer_table
from vbflex.markets.documents.answers import Answers
from vbflex.tables import Upload
from vbflex.tables.problems import refusal

_OPENING_BYTES = 1 << 16
_OPENED_WHOLE_BYTES = 2_000_000
_MAX_XML_BYTES = 50_000_000
_MARKUP = re.compile(rb"\s*<[?!A-Za-z_]")
_ANSWER_ROOT = re.compile(
    rb"(?:\s+|<!--.*?-->|<[?!][^>]*>)*+"
    rb"<(?:[\w.-]+:)?(?:Activation|ReserveAllocationResult|Acknowledgement)_MarketDocument\b",
    re.DOTALL,
)


def read_answers(upload: Upload, zone: tzinfo) -> Answers:
    """`zone` is where a table's times without an offset are."""
    if not _MARKUP.match(_opening(upload)):
        return read_answer_table(upload, zone)
    if len(upload.content) > _MAX_XML_BYTES:
        raise refusal(upload.name, f"the XML is larger than the limit of {_MAX_XML_BYTES // 10**6} MB.")
    from vbflex.markets.documents.answer_xml import read_answer_xml  # loads lxml

    return read_answer_xml(upload)


def looks_like_results(upload: Upload) -> bool:
    """Whether the XML root or the header is that of answers. Of a large file, only the opening is read."""
    opening = _opening(upload)
    if _MARKUP.match(opening):
        return bool(_ANSWER_ROOT.match(opening))
    first_lines = Upload(upload.name, opening.rpartition(b"\n")[0], upload.layout)
    # The first lines also serve where a fault further down hides the header.
    for candidate in (upload, first_lines)[len(upload.content) > _OPENED_WHOLE_BYTES :]:
        try:
            return has_answer_header(candidate)
        except InputError:
            continue
    return False


def _opening(upload: Upload) -> bytes:
    """Without a byte-order mark or zero bytes, so that ASCII reads alike in every encoding."""
    return upload.content[:_OPENING_BYTES].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xfe\xff")
