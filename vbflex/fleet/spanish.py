"""Synthetic tanks, flats and houses, of the sizes that are common in Spain."""

import numpy as np
import pandas as pd

from vbflex.fleet.kinds import model_defaults, standing_resistance_c_per_kw
from vbflex.fleet.lists import list_cell

_LITRES_A_PERSON = 40  # at 45 °C; the building code's 28 at 60 °C
_FLATS = 0.65  # of Spain's homes
_HABITS_H = (-1, 0, 1, 2)
_WEEKEND_LATER_H = 2


def spanish_tanks(count: int, seed: int) -> pd.DataFrame:
    """Electric tanks of 80 to 150 L, for homes of two to four people."""
    draw = iter(np.random.default_rng([seed, 10]).random((count, 7)).T)
    size = np.searchsorted([0.45, 0.75], next(draw))
    volume_l = np.array([80.0, 100.0, 150.0])[size]
    hours = np.array(model_defaults("tank")["draw_profile"].split(), float)
    profiles = [list_cell([*np.roll(hours, h), *np.roll(hours, h + _WEEKEND_LATER_H)]) for h in _HABITS_H]
    return pd.DataFrame(
        {
            "kind": "water_heater",
            "model": "tank",
            "volume_l": volume_l,
            "rated_power_kw": np.array([1.5, 1.5, 2.0])[size],
            "resistance_c_per_kw": standing_resistance_c_per_kw(volume_l) * _between(0.8, 1.25, next(draw)),
            "setpoint_c": _between(52, 60, next(draw)),
            "half_band_c": _between(2, 3.5, next(draw)),
            "element_height": _between(0.08, 0.25, next(draw)),
            "draws_l_per_day": (2 + size) * _LITRES_A_PERSON * _between(0.6, 1.4, next(draw)),
            "draw_profile": pd.Categorical.from_codes(
                (next(draw) * len(profiles)).astype(int), pd.Index(profiles)
            ),
        }
    ).round(2)


def spanish_houses(count: int, seed: int, cooling: bool) -> pd.DataFrame:
    """Flats of 60 to 100 m² and houses of 100 to 180 m², each with one reversible heat pump that is on or off."""
    draw = iter(np.random.default_rng([seed, 11]).random((count, 9)).T)
    flat, size, walls = next(draw) < _FLATS, next(draw), next(draw)
    floor_m2 = np.where(flat, _between(60, 100, size), _between(100, 180, size))
    loss_w_per_m2_c = np.where(flat, _between(1.2, 2.2, walls), _between(1.8, 2.8, walls))
    cop, windows_m2 = _between(3, 4, next(draw)), floor_m2 * _between(0.005, 0.015, next(draw))
    return pd.DataFrame(
        {
            "kind": "heat_pump",
            "model": "house",
            "mode": "cool" if cooling else "heat",
            "resistance_c_per_kw": 1000 / (loss_w_per_m2_c * floor_m2),
            "capacitance_kwh_per_c": 0.003 * floor_m2,  # the air, and what follows it within minutes
            "rated_power_kw": floor_m2 * _between(0.07, 0.095, next(draw)) / cop,
            "cop": cop,
            "setpoint_c": (24 if cooling else 20) + 2 * next(draw),
            "half_band_c": _between(0.5, 0.75, next(draw)),
            "mass_kwh_per_c": floor_m2 * _between(0.03, 0.07, next(draw)),
            "mass_coupling_kw_per_c": 0.028 * floor_m2,
            **{
                f"{sun}_{on}_m2": share * windows_m2
                for sun, share in (("sun", 0.5), ("low_sun", 1))
                for on in ("air", "mass")
            },
        }
    ).round(3)


def _between(low: float, high: float, share: np.ndarray) -> np.ndarray:
    return np.asarray(low + (high - low) * share)
