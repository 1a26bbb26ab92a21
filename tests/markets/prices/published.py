"""Made-up files in the shapes that OMIE and ENTSO-E publish. Spain's nth price is n + 0.25, and Portugal's 500."""

from datetime import date

SPAIN, PORTUGAL = "10YES-REE------0", "10YPT-REN------W"


def marginal(day, count):
    rows = [f"{day.replace('-', ';')};{n};500;{n}.25;" for n in range(1, count + 1)]
    return "\r\n".join(["MARGINALPDBC;", *rows, "*", ""])


def report(day, count, unit="EUR/MWh", title="Precio del mercado diario"):
    labels = [f"H{n // 4 + 1}Q{n % 4 + 1}" if count > 25 else str(n + 1) for n in range(count)]
    issued = "Fecha Emisión :01/01/2020 - 13:40"
    return "\n".join(
        [
            f"OMIE - Mercado de electricidad;{issued};;{date.fromisoformat(day):%d/%m/%Y};{title} ({unit});;;;",
            "",
            f";{';'.join(labels)};",
            f"Precio marginal en el sistema portugués ({unit});{'   500,00;' * count}",
            f"Precio marginal en el sistema español ({unit});"
            + "".join(f"   {n + 1},25;" for n in range(count)),
            f"Energía total de compra sistema español (MWh);{' 16.095,8;' * count}",
            ";" * count,
            "",
        ]
    )


def time_series(points, area=SPAIN, resolution="PT15M", curve="A03", contract="A01", currency="EUR"):
    """One hour, from 16:00 UTC on 19 July 2026. A point is a position and its price, or its own elements."""
    amounts = [
        (at, price if isinstance(price, str) else f"<price.amount>{price}</price.amount>")
        for at, price in points
    ]
    return (
        f"<TimeSeries><in_Domain.mRID>{area}</in_Domain.mRID>"
        f"<contract_MarketAgreement.type>{contract}</contract_MarketAgreement.type>"
        f"<currency_Unit.name>{currency}</currency_Unit.name><curveType>{curve}</curveType>\n<Period><timeInterval>"
        "<start>2026-07-19T16:00Z</start><end>2026-07-19T17:00Z</end></timeInterval>"
        f"<resolution>{resolution}</resolution>\n"
        + "".join(f"<Point><position>{at}</position>{amount}</Point>\n" for at, amount in amounts)
        + "</Period></TimeSeries>"
    )


def document(*series, kind="A44", root="Publication"):
    return (
        f'<?xml version="1.0" encoding="utf-8"?>\n<{root}_MarketDocument xmlns="urn:made-up">'
        f"<type>{kind}</type>{''.join(series)}</{root}_MarketDocument>\n"
    )


def export(*ranges, area="BZN|ES", zone="CET/CEST"):
    header = f'"MTU ({zone})","Area","Sequence","Day-ahead Price (EUR/MWh)","Intraday Price (EUR/MWh)"'
    rows = [f'"{one}","{area}","Without Sequence","{n}.25","500"' for n, one in enumerate(ranges, start=1)]
    return "\n".join([header, *rows, ""])
