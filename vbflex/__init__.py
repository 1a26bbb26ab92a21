"""Guaranteed flexibility of a fleet of fridges, water heaters and heat pumps.

The names in `__all__` are public. Every module below this package is internal.
"""

from typing import TYPE_CHECKING, Any

from vbflex.errors import InputError, VbflexError

if TYPE_CHECKING:
    from vbflex.api import Controller, predict, read_fleet, read_weather

__all__ = ["Controller", "InputError", "VbflexError", "predict", "read_fleet", "read_weather"]


def __getattr__(name: str) -> Any:
    """Load pandas and numba on first use, so that the command line starts at once."""
    if name in __all__:
        from vbflex import api

        return getattr(api, name)
    raise AttributeError(f"module 'vbflex' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
