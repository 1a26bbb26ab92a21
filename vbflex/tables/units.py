"""The units that a header may state, and how each becomes the unit that vbflex works in."""

from typing import NamedTuple


class Conversion(NamedTuple):
    """The value in vbflex's unit is (stated − zero) × times / over. Dividing keeps 4500 W exactly 4.5 kW."""

    times: float = 1.0
    over: float = 1.0
    zero: float = 0.0


SAME = Conversion()


def _spelt(*groups: tuple[str, Conversion]) -> dict[str, Conversion]:
    return {spelling: conversion for spellings, conversion in groups for spelling in spellings.split()}


def _ratio(above: dict[str, Conversion], below: dict[str, Conversion]) -> dict[str, Conversion]:
    return {
        f"{top}{joint}{bottom}": Conversion(up.times * down.over, up.over * down.times)
        for top, up in above.items()
        for bottom, down in below.items()
        for joint in ("per", "")
    }


def _in_thousands(family: dict[str, Conversion]) -> dict[str, Conversion]:
    return {spelling: Conversion(unit.times, unit.over * 1000) for spelling, unit in family.items()}


_CELSIUS, _FAHRENHEIT, _KELVIN = (
    "c degc celsius degreesc degreescelsius gradosc",
    "f degf fahrenheit degreesf degreesfahrenheit",
    "k kelvin",
)
_DEGREES = _spelt((f"{_CELSIUS} {_KELVIN}", SAME), (_FAHRENHEIT, Conversion(5, 9)))
_KW = _spelt(("kw", SAME), ("w watt watts vatios", Conversion(over=1000)), ("mw", Conversion(1000)))
_KWH = _spelt(
    ("kwh", SAME),
    ("wh", Conversion(over=1000)),
    ("mwh", Conversion(1000)),
    ("j", Conversion(over=3_600_000)),
    ("kj", Conversion(over=3600)),
    ("mj", Conversion(1000, 3600)),
)
_EURO = _spelt(("eur euro euros", SAME))
_CENT = _spelt(
    (
        "c ct cts cent cents centimos ceur cteur centeur centimoseur eurct eurcent eurocent",
        Conversion(over=100),
    )
)
_TRADED = _spelt(("mwh mwhe mw", SAME), ("kwh kw", Conversion(over=1000)))

# Each family is named after vbflex's unit. Its spellings are in the form that `squash` gives.
UNITS: dict[str, dict[str, Conversion]] = {
    "c": _spelt((_CELSIUS, SAME), (_FAHRENHEIT, Conversion(5, 9, 32)), (_KELVIN, Conversion(zero=273.15))),
    "delta_c": _DEGREES,
    "kw": _KW,
    "mw": _in_thousands(_KW),
    "kwh": _KWH,
    "mwh": _in_thousands(_KWH),
    "min": _spelt(
        ("min mins minutes minutos", SAME),
        ("s sec secs seconds segundos", Conversion(over=60)),
        ("h hours horas", Conversion(60)),
    ),
    "c_per_kw": _ratio(_DEGREES, _KW),
    "kwh_per_c": _ratio(_KWH, _DEGREES),
    "c_per_sqrt_min": _ratio(_DEGREES, {"sqrtmin": SAME}),
    "eur_mwh": _EURO | _ratio(_EURO | _CENT, _TRADED),
    "w_m2": _ratio(_spelt(("w", SAME), ("kw", Conversion(1000))), {"m2": SAME}),
    "l": _spelt(
        ("l litres liters litros", SAME), ("m3", Conversion(1000)), ("gal gallons", Conversion(3.785412))
    ),
    "share": _spelt(("pct percent", Conversion(over=100))),
}

# Units that are recognised only so that a column which states one is refused rather than ignored.
ANY_UNIT = {"hp", "cv", "btu", "btuh", "btuperh", "kcal", "kcalperh", "va", "kva", "usd", "usdpermwh"}.union(
    *UNITS.values()
)
