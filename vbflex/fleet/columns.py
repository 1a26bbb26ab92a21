"""The columns of a fleet file."""

from vbflex.tables import Column

KIND_WORDS = {
    "fridge": (
        "fridges",
        "refrigerator",
        "nevera",
        "frigorífico",
        "frigo",
        "refrigerador",
        "freezer",
        "congelador",
        "arcón",
        "arcón congelador",
        "cámara frigorífica",
    ),
    "water_heater": (
        *("water heaters", "electric water heater", "termo", "termo eléctrico", "termoacumulador"),
        *("calentador", "calentador de agua", "calentador eléctrico"),
    ),
    "heat_pump": (
        "heat pumps",
        "reversible heat pump",
        "bomba de calor",
        "bomba calor",
        "aerotermia",
        "air conditioner",
        "aire acondicionado",
        "climatizador",
    ),
}
MODE_WORDS = {
    "heat": ("heating", "calor", "calefacción", "calentar"),
    "cool": ("cooling", "cold", "frío", "refrigeración", "enfriar"),
    "": ("auto", "automático", "heat_cool"),
}
UNAVAILABLE_WORDS = (
    *("unavailable", "offline", "no disponible", "opted out", "not available", "disconnected", "unreachable"),
    *("disabled", "error", "fault", "desconectado", "desconectada", "sin conexión", "fuera de línea"),
    *("fuera de servicio", "deshabilitado", "deshabilitada", "averiado", "averiada"),
)
_AVAILABILITY_WORDS = {"true": ("available", "online", "disponible"), "false": UNAVAILABLE_WORDS}
_ACTION_WORDS = {
    "true": (
        "heating",
        "cooling",
        "preheating",
        "defrosting",
        "drying",
        "running",
        "calentando",
        "enfriando",
    ),
    "false": ("idle", "fan", "standby", "inactivo", "en reposo", "parado"),
}
CURRENT_TEMPERATURE = (
    *("current_temp", "temperatura_actual", "local_temperature", "measured_temperature", "measured_temp"),
    *("actual_temperature", "actual_temp", "temperature_current", "temp_current", "temperature_actual"),
    *("temp_actual", "current_water_temperature", "temperatura_medida", "temperatura_real"),
)

DEVICE_ID = Column(
    "device_id",
    "text",
    aliases=("id_dispositivo", "device", "dispositivo", "id", "identificador", "entity_id"),
    required=True,
)
TEMPERATURE = Column(
    "temperature_c", "number", "c", ("current_temperature", "temperatura", "temp", *CURRENT_TEMPERATURE)
)
IS_ON = Column("is_on", "flag", aliases=("on", "encendido", "en_marcha", "hvac_action"), words=_ACTION_WORDS)
# A nameplate's, or what the device draws now: the values must tell.
PLAIN_POWER = Column("potencia_kw", "number", "kw")
STATE_COLUMNS = (
    TEMPERATURE,
    IS_ON,
    Column("minutes_since_switch", "number"),
    Column("is_available", "flag", aliases=("available", "disponible"), words=_AVAILABILITY_WORDS),
    Column("measured_at", "time", aliases=("timestamp", "time", "datetime", "fecha_hora", "fecha_y_hora")),
    Column("synthetic", "flag"),
)
FLEET_COLUMNS = (
    DEVICE_ID,
    Column("kind", "word", aliases=("device_type", "type", "tipo"), required=True, words=KIND_WORDS),
    Column("mode", "word", aliases=("modo",), words=MODE_WORDS),
    Column("resistance_c_per_kw", "number", "c_per_kw", ("thermal_resistance", "resistencia_térmica")),
    Column("capacitance_kwh_per_c", "number", "kwh_per_c", ("thermal_capacitance", "capacidad_térmica")),
    Column("rated_power_kw", "number", "kw", ("nominal_power", "potencia_nominal")),
    Column("cop", "number"),
    Column(
        "setpoint_c",
        "number",
        "c",
        (
            *("target_temperature", "consigna", "temperatura_de_consigna", "temperatura_objetivo"),
            *("target_temp", "set_temperature", "set_temp", "temp_set"),
        ),
    ),
    Column("half_band_c", "number", "delta_c", ("semibanda",)),
    Column("min_dwell_min", "number", "min"),
    Column("noise_c_per_sqrt_min", "number", "c_per_sqrt_min"),
    Column("parameter_error", "number", "share"),
    Column("control", "word", words={"full": ("total", "completo"), "cut": ("relay", "relé", "corte")}),
    Column("hold_off_min", "number", "min"),
    *STATE_COLUMNS,
    Column("site", "text", aliases=("emplazamiento",)),
    *(Column(name, "text") for name in ("fit_status", "fit_quality", "fit_problem", "fit_assumed")),
    Column("fit_season", "word", words=MODE_WORDS),
    *(Column(f"fit_{what}_error", "text") for what in ("baseline", "lower", "upper")),
)
# Many exports have a `model` or a `volume` of their own, so these count only where `model` names one of ours.
MODEL_COLUMNS = (
    Column("model", "word", words={"rc": (), "tank": (), "house": ()}),
    Column("volume_l", "number", "l", ("volumen", "tank_volume")),
    Column("element_height", "number", "share"),
    Column("thermostat_share", "number", "share"),
    Column("layer_conduction_kw_per_c", "number"),
    Column("draws_l_per_day", "number"),
    Column("draw_profile", "text"),
    Column("draw_sizes", "text"),
    Column("mass_kwh_per_c", "number"),
    Column("mass_coupling_kw_per_c", "number"),
    *(Column(f"{sun}_{on}_m2", "number") for sun in ("sun", "low_sun") for on in ("air", "mass")),
    Column("gains_kw", "text"),
    Column("rated_outdoor_c", "number"),
    Column("power_slope_per_c", "number"),
    Column("heat_slope_per_c", "number"),
)
