"""The ways in which devices speak. To add one, write its file and list it here."""

from collections.abc import Callable

from vbflex.dispatch.dialects.gateway import GATEWAY
from vbflex.dispatch.dialects.interface import Report
from vbflex.dispatch.dialects.shelly import SHELLY
from vbflex.dispatch.dialects.tasmota import TASMOTA

DIALECTS = (SHELLY, TASMOTA, GATEWAY)

_READERS = {
    tuple(topic.split("/")): (number, read)
    for number, dialect in enumerate(DIALECTS)
    for topic, read in dialect.readers.items()
}
SUBSCRIPTIONS = ["/".join(levels) for levels in _READERS]


def route(topic: str) -> tuple[str, int, Callable[[bytes], Report]] | None:
    """The device that a topic is of, its dialect's place in `DIALECTS`, and what reads the message."""
    levels = topic.split("/")
    for place, device in enumerate(levels[:2]):
        if found := _READERS.get((*levels[:place], "+", *levels[place + 1 :])):
            return device, *found
    return None
