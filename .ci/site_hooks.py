"""For MkDocs, so that a page reads the same there as on GitHub."""

import re


def on_page_content(html: str, **_: object) -> str:
    """A table escapes a bar inside code. GitHub then drops the backslash, and Python-Markdown does not."""
    return re.sub(r"<td\b.*?</td>", lambda cell: cell[0].replace("\\|", "|"), html)
