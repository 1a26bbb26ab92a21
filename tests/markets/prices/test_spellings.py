"""Other ways in which files head their prices, and state their unit and country."""

import pytest

from tests.markets.prices.test_reading import utc
from tests.tables.samples import upload
from vbflex.markets.prices.reading import read_prices
from vbflex.tables import Layout, TableError, with_layout

AT = "2026-07-19 18:15"
OMIE_TITLE = "OMIE - Mercado de electricidad;Fecha Emisión :18/07/2026 - 13:56;;19/07/2026;Mercado diario"


def price(text, series="day_ahead", **layout):
    prices = read_prices(with_layout(upload(text), Layout(**layout)), series=series)
    return prices.get("day_ahead", utc("2026-07-19 16:15"))


@pytest.mark.parametrize(
    "text",
    [
        f"time;Precio (c€/kWh)\n{AT};7,05",
        f"time;price;unit\n{AT};7,05;ct/kWh",
        f"Precios en céntimos/kWh\ntime;precio\n{AT};7,05",
        f"Prices in EUR per kWh\ntime;price\n{AT};0,0705",
        f"time;Precio (€/kWh)\n{AT};0,0705".encode().decode("cp1252"),
        f"time;price;unit\n{AT};70,5;MWh",
        f"time;price;unit\n{AT};0,0705;kWh",
        f"time;price;energy;unit\n{AT};70,5;3;kWh",
        f"time;Price (EUR/MWhe)\n{AT};70,5",
        f"time;Precio OMIE\n{AT};70,5",
        f"time;€/kWh\n{AT};0,0705",
        f"time;location;price\n{AT};Portugal;3\n{AT};Spain;70,5",
        f"time;País;price\n{AT};MI;70,5",
        f"time;price;peak_zone\n{AT};70,5;no",
    ],
)
def test_each_spelling_gives_the_same_price(text):
    assert price(text) == 70.5


def test_a_named_column_keeps_the_cents_of_its_header():
    assert price(f"time;Importe (c€/kWh)\n{AT};7,05", columns={"price": "2"}) == 70.5


@pytest.mark.parametrize(
    "text",
    [
        f"time,Day-ahead price (EUR/MWh)\n{AT},70.5",
        f"{OMIE_TITLE}\n\nFecha;Periodo;Precio marginal en el sistema portugués (EUR/MWh);"
        "Precio marginal en el sistema español (EUR/MWh);\n19/07/2026;74;3,5;70,5;\n",
        # A spreadsheet that expects semicolons has saved each line as one cell.
        '"MTU (CET/CEST),""Day-ahead Price [EUR/MWh]"",""BZN|ES"""\r\n'
        '"19.07.2026 18:00 - 19.07.2026 19:00,""70.50"""\r\n',
    ],
)
def test_these_files_name_their_own_series(text):
    assert price(text, series=None) == 70.5


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"time,price,unit\n{AT},70.5,GBP/MWh", "the prices are in 'GBP/MWh'"),
        (f"time,price,market_area\n{AT},70.5,FR", "not for Spain"),
        (f"time,Precio en céntimos\n{AT},7.05", "no column price"),
        (f"time,Precio compra,Precio venta\n{AT},70.5,71", "no column price"),
    ],
)
def test_a_price_that_may_be_another_is_refused(text, cause):
    with pytest.raises(TableError, match=cause):
        price(text)
