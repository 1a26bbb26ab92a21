"""An outdoor thermometer among Home Assistant's states or history, as a table of observations."""

from vbflex.tables.home_assistant import (
    common_sheet,
    entity_states,
    in_unit,
    is_home_assistant,
    outdoor_sensors,
)
from vbflex.tables.problems import listed, refusal, shown
from vbflex.tables.sheet import Sheet

_OTHER_QUANTITIES = (
    r"humid|humed|batter|bater|press|presion|power|potencia|energ|consum|wind|viento|rain|lluvia"
)


def has_outdoor_entity(sheet: Sheet) -> bool:
    states = entity_states(sheet)
    return bool((outdoor_sensors(states) | (states["domain"] == "weather")).any())


def outdoor_sheet(sheet: Sheet) -> Sheet:
    """The only sensor, or else the one named as outdoors, or else a weather entity. Any other sheet stays."""
    if not is_home_assistant(sheet) or ((states := entity_states(sheet))["time"] == "").all():
        return sheet
    sensors = (
        states["domain"].isin(("sensor", ""))
        & states["device_class"].isin(("temperature", ""))
        & (states["current_temperature"] == "")
        & (states["name"].str.contains("temp") | ~states["name"].str.contains(_OTHER_QUANTITIES))
    )
    forecasts = (states["domain"] == "weather") & (states["temperature"] != "")
    choices = [
        states.loc[rows, "entity_id"].unique() for rows in (outdoor_sensors(states), forecasts, sensors)
    ]
    chosen = next((names for names in choices if len(names)), states["entity_id"].unique())
    if len(chosen) != 1 or not any(map(len, choices)):
        names = listed(map(shown, chosen), len(chosen))
        message = f"no single entity is the outdoor temperature ({names}). Download that sensor alone."
        raise refusal(sheet.name, message)
    own = states[states["entity_id"] == chosen[0]]
    value, unit = (
        ("temperature", "temperature_unit")
        if forecasts[own.index].any()
        else ("state", "unit_of_measurement")
    )
    found = common_sheet(
        sheet, {"time_utc": own["time"], "temp_air_c": in_unit(own[value], own[unit], "c", "c")}
    )
    if len(own) < len(states) or not (len(choices[0]) or len(choices[1])):
        found.notes.append(f"Took {shown(chosen[0])} as the outdoor temperature.")
    return found
