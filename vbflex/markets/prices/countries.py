"""The names by which price files tell Spain from other countries."""

import re
import unicodedata

from vbflex.tables.text import squash, ungarbled

SPAIN_EIC = "10YES-REE------0"
SPAIN_GEO_IDS = (3, 8741)  # ESIOS's España and Península

_SPAIN = {
    "spain",
    "spanish",
    "espana",
    "espanol",
    "espanola",
    "espagne",
    "spanien",
    "peninsula",
    "peninsular",
}
# Spain's islands, Ceuta and Melilla have systems and prices of their own.
_ABROAD = {
    *("portugal", "portugues", "portuguesa", "portuguese", "france", "francia", "frances", "french"),
    *(
        "germany",
        "alemania",
        "deutschland",
        "italy",
        "italia",
        "belgium",
        "belgica",
        "netherlands",
        "holanda",
    ),
    *("paisesbajos", "unitedkingdom", "reinounido", "greatbritain", "morocco", "marruecos", "andorra"),
    *("austria", "switzerland", "suiza", "poland", "polonia", "denmark", "dinamarca", "sweden", "suecia"),
    *("norway", "noruega", "finland", "finlandia", "ireland", "irlanda", "greece", "grecia", "luxembourg"),
    *("canarias", "baleares", "ceuta", "melilla"),
}
_CODES = (
    "pt|prt|fr|fra|de|deu|it|ita|be|nl|gb|uk|at|ch|pl|dk|se|no|fi|ie|gr|cz|sk|hu|ro|bg|hr|si|ee|lv|lt|lu|ma"
)
_FOREIGN_CODE = re.compile(rf"(?i:{_CODES})\d?|({_CODES.upper()})[-_][\w-]+")
_CLOCK = re.compile(
    r"\b(Europe|Africa)/\w+|\bhora(rio)?\s(peninsular|(de\s)?espa\w+)|\b(spain|spanish)\stime",
    re.IGNORECASE,
)
_AREA = re.compile(
    r"\b(?:BZN|CTA|CTY|MBA|SCA|IPA|IBA)\|\s*([A-Z]{2})|\b10Y([A-Z\d]{2})[A-Z\d-]{11}", re.IGNORECASE
)
_WORD = re.compile(r"[^\W_]+")


def is_spain(text: str) -> bool:
    """Whether a title, a header or a cell names Spain.

    >>> is_spain("Precio marginal en el sistema español"), is_spain("BZN|ES"), is_spain("es un precio")
    (True, True, False)
    """
    return "ES" in _areas(text) or not _SPAIN.isdisjoint(_words(text))


def is_abroad(text: str) -> bool:
    """Whether it names another country, and not Spain.

    >>> is_abroad("Precio SPOT Países Bajos"), is_abroad("BZN|PT"), is_abroad("España y Portugal")
    (True, True, False)
    """
    return bool(_areas(text) or _ABROAD & _words(text)) and not is_spain(text)


def names_spain(name: str) -> bool | None:
    """For a text that is only a place's name or code: True for Spain, False abroad, and None if unknown.

    >>> [names_spain(name) for name in ("ES", "Spain (ES)", "DE-LU", "Madrid")]
    [True, True, False, None]
    """
    if squash(name) in ("es", "esp", "mi", "mibel", "iberia") or is_spain(name):
        return True
    return False if is_abroad(name) or _FOREIGN_CODE.fullmatch(name) else None


def _areas(text: str) -> set[str]:
    return {(zone or eic).upper() for zone, eic in _AREA.findall(text[:500])}


def _words(text: str) -> set[str]:
    """Each word, and each pair of them joined. The name of a time zone says nothing about the prices."""
    words = _WORD.findall("".join(map(_without_accent, _CLOCK.sub(" ", ungarbled(text[:500])))))
    return {*words, *map(str.__add__, words, words[1:])}


def _without_accent(character: str) -> str:
    return "" if unicodedata.combining(character) else squash(character) or " "
