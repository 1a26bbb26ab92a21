"""Text as editors and spreadsheets save it, and text that is safe to hand back to them."""

import codecs
import re
import unicodedata
from contextlib import suppress

from vbflex.tables.problems import refusal

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it begins with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_UTF8_LETTER = re.compile(rb"\xc3[\x80-\xbf]|\xc2[\xa0-\xbf]|\xe2[\x80-\x84][\x80-\xbf]")
_SYMBOLS = str.maketrans({"°": "", "º": "", "/": "per", "€": "eur", "%": "pct", "√": "sqrt"})

FORMULA_START = r"'*[=+\-@\t\r]"


def decode_text(content: bytes, name: str) -> str:
    r"""UTF-8, UTF-16, UTF-32 or Windows-1252 as text without a mark, with "\n" ending each line."""
    return as_utf8(content, name).decode()


def as_utf8(content: bytes, name: str) -> bytes:
    """`decode_text` in bytes, so that a large file which is already clean is never copied."""
    if encoding := _stated_encoding(content):
        content = _decode(content, encoding, name).lstrip("\ufeff").encode()
    elif not content.isascii():
        try:
            content.decode()
        except UnicodeDecodeError:
            # A file that is UTF-8 in part would be garbled as Windows-1252, so it is refused as UTF-8.
            content = _decode(content, "utf-8" if _UTF8_LETTER.search(content) else "cp1252", name).encode()
    if b"\r" in content:
        content = content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if (at := content.find(b"\0")) >= 0:
        message = "the file holds zero bytes, so it is damaged or is not text. Export it again."
        raise refusal(name, message, content.count(b"\n", 0, at) + 1)
    return content.removesuffix(b"\x1a")  # the end-of-file mark that `copy` leaves on Windows


def spreadsheet_safe(text: str) -> str:
    """Text that a spreadsheet will show rather than run. The table reader undoes this exactly.

    >>> spreadsheet_safe("=1+1"), spreadsheet_safe("fridge-1")
    ("'=1+1", 'fridge-1')
    """
    return "'" + text if re.match(FORMULA_START, text) else text


def squash(text: str) -> str:
    """A header or a word without its case, accents, spacing and punctuation.

    >>> squash(" Frigorífico "), squash("Resistance (°C/kW)")
    ('frigorifico', 'resistancecperkw')
    """
    letters = unicodedata.normalize("NFKD", ungarbled(text[:200]).translate(_SYMBOLS)).casefold()
    return "".join(filter(str.isalnum, letters))


def ungarbled(text: str) -> str:
    """Text as it was before a spreadsheet opened its UTF-8 as Windows-1252.

    >>> ungarbled("EspaÃ±a, Â°C"), ungarbled("España")
    ('España, °C', 'España')
    """
    if not text.isascii():
        with suppress(UnicodeError):
            return text.encode("cp1252").decode()
    return text


def _stated_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    even, odd = content[0:400:2], content[1:400:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 and 0 not in low:
            return encoding
    return None


def _decode(content: bytes, encoding: str, name: str) -> str:
    try:
        return content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content[: error.start].decode(encoding, errors="replace").count("\n") + 1
        tried = "UTF-8 or Windows-1252" if encoding == "cp1252" else encoding.upper()
        message = f"this is not {tried} text: it is damaged, or mixes encodings. Save the file as UTF-8."
        raise refusal(name, message, line) from None
