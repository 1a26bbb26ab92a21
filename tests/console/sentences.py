"""Finds in the source the English sentences that a page may have to show: the msgids of the domain `messages`.

A message is a string or an f-string with a space and a word in it, in one of `SHOWN`. A choice between strings, and
a local name that holds one, are written out in each of their forms, since whole sentences translate better than parts.
"""

import ast
import itertools
import re
from collections import defaultdict
from pathlib import Path

from vbflex.console.messages import sentences
from vbflex.markets.terms import Direction, Product, Status

ROOT = Path(__file__).parents[2]

SHOWN = (
    "tasks/cluster.py",
    "vbflex/dispatch/broker.py",
    "vbflex/dispatch/dispatcher.py",
    "vbflex/dispatch/recorder.py",
    "vbflex/dispatch/reporting.py",
    "vbflex/dispatch/sightings.py",
    "vbflex/dispatch/snapshots.py",
    "vbflex/engine/cluster.py",
    "vbflex/engine/confidence.py",
    "vbflex/engine/limits.py",
    "vbflex/files.py",
    "vbflex/fleet/*.py",
    "vbflex/flexibility/comfort.py",
    "vbflex/flexibility/holding.py",
    "vbflex/markets/**/*.py",
    "vbflex/pipeline/**/*.py",
    "vbflex/store/*.py",
    "vbflex/tables/*.py",
    "vbflex/weather/*.py",
    "vbflex/web.py",
)
# Only commands show these, or their strings are SQL or the spellings that a file may use.
NOT_SHOWN = (
    "vbflex/fleet/columns.py",
    "vbflex/fleet/generate.py",
    "vbflex/fleet/telemetry.py",
    "vbflex/pipeline/intake/recorded.py",
    "vbflex/pipeline/operations/housekeeping.py",
    "vbflex/store/tables.py",
    "vbflex/tables/units.py",
)
_NO_PROSE = re.compile(
    r"^(SELECT|SET|PRAGMA) |^(Bearer|application/|vbflex: |jan january|disk I/O|open-meteo |standby dispatcher|flow $)"
    r"|^(unused \{\}|(day_ahead|price) \(\{\}\)| ?ab|hora \w+|tiempo universal|universal time)$|\\b|\[eo\]|^\^"
    r"|\(\?|\\d|^\{\} (award|activation) \{\}"
    r"|^(no (disponible|asignad.|adjudicada|casada)|sin datos|anulación rechazada|not (allocated|cleared))$"
)

_UNSEEN = {
    "single words that fill a field": (
        *Status,
        *Product,
        *Direction,
        *("and", "or", "line", "row", "record", "volume", "price", "end"),
        *("device", "fridge", "water heater", "heat pump"),
        *("watts", "megawatts", "Fahrenheit", "kelvin", "seconds"),
        *("bidding", "planning", "nominating", "submitting", "alerting", "delivering", "importing"),
    ),
    "actors and sources": (
        *("{} (console)", "{} (API)", "{} (command line)", "the command line", "inbox/{}", "vbflex"),
        *("generated", "simulated"),
    ),
    "joined by code": (
        *("{}: {}", "{}, {} {}: {}", "{} ({})", "{}; {}", "{} or {}", "In {}", "line {}", "row {}"),
        *("1 device ({})", "{} devices ({})", "{} (the last is of {}), {}"),
        "device_id {} is also on {} {}, with different values.",
        "this interval is also on {} {}, with different values.",
        "{} (weather data by Open-Meteo.com, CC BY 4.0)",
        *("Bid {} was refused: {}.", "The cancellation of bid {} was refused: {}."),
        *("{} (from {}) is {}: {}.", "{} (from {}): {}.", "{} is {}: it should be a number."),
        *("price {} to {}", "price {} to {}, {}", "price {} to {}: {}"),
        *("volume_mw {} to {}", "volume_mw {} to {}, {}", "volume_mw {} to {}: {}"),
        *("divisible True to False", "divisible True to False: {}"),
        *("divisible False to True", "divisible False to True: {}"),
    ),
    "the titles in the rule sets": (
        "Secondary Regulation (aFRR)",
        "Tertiary Regulation (mFRR)",
        "Replacement Reserves (RR)",
    ),
    "pydantic's, about a setting": (
        "Input should be {}",
        "Input should be greater than {}",
        "Input should be greater than or equal to {}",
        "Input should be less than {}",
        "Input should be less than or equal to {}",
        "Input should be a finite number",
        "Input should be a valid boolean, unable to interpret input",
        "Input should be a valid integer, got a number with a fractional part",
        "Input should be a valid integer, unable to parse string as an integer",
        "Input should be a valid list",
        "Input should be a valid number, unable to parse string as a number",
        "Input should be a valid string",
        "Tuple should have at least 1 item after validation, not 0",
    ),
    "stored by earlier versions": (
        "the submit step",
        "{} MW activated",
        "revision {} guarantees {} kW",
        "No programme was nominated in time from {}.",
        "The forecast stands in for it.",
        "Other bids may be called in full all day, since fewer than {} days of activations are known.",
        "The fleet may no longer be able to deliver {}, and the gate has closed.",
    ),
}
# The code joins these to others, and the entries "joined by code" stand for them.
_HALVES = {
    *("device_id {}", "this interval"),
    *("(from {})", ", in place of: {}", "The cancellation of bid", "Value error,", "{} {} to {}"),
    *(
        "{} {} was refused: {}.",
        "{}{} is {}: it should be a number.",
    ),
}

_FIELD = "{}"
_SENTENCE_IN_A_FIELD = re.compile(r"^\{\} (?=[A-Z][a-z]+ )")
_LOG_LEVELS = {"debug", "info", "warning", "error", "exception"}


def message_ids():
    files = {path for pattern in SHOWN for path in ROOT.glob(pattern)} - {ROOT / name for name in NOT_SHOWN}
    found = (text for path in sorted(files) for text in messages_in(path.read_text(encoding="utf-8")))
    return {*found, *_console_refusals(), *(_numbered(text) for texts in _UNSEEN.values() for text in texts)}


def _console_refusals():
    """The console raises these in English, since the API gives them too."""
    for path in set((ROOT / "vbflex" / "console").glob("*.py")) - {ROOT / "vbflex" / "console" / "api.py"}:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Call) and getattr(node.func, "id", "") in (
                "HTTPException",
                "InputError",
                "failure",
            ):
                yield from messages_in(ast.unparse(node))


def messages_in(source):
    for text in _strings(ast.parse(source), {}):
        if " " in text and not _NO_PROSE.search(text):
            for sentence in sentences(text)[::2]:
                sentence = _SENTENCE_IN_A_FIELD.sub("", sentence.strip())
                if re.search("[a-z]{2}", sentence) and sentence not in _HALVES:
                    yield _numbered(sentence)


def _numbered(text):
    numbers = itertools.count()
    return re.sub(r"\{\}", lambda _: f"{{{next(numbers)}}}", str(text))


def _strings(node, names):
    """`names` are the local strings of the function that `node` is in."""
    match node:
        case ast.Expr(ast.Constant()) | ast.Assert() | ast.arg():
            return
        case ast.Call(ast.Attribute(attr=level)) if level in _LOG_LEVELS:
            return
        case ast.Constant(str(text)) if re.search(r"\w\]? \| \w", text):  # a type in quotes
            return
        case ast.Call(ast.Name("counted"), [_, ast.Constant(noun)]):
            yield from (f"1 {noun}", f"{_FIELD} {noun}s")
            return
        case ast.FunctionDef():
            names = _local_strings(node)
        case ast.Assign() if any(node.value in values for values in names.values()):
            yield from _strings_in_fields(node.value, names)
            return
        case ast.JoinedStr() | ast.Constant(str()):
            yield from _forms(node, names)
            yield from _strings_in_fields(node, names)
            return
    for child in ast.iter_child_nodes(node):
        yield from _strings(child, names)


def _strings_in_fields(node, names):
    for field in ast.walk(node):
        if isinstance(field, ast.FormattedValue) and _forms(field.value, names) == [_FIELD]:
            yield from _strings(field.value, names)


def _local_strings(function):
    """The names that are given only strings, and are used only in f-strings."""
    values, uses = defaultdict(list), defaultdict(int)
    for node in ast.walk(function):
        match node:
            case ast.Assign([ast.Name(name)], value) if _FIELD not in _forms(value, {}):
                values[name].append(value)
                uses[name] -= 1
            case ast.FormattedValue(ast.Name(name)):
                uses[name] -= 1
            case ast.Name(name) | ast.arg(name):
                uses[name] += 1
    return {name: given for name, given in values.items() if not uses[name]}


def _forms(node, names):
    """Each text that an expression can give, with `{}` for what the source does not tell."""
    match node:
        case ast.Constant(str(text)):
            return [text]
        case ast.JoinedStr(parts):
            return ["".join(form) for form in itertools.product(*(_forms(part, names) for part in parts))]
        case ast.FormattedValue(value, -1, None):
            return _forms(value, names)
        case ast.IfExp(_, one, other):
            return [*_forms(one, names), *_forms(other, names)]
        case ast.BinOp(ast.Constant(str(text)), ast.Mult()):
            return [text, ""]
        case ast.Name(name) if name in names:
            others = {other: values for other, values in names.items() if other != name}
            return [form for value in names[name] for form in _forms(value, others)]
    return [_FIELD]
