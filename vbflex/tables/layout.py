"""What a user says about a file that does not say it in our words: its columns, their units, and its zone."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import tzinfo


@dataclass(frozen=True)
class Layout:
    """Attributes:
    columns: for a column of ours, the file's header: `{"temp_air_c": "tmpf"}`.
    units: for a column of ours, the unit of its values: `{"temp_air_c": "°F"}`.
    timezone: of the times that have no offset, whatever a header or a title says.
    """

    columns: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    timezone: tzinfo | None = None


def naming_hint(name: str) -> str:
    """What an error about a missing column ends with."""
    return f"If the file has it under another header, give --column {name}=HEADER."
