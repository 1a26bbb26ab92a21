"""Translates, as a page shows them, the sentences that vbflex stored or raised in English.

Alerts, audit reasons and errors also go to files, the API and the terminal, where they stay English, and a workspace
holds years of them as plain text. So they carry no key: each sentence is recognised by its msgid in
`locales/messages.*.po`. The translation says what each field holds, and a sentence whose fields do not fit stays
English as a whole.

    {0}          one word, a time or a quoted cell, kept as it is
    {0:key}      the same, if it is no ordinary word: a bid's id, a column, a path
    {0:value}    the same, if it is quoted or starts with a digit
    {0:list}     such words, kept as they are but for the "and" or "or" between them
    {0:names}    the same, of names that may hold spaces
    {0:number}   a number, which gets the language's marks
    {0:message}  another entry
    {0:phrase}   another entry, even one with the flag `fragment`, which is recognised nowhere else
    {0:source}   another entry, or the name of a file
    {0:text}     another entry, or else what a person or another program wrote, kept as it is

A short entry needs that flag or narrow fields, or it would take an operator's own words for a message.
"""

import re
from collections.abc import Iterator, Sequence
from functools import cache, lru_cache
from typing import NamedTuple

from babel.numbers import get_decimal_symbol, get_group_symbol

from vbflex.console.language import catalogue, current_language
from vbflex.pipeline.workspace.accounts import Language

_MAX_TEXT_LENGTH = 20_000
_MAX_SENTENCE_LENGTH = 2_500  # ten of the longest device ids fit
_MAX_STEPS = 1_000  # of the search through one text
_MAX_STEPS_PER_LINE = 100  # more, for the list of a file's problems
_MAX_DEPTH = 12

_QUOTED = r"""(?<!\w)(?:'(?:[^'\\\n]|\\.){0,210}'|"(?:[^"\\\n]|\\.){0,210}")(?!\w)|`[^`\n]{0,210}`"""
_BREAK = re.compile(rf"{_QUOTED}|\([^()\n]{{0,600}}\)|(?P<gap>(?<=\S[.?])[ \n]+|\n+| \| )")
_TIME = r"\d{4}-\d\d-\d\d \d\d:\d\d[-+]\d\d:\d\d"
_ITEM = rf"(?>{_QUOTED}|[^\s,]+)"
_KEPT = {
    "": re.compile(rf"{_QUOTED}|{_TIME}|\S+"),
    "key": re.compile(r"(?=\S*(?:[-_./\d]|[a-z][A-Z]))\S+|kind|time|outcome|Period|Point"),
    "value": re.compile(rf"{_QUOTED}|{_TIME}|-?\d\S*"),
    "list": re.compile(rf"{_ITEM}(?:(?:, | or | and ){_ITEM})*(?: and [\d,]+ more)?"),
    "names": re.compile("(?!.*: ).+"),
}
_JOINING_WORD = re.compile(
    rf"{_QUOTED}|(?<!\S)(?P<word>and [\d,]+ more$|(?:and|or)(?= )|number \d+ \(no header\))"
)
_NUMBER = re.compile(r"-?(?:\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]\d+)?%?|inf|nan)")
_FILE = re.compile(r"(?!.*: ).*\.[A-Za-z]\w*|upload")
_FIELD = re.compile(r"\{(\d+)(?::(\w+))?\}")


def translated(text: str) -> list[tuple[str, bool]]:
    """The text's sentences and the gaps between them, each with whether it is in the current language."""
    language = current_language()
    if language == "en":
        return [(text, True)]
    return list(_pieces(text, language)) if len(text) <= _MAX_TEXT_LENGTH else [(text, False)]


def sentences(text: str) -> list[str]:
    """Sentences at the even places, and the gaps between them at the odd ones.

    >>> sentences("kind is 'a. b'. Keep one.")
    ["kind is 'a. b'.", ' ', 'Keep one.']
    """
    edges = [edge for found in _BREAK.finditer(text) if found["gap"] for edge in found.span()]
    return [text[start:end] for start, end in zip([0, *edges], [*edges, len(text)], strict=True)]


@lru_cache(maxsize=2048)
def _pieces(text: str, language: Language) -> tuple[tuple[str, bool], ...]:
    reader, pieces = _Reader(language, _MAX_STEPS + _MAX_STEPS_PER_LINE * min(text.count("\n"), 30)), []
    for place, piece in enumerate(sentences(text)):
        said = piece if place % 2 else reader.sentence(piece)
        if piece:
            pieces.append((said or piece, said is not None))
    return tuple(pieces)


class _Entry(NamedTuple):
    """Without the final full stop, which a message loses or gains when it is put into another."""

    literals: list[str]  # around the fields
    clue: str  # the longest of them
    kinds: list[str]
    translation: str
    is_fragment: bool


@cache
def _entries(language: Language) -> list[_Entry]:
    """Those that say the most come first."""
    entries = []
    for message in catalogue("messages", language):
        if message.id and message.string and not message.fuzzy:
            literals = _FIELD.split(str(message.id).removesuffix("."))[::3]
            translation = str(message.string).removesuffix(".")
            kind_of = dict(_FIELD.findall(translation))
            kinds = [kind_of.get(str(number), "") for number in range(len(literals) - 1)]
            clue = max(literals, key=len)
            entries.append(_Entry(literals, clue, kinds, translation, "fragment" in message.flags))
    return sorted(entries, key=lambda entry: -sum(map(len, entry.literals)))


class _Reader:
    """Each method gives None for text that it does not recognise, as all do once the steps are spent."""

    def __init__(self, language: Language, steps: int) -> None:
        self._entries, self._steps, self._depth = _entries(language), steps, 0
        self._marks = str.maketrans({".": get_decimal_symbol(language), ",": get_group_symbol(language)})

    def sentence(self, text: str, fragments: bool = False) -> str | None:
        if len(text) > _MAX_SENTENCE_LENGTH or self._depth > _MAX_DEPTH or self._steps <= 0:
            return None
        self._steps -= 1
        body = text.removesuffix(".")
        for entry in [entry for entry in self._entries if entry.clue in body]:
            first, *others = entry.literals
            if (fragments or not entry.is_fragment) and body.startswith(first):
                self._depth += 1
                fields = self._fields(body[len(first) :], others, entry.kinds)
                self._depth -= 1
                if fields is not None:
                    return _filled(entry.translation, fields) + text[len(body) :]
        return None

    def _fields(self, text: str, literals: Sequence[str], kinds: Sequence[str]) -> list[str] | None:
        """`text` starts with a field, and each field is followed by its literal."""
        if not literals:
            return None if text else []
        if not text.endswith(literals[-1]) or not all(literal in text for literal in literals):
            return None
        ends = _places(text, literals[0]) if literals[1:] else [len(text) - len(literals[0])]
        for end in ends:
            if self._steps <= 0:
                break
            self._steps -= 1
            if (field := self._field(text[:end], kinds[0])) is not None:
                others = self._fields(text[end + len(literals[0]) :], literals[1:], kinds[1:])
                if others is not None:
                    return [field, *others]
        return None

    def _field(self, text: str, kind: str) -> str | None:
        match kind:
            case "number":
                return text.translate(self._marks) if _NUMBER.fullmatch(text) else None
            case "phrase":
                return self.sentence(text, fragments=True)
            case "message":
                return self.sentence(text)
            case "source":
                return self.sentence(text) or (text if _FILE.fullmatch(text) else None)
            case "text":
                return self.sentence(text) or text
        return _JOINING_WORD.sub(self._joining_word, text) if _KEPT[kind].fullmatch(text) else None

    def _joining_word(self, found: re.Match[str]) -> str:
        return (found["word"] and self.sentence(found["word"], fragments=True)) or found[0]


def _filled(translation: str, fields: Sequence[str]) -> str:
    return _FIELD.sub(lambda field: fields[int(field[1])], translation)


def _places(text: str, literal: str) -> Iterator[int]:
    place = -1
    while (place := text.find(literal, place + 1)) >= 0:
        yield place
