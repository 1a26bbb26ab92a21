"""Made-up prices with the daily shape of Spanish ones. Whatever is computed from them is labelled synthetic."""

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
        spot = 75 + 55 * evening - 45 * midday + 20 * morning + chance.gauss(0, 4)
        prices = {
            "day_ahead": spot,
            "imbalance_up": spot - 20,
            "imbalance_down": spot + 20,
            "afrr_capacity_up": 9 + 10 * evening + 4 * morning + chance.random(),
            "afrr_capacity_down": 7 + 12 * midday + chance.random(),
        }
        for market in ("afrr", "mfrr", "rr"):
            prices[f"{market}_energy_up"] = spot + 25 + chance.expovariate(1 / 25)
            prices[f"{market}_energy_down"] = spot - 25 - chance.expovariate(1 / 20)
        for series, price in prices.items():
            values[series][start] = round(price, 2)
    return Prices(values, "synthetic example prices", synthetic=True)
