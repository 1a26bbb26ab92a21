"""Stored observations and prices."""

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import Any

import numpy as np
import pandas as pd
from sqlalchemy import ColumnElement, case, type_coerce
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.types import NullType
from sqlmodel import Session, SQLModel, col, func, select

from vbflex.markets.prices.reading import Prices
from vbflex.store.tables import Observation, Price
from vbflex.weather.series import DatedSeries, if_any_known


def save_observations(session: Session, site: str, series: DatedSeries) -> None:
    """A reading without an irradiance leaves the one that is stored for its time, unless that was simulated."""
    ghi_at = dict(zip(*(part.tolist() for part in series.ghi_readings), strict=True))
    rows = [
        {
            "site": site,
            "time": datetime.fromtimestamp(time_s, UTC),
            "temp_air_c": value,
            "ghi_w_m2": ghi_at.get(time_s),
            "synthetic": series.synthetic,
        }
        for time_s, value in zip(series.epoch_s.tolist(), series.temp_air_c.tolist(), strict=True)
    ]
    # The row is about to be marked as real, which a made-up irradiance must not become.
    measured = case((~col(Observation.synthetic), col(Observation.ghi_w_m2)))
    _upsert(
        session,
        Observation,
        ("site", "time"),
        rows,
        replace=not series.synthetic,
        kept={"ghi_w_m2": measured},
    )


def load_observations(session: Session, site: str, first: datetime, last: datetime) -> DatedSeries | None:
    # Every run reads years of these, and converting their times one by one would take most of a check's time.
    raw_time = type_coerce(Observation.time, NullType())
    query = select(raw_time, Observation.temp_air_c, Observation.ghi_w_m2, Observation.synthetic)
    query = query.where(Observation.site == site, col(Observation.time).between(first, last))
    with session.connection().execute(query.order_by(col(Observation.time))) as result:
        rows = result.cursor.fetchall()
    if not rows:
        return None
    times, values, ghi_w_m2, synthetic = zip(*rows, strict=True)
    source = f"{'simulated ' * synthetic[-1]}observations at {site}"
    return DatedSeries(
        pd.to_datetime(list(times), utc=True, format="ISO8601").as_unit("us").asi8 / 1e6,
        np.array(values),
        source,
        bool(synthetic[-1]),
        ghi_w_m2=if_any_known(np.array(ghi_w_m2, float)),
    )


def last_observation_time(session: Session, site: str, at: datetime) -> datetime | None:
    return session.exec(
        select(func.max(Observation.time)).where(Observation.site == site, Observation.time <= at)
    ).one()


def save_prices(session: Session, prices: Prices) -> int:
    """Store prices, and say how many. Made-up prices never replace others."""
    rows = [
        {
            "series": series,
            "start": start,
            "value": float(value),
            "source": prices.source,
            "synthetic": prices.synthetic,
        }
        for series, values in prices.values.items()
        for start, value in values.items()
    ]
    _upsert(session, Price, ("series", "start"), rows, replace=not prices.synthetic)
    return len(rows)


def load_prices(
    session: Session, series: Sequence[str], first: datetime, end: datetime
) -> dict[tuple[str, datetime], Price]:
    rows = session.exec(
        select(Price).where(col(Price.series).in_(series), Price.start >= first, Price.start < end)
    )
    return {(row.series, row.start): row for row in rows}


def _upsert(
    session: Session,
    table: type[SQLModel],
    key: Sequence[str],
    rows: Sequence[Mapping[str, Any]],
    replace: bool,
    kept: Mapping[str, ColumnElement[Any]] | None = None,
) -> None:
    """`kept` gives, for some columns, what a replaced row holds where the new row has nothing."""
    if not rows:
        return
    connection = session.connection()
    insert = sqlite.insert(table) if connection.dialect.name == "sqlite" else postgresql.insert(table)
    changes: dict[str, ColumnElement[Any]] = {
        name: insert.excluded[name] for name in rows[0] if name not in key
    }
    changes |= {name: func.coalesce(changes[name], old) for name, old in (kept or {}).items()}
    connection.execute(
        insert.on_conflict_do_update(index_elements=key, set_=changes)
        if replace
        else insert.on_conflict_do_nothing(),
        rows,
    )
