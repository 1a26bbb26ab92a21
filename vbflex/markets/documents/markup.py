"""Opens XML from outside: any encoding or namespace, and never an entity, a DTD or the network."""

import math
import re
from datetime import UTC, datetime, timedelta

from lxml import etree

from vbflex.tables import Problem, Upload, decode_text
from vbflex.tables.problems import refusal, shown

_DECLARED_ENCODING = re.compile(rb"""\s*<\?xml[^>]{0,100}?encoding\s*=\s*["']([\w.:-]{1,40})["']""")
_DECLARATION = re.compile(r"\A(\s*)<\?xml\s[^>]*>")
_DOCTYPE = re.compile(r"(?:\s+|<!--.*?-->|<\?.*?\?>)*+<!DOCTYPE", re.DOTALL | re.IGNORECASE)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_DURATION = re.compile(r"PT(?:(\d{1,4})H)?(?:(\d{1,5})M)?(?:(\d{1,6}(?:\.\d+)?)S)?", re.ASCII)
_YEARS = range(1970, 3000)


class ElementError(Exception):
    """One element cannot be used. Its siblings can still be checked."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.problem = problem


class Element:
    """An element whose children are found by their local names, so that any version of a schema reads."""

    def __init__(self, element: etree._Element) -> None:
        self._element = element
        self.name = str(element.tag).rpartition("}")[2]
        self.line: int | None = element.sourceline  # type: ignore[assignment]
        self.text = (element.text or "").strip()

    def all(self, name: str) -> list["Element"]:
        return [Element(child) for child in self._element.iterchildren(f"{{*}}{name}")]

    def optional(self, *names: str) -> "Element | None":
        """The child with the first of `names` that is present and not empty."""
        for name in names:
            children = [child for child in self.all(name) if child.text or len(child._element)]
            if len(children) > 1:
                raise children[1].fault(f"{self.name} has more than one {name}.")
            if children:
                return children[0]
        return None

    def required(self, *names: str) -> "Element":
        if child := self.optional(*names):
            return child
        raise self.fault(f"{self.name} has no {names[0]}.")

    def text_of(self, *names: str) -> str:
        child = self.optional(*names)
        return child.text if child else ""

    def number(self) -> float:
        if not _NUMBER.fullmatch(self.text[:100]) or len(self.text) > 100 or math.isinf(float(self.text)):
            raise self.unlike("a number like 12.5")
        return float(self.text)

    def instant(self) -> datetime:
        try:
            instant = datetime.fromisoformat(self.text)
        except ValueError:
            instant = None
        if instant is None or instant.tzinfo is None or instant.year not in _YEARS:
            raise self.unlike("a time with its zone, like 2026-07-19T16:00Z")
        return instant.astimezone(UTC)

    def duration(self) -> timedelta:
        if match := _DURATION.fullmatch(self.text):
            hours, minutes, seconds = (float(part or 0) for part in match.groups())
            if length := timedelta(hours=hours, minutes=minutes, seconds=seconds):
                return length
        raise self.unlike("a duration like PT15M")

    def unlike(self, expected: str) -> ElementError:
        return self.fault(f"{self.name} is {shown(self.text)}, not {expected}.")

    def fault(self, message: str) -> ElementError:
        return ElementError(Problem(self.line, self.name, message))


def parse_xml(upload: Upload) -> Element:
    # The declaration goes, since it no longer describes the bytes. Its lines stay, for the messages.
    text = _DECLARATION.sub(lambda found: "\n" * found[0].count("\n"), _decode(upload))
    if _DOCTYPE.match(text):
        raise refusal(upload.name, "the file has a DOCTYPE, which no market document has. It was not read.")
    parser = etree.XMLParser(
        encoding="utf-8", resolve_entities=False, no_network=True, remove_comments=True, remove_pis=True
    )
    try:
        return Element(etree.fromstring(text.encode(errors="replace"), parser))
    except etree.XMLSyntaxError as error:
        cause = shown(re.sub(r",? line \d+, column \d+$", "", error.msg).strip(), 120)
        raise refusal(upload.name, f"the XML is damaged or cut short: {cause}.", error.lineno) from None


def _decode(upload: Upload) -> str:
    """The bytes outrank a declaration of Unicode, which editors leave as it was when they save a file."""
    declared = _DECLARED_ENCODING.match(upload.content)
    encoding = declared[1].decode() if declared else "utf"
    if encoding.lower().startswith(("utf", "ucs", "unicode")):
        return decode_text(upload.content, upload.name)
    try:
        return upload.content.decode(encoding)
    except (LookupError, ValueError):
        message = f"the file cannot be read as {encoding}, which it declares. Save it as UTF-8."
        raise refusal(upload.name, message, 1) from None
