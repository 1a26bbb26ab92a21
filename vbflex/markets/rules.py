"""Market rules, read from the rule sets that ship with vbflex."""

import math
import tomllib
from datetime import time
from functools import cache
from importlib.resources import files
from typing import Any

from pydantic import BaseModel, ConfigDict, Field

from vbflex.errors import InputError
from vbflex.markets.terms import Product

PRICE_STEP_EUR = 0.01


class MarketRules(BaseModel):
    """One market. Times of day are local, on the day before delivery."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    title: str
    capacity_gate: time | None = None
    energy_gate_min: int | None = Field(None, ge=1, le=240)
    energy_first_due: time | None = None
    minimum_mw: float = Field(gt=0)
    step_mw: float = Field(ge=0.001)
    price_limit_eur: float = Field(gt=0)
    indivisible_bids: bool = False
    conditional_links: bool = False
    direct_activation: bool = False

    @property
    def products(self) -> list[Product]:
        gates = {Product.CAPACITY: self.capacity_gate, Product.ENERGY: self.energy_gate_min}
        return [product for product, gate in gates.items() if gate is not None]

    @property
    def both_ways(self) -> bool:
        """Whether one period can be called in both directions, as by the signal of a market for capacity."""
        return self.capacity_gate is not None

    def backs_capacity(self, product: Product) -> bool:
        """Whether bids for `product` only put an energy price on capacity that has already been sold."""
        return product is Product.ENERGY and self.capacity_gate is not None

    def volume_mw(self, guaranteed_kw: float) -> float:
        """The guaranteed power rounded down to the market's step; zero if that is below the minimum."""
        volume = round(math.floor(guaranteed_kw / 1000 / self.step_mw + 1e-9) * self.step_mw, 6)
        return volume if volume >= self.minimum_mw else 0.0

    def shortfall_kw(self, guaranteed_kw: float) -> float:
        smallest_mw = math.ceil(self.minimum_mw / self.step_mw - 1e-9) * self.step_mw
        return max(0.0, round(smallest_mw * 1000 - guaranteed_kw, 3))


class ProgrammeRules(BaseModel):
    """The energy markets in which the programme is bought: one on the day before, and one until `gate_min` ahead."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    day_ahead_gate: time
    gate_min: int
    step_mw: float


def rule_set_names() -> list[str]:
    return sorted(entry.name.removesuffix(".toml") for entry in (files("vbflex.data") / "rules").iterdir())


def read_rule_set(name: str) -> dict[str, dict[str, Any]]:
    """Each market's values, without their sources."""
    return {market: values for market, values in _read_tables(name).items() if market != "programme"}


def read_programme_rules(name: str) -> dict[str, Any]:
    return _read_tables(name)["programme"]


@cache
def _read_tables(name: str) -> dict[str, dict[str, Any]]:
    if name not in rule_set_names():
        raise InputError(f"There is no rule set {name!r}. Choose {' or '.join(rule_set_names())}.")
    markets = tomllib.loads((files("vbflex.data") / "rules" / f"{name}.toml").read_text(encoding="utf-8"))
    del markets["sources"]
    return {
        market: {key: entry["value"] if isinstance(entry, dict) else entry for key, entry in values.items()}
        for market, values in markets.items()
    }
