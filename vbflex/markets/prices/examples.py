"""Made-up prices with the level and the shape of Spanish ones. What is computed from them is labelled synthetic."""

import math
import random
from collections.abc import Iterable
from datetime import datetime

from vbflex.markets.prices.reading import SERIES, Prices
from vbflex.times import MADRID


def example_prices(starts: Iterable[datetime]) -> Prices:
    values: dict[str, dict[datetime, float]] = {series: {} for series in SERIES}
    for start in starts:
        local, chance = start.astimezone(MADRID), random.Random(start.timestamp())
        hour = local.hour + local.minute / 60
        evening, midday, morning = (
            math.exp(-(((hour - at) / width) ** 2)) for at, width in ((21, 2.2), (14, 3), (8, 1.5))
        )
        spot = 62 + 45 * evening - 40 * midday + 15 * morning + chance.gauss(0, 4)
        prices = {
            "day_ahead": spot,
            "imbalance_up": spot - 22,
            "imbalance_down": spot + 8,
            "afrr_capacity_up": 2.2 + 3 * evening + morning + chance.random(),
            "afrr_capacity_down": 2.2 + 3 * midday + chance.random(),
        }
        for market in ("afrr", "mfrr", "rr"):
            prices[f"{market}_energy_up"] = spot + chance.expovariate(1 / 10)
            prices[f"{market}_energy_down"] = spot - chance.expovariate(1 / 12)
        for series, price in prices.items():
            values[series][start] = round(price, 2)
    return Prices(values, "synthetic example prices", synthetic=True)
