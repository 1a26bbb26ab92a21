"""Reading a fleet snapshot."""

from datetime import datetime
from zoneinfo import ZoneInfo

from vbflex.fleet.calibration.season import check_fitted_season
from vbflex.fleet.checks import check_devices
from vbflex.fleet.snapshot import Fleet
from vbflex.fleet.state import check_state, set_aside_outliers, settle_time
from vbflex.tables import Column, Source, Table, read_table
from vbflex.times import MADRID

KIND_WORDS = {
    "fridge": ("fridges", "refrigerator", "nevera", "frigorífico", "frigo", "refrigerador"),
    "water_heater": (
        *("water heaters", "electric water heater", "termo", "termo eléctrico", "termoacumulador"),
        *("calentador", "calentador de agua", "calentador eléctrico"),
    ),
    "heat_pump": ("heat pumps", "reversible heat pump", "bomba de calor", "bomba calor", "aerotermia"),
}
_MODE_WORDS = {
    "heat": ("heating", "calor", "calefacción", "calentar"),
    "cool": ("cooling", "cold", "frío", "refrigeración", "enfriar"),
    "": ("auto", "automático", "heat_cool"),
}
_AVAILABILITY_WORDS = {
    "true": ("available", "online", "disponible"),
    "false": ("unavailable", "offline", "no disponible", "opted out"),
}

FLEET_COLUMNS = (
    Column("device_id", "text", aliases=("id_dispositivo", "device", "dispositivo", "id"), required=True),
    Column("kind", "word", aliases=("device_type", "type", "tipo"), required=True, words=KIND_WORDS),
    Column("mode", "word", aliases=("modo",), words=_MODE_WORDS),
    Column("resistance_c_per_kw", "number", "c_per_kw", ("thermal_resistance", "resistencia_térmica")),
    Column("capacitance_kwh_per_c", "number", "kwh_per_c", ("thermal_capacitance", "capacidad_térmica")),
    Column("rated_power_kw", "number", "kw", ("nominal_power", "potencia_nominal")),
    Column("cop", "number"),
    Column("setpoint_c", "number", "c", ("target_temperature", "consigna", "temperatura_de_consigna")),
    Column("half_band_c", "number", "delta_c", ("semibanda",)),
    Column("min_dwell_min", "number", "min"),
    Column("noise_c_per_sqrt_min", "number", "c_per_sqrt_min"),
    Column("parameter_error", "number", "share"),
    Column("temperature_c", "number", "c", ("current_temperature", "temperatura", "temp")),
    Column("is_on", "flag", aliases=("on", "encendido")),
    Column("minutes_since_switch", "number"),
    Column("is_available", "flag", aliases=("available", "disponible"), words=_AVAILABILITY_WORDS),
    Column("site", "text", aliases=("emplazamiento",)),
    Column("measured_at", "time", aliases=("timestamp", "time", "datetime", "fecha_hora")),
    Column("synthetic", "flag"),
    *(Column(name, "text") for name in ("fit_status", "fit_quality", "fit_problem", "fit_assumed")),
    Column("fit_season", "word", words=_MODE_WORDS),
)


def read_fleet(source: Source, *, zone: ZoneInfo = MADRID, now: datetime | None = None) -> Fleet:
    """Read and check a snapshot, from CSV, TSV, XLSX, JSON or Parquet.

    Times without an offset are in `zone`. If `now` is given, a snapshot from after it is refused.

    Raises:
        TableError: with every problem found, up to a cap.
    """

    def check(table: Table) -> None:
        check_devices(table)
        check_state(table, now)

    table = read_table(source, FLEET_COLUMNS, zone=zone, check=check)
    measured_at = settle_time(table)
    set_aside_outliers(table)
    check_fitted_season(table, measured_at or now)
    synthetic = bool((table.numbers("synthetic") == 1).any())
    return Fleet.of(table.frame, measured_at, tuple(table.notes), synthetic)
