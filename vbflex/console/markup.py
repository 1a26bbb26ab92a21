"""Text as a page shows it. Whatever comes in is escaped."""

import re
from datetime import datetime
from functools import lru_cache

from markupsafe import Markup

from vbflex.console import words
from vbflex.console.language import translation, whole_number
from vbflex.console.messages import translated
from vbflex.markets.terms import Direction, Product

_PARTS = re.compile(
    r"`(?P<code>[^`]+)`"
    r"|(?P<time>\d{4}-\d\d-\d\d \d\d:\d\d[+-]\d\d:\d\d)"
    # An id in quotes is a file's, and may be no bid's.
    r"|(?<![\w'/-])(?P<market>afrr|mfrr|rr)-(?P<product>capacity|energy)-(?P<start>\d{8}T\d{4}Z)-(?P<way>up|down)"
    r"(-r(?P<revision>\d+))?(?![\w-])"
)
_FOLDERS = re.compile(r"(?<![\w/:.°€])(?:/[^/,;|()]+)+/(?=[^\s/]+\.\w)")


def phrase(message: str, **values: object) -> Markup:
    """`_` in a template. Backticks mark a command, and a value may be markup."""
    marked = with_code(translation(message))
    return marked.format(**values) if values else marked


def counted_phrase(singular: str, plural: str, count: int, **values: object) -> Markup:
    return with_code(translation(singular, plural, count)).format(count=whole_number(count), **values)


@lru_cache(maxsize=2048)
def with_code(message: str) -> Markup:
    parts = re.split(r"`([^`]+)`", message)
    return Markup().join(Markup("<code>%s</code>") % p if n % 2 else p for n, p in enumerate(parts))


def stored(message: str) -> Markup:
    """What vbflex wrote in English for a terminal or a file: translated, with its bids as links, in Madrid's time."""
    return Markup().join(
        linked(text) if is_known else Markup('<span lang="en">%s</span>') % linked(text)
        for text, is_known in translated(message)
    )


def without_folders(source: str) -> str:
    """
    >>> without_folders("EPW typical year /srv/my desk/madrid.epw, with no recent observation")
    'EPW typical year madrid.epw, with no recent observation'
    """
    return _FOLDERS.sub("", source)


def linked(text: str) -> Markup:
    """With its commands marked, its times local, and its bid ids as links."""
    pieces, done = list[str](), 0
    for found in _PARTS.finditer(text):
        try:
            pieces += [text[done : found.start()], _part(found)]
        except (ValueError, OverflowError):  # it only looks like a time
            continue
        done = found.end()
    return Markup().join([*pieces, text[done:]])


def _part(found: re.Match[str]) -> Markup:
    if found["code"]:
        return Markup("<code>%s</code>") % found["code"]
    if found["time"]:
        return Markup('<time title="%s">%s</time>') % (
            found[0],
            words.moment(datetime.fromisoformat(found[0])),
        )
    name = f"{words.product(found['market'], Product(found['product']))} {words.way(Direction(found['way']))}"
    revision = f" r{found['revision']}" if found["revision"] else ""
    when = words.moment(datetime.fromisoformat(found["start"]))
    return Markup('<a href="/bids/%s">%s %s%s</a>') % (found[0], name, when, revision)
