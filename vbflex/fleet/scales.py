"""The scale in which impossible temperatures would make sense."""

import numpy as np

from vbflex.engine.devices import Floats


def unit_hints(column: str, values: Floats, low_c: Floats, high_c: Floats) -> str:
    """A sentence for each scale that puts most of the values within their limits."""
    stem = column.removesuffix("_c")
    return " ".join(
        f"If the readings are in {unit}, {remedy}."
        for unit, celsius, remedy in (
            ("Fahrenheit", (values - 32) / 1.8, f"name the column {stem}_f"),
            ("kelvin", values - 273.15, f"name the column {stem}_k"),
            ("tenths of a degree", values / 10, "divide them by 10"),
        )
        if np.mean((celsius >= low_c) & (celsius <= high_c)) > 0.5
    )
