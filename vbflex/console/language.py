"""The language of the request that is being answered, and its catalogues in `locales/`."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from gettext import GNUTranslations, NullTranslations
from importlib.resources import files

from babel import Locale
from babel.messages.catalog import Catalog
from babel.messages.mofile import write_mo
from babel.messages.pofile import read_po
from babel.numbers import format_decimal

from vbflex.pipeline.workspace.accounts import LANGUAGES, Language

_LOCALES = {"en": Locale("en", "GB"), "es": Locale("es", "ES")}
_current: ContextVar[Language] = ContextVar("language", default="en")


def current_language() -> Language:
    return _current.get()


def current_locale() -> Locale:
    return _LOCALES[_current.get()]


@contextmanager
def speaking(language: Language) -> Iterator[None]:
    token = _current.set(language)
    try:
        yield
    finally:
        _current.reset(token)


def browser_language(accept_language: str) -> Language:
    """Browsers list their languages in the order of preference.

    >>> browser_language("ca-ES,es;q=0.9,en;q=0.8"), browser_language("de")
    ('es', 'en')
    """
    asked = (
        entry.strip().lower().partition(";")[0].partition("-")[0] for entry in accept_language.split(",")
    )
    return next((language for name in asked for language in LANGUAGES if language == name), "en")


def _(message: str, **values: object) -> str:
    return translation(message).format(**values)


def ngettext(singular: str, plural: str, count: int, **values: object) -> str:
    """`{count}` is the count, as the language writes it."""
    return translation(singular, plural, count).format(count=whole_number(count), **values)


def translation(message: str, plural: str | None = None, count: int = 1) -> str:
    """With its `{fields}` still to fill."""
    known = _translations(_current.get())
    return known.gettext(message) if plural is None else known.ngettext(message, plural, count)


def whole_number(count: int) -> str:
    return format_decimal(count, locale=current_locale())


@cache
def catalogue(domain: str, language: Language) -> Catalog:
    """English has none, being the language of the source."""
    return read_po(io.BytesIO((files("vbflex.console") / "locales" / f"{domain}.{language}.po").read_bytes()))


@cache
def _translations(language: Language) -> NullTranslations:
    if language == "en":
        return NullTranslations()
    compiled = io.BytesIO()
    write_mo(compiled, catalogue("pages", language))
    return GNUTranslations(io.BytesIO(compiled.getvalue()))
