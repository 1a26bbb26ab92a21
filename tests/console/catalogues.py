"""Brings the console's catalogues up to date with the source: `python -m tests.console.catalogues`.

It keeps the translations of what is still said, and prints what has none. To translate, fill in each empty `msgstr`
in vbflex/console/locales. Or put many entries, in any order, in a .po file of their own and name it after the
command. vbflex/console/messages.py tells how a translation in `messages` marks its fields.
"""

import io
import sys
from pathlib import Path

from babel.messages.catalog import Catalog
from babel.messages.extract import extract_from_dir
from babel.messages.pofile import read_po, write_po

from tests.console.sentences import ROOT, message_ids

COMMAND = "python -m tests.console.catalogues"
DOMAINS = ("pages", "messages")

_CONSOLE = ROOT / "vbflex" / "console"
_HEADER = f"""\
# The console in the Spanish of Spain. The translation is a language model's.
# `{COMMAND}` keeps the entries in step with the source.
msgid ""
msgstr ""
"Language: es\\n"
"MIME-Version: 1.0\\n"
"Content-Type: text/plain; charset=utf-8\\n"
"Content-Transfer-Encoding: 8bit\\n"
"Plural-Forms: nplurals=2; plural=(n != 1);\\n"

"""


def path_of(domain):
    return _CONSOLE / "locales" / f"{domain}.es.po"


def read(path):
    return read_po(io.BytesIO(path.read_bytes()), abort_invalid=True)


def page_ids():
    found = extract_from_dir(
        _CONSOLE,
        [("**.py", "python"), ("templates/**.html", "jinja2.ext:babel_extract")],
        {"templates/**.html": {"silent": "false", "trimmed": "true"}},
        keywords={"_": None, "ngettext": (1, 2)},
    )
    return {message for _file, _line, message, _comments, _context in found}


def updated(domain, *additions):
    """The catalogue as the source asks for it. A translation in `additions` replaces the stored one."""
    known = [*additions, read(path_of(domain))]
    catalogue = Catalog()  # with a locale, Babel would ask for a third plural form, for millions
    for msgid in page_ids() if domain == "pages" else message_ids():
        message = catalogue.add(msgid)
        for old in filter(None, (one.get(msgid) for one in known)):
            if old.pluralizable == message.pluralizable and any(forms(old.string)) and not old.fuzzy:
                message.string, message.flags, message.user_comments = (
                    old.string,
                    old.flags,
                    old.user_comments,
                )
                break
        # Babel guesses these, and takes "5% of" for a format.
        message.flags -= {"python-format", "python-brace-format"}
    return catalogue


def text_of(catalogue):
    written = io.BytesIO()
    write_po(written, catalogue, width=0, omit_header=True, no_location=True, sort_output=True)
    return (_HEADER + written.getvalue().decode()).rstrip("\n") + "\n"


def forms(text):
    """The singular and the plural, or the only form."""
    return tuple(text) if isinstance(text, tuple | list) else (text,)


def untranslated(catalogue):
    return sorted(forms(m.id)[0] for m in catalogue if m.id and not all(forms(m.string)))


def main(files):
    additions = [read(Path(name)) for name in files]
    for domain in DOMAINS:
        catalogue = updated(domain, *additions)
        path_of(domain).write_text(text_of(catalogue), encoding="utf-8", newline="\n")
        missing = untranslated(catalogue)
        print(f"{path_of(domain).relative_to(ROOT)}: {len(missing)} of {len(catalogue)} untranslated")
        for msgid in missing:
            print(f"  {msgid}")


if __name__ == "__main__":
    main(sys.argv[1:])
