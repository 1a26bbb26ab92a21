"""Why a device could not be fitted, or only in part."""

from enum import Enum


class Reason(Enum):
    """The name, in lower case, goes into the fitted file. The value completes a warning."""

    NO_TELEMETRY = "the telemetry has no usable row for them"
    TOO_LITTLE = "there are under 6 hours or 24 readings with both a temperature and a state"
    OTHER_WEEKS = "their telemetry ends over six weeks before that of the other tanks. Calibrate them apart"
    STUCK_SENSOR = "the temperature never changes"
    NO_CYCLES = "their state or power shows too few switches. Give more days, or check what reports it"
    SATURATED_SENSOR = (
        "the temperature stays at one highest or lowest value, as when a sensor's range ends inside the band"
    )
    IMPLAUSIBLE_POWER = (
        "their power is implausible: it never passes a twentieth of the rated power, or of their kind's. If it is each "
        "interval's energy, name the column energy_kwh. Otherwise check its unit, and rated_power_kw"
    )
    COARSE_METER = "the steps of energy_kwh are too large to show when they ran. Give is_on or power_kw"
    NO_AMBIENT = (
        "a heat pump needs the outdoor temperature: ambient_c, or a --weather file that covers those days"
    )
    MIXED_MODES = (
        "they run both when it is warmer outside and when it is colder. Give telemetry of one season"
    )
    WRONG_SIDE = (
        "they heat when the air around is warmer, or cool when it is colder, and no sun or indoor gain explains it. "
        "Check kind, mode and ambient_c"
    )
    SPARSE_READINGS = "they switch too often for their readings. Read them more often"
    COARSE_SENSOR = "the sensor's steps are too large for the band, which hides the noise and the dwell"
    MODULATES = (
        "their power varies while they run, as an inverter's does, and vbflex models only devices that are on or "
        "off. If power_kw is a mean over several cycles, read them more often"
    )
    WRONG_WAY = "the temperature does not follow the state and the ambient. Check kind, mode and is_on"
    POOR_FIT = "the model does not predict the held-out readings well enough"
    POOR_FLEET_FIT = (
        "together they did not consume on held-out days what their fits predict. Houses need a reading every minute "
        "or two, and an inverter cannot be fitted"
    )
    NO_BAND = "they do not switch at steady temperatures"
    IMPLAUSIBLE = "the fitted values are outside those of any such device. Check kind and the units"


class UnfitError(Exception):
    def __init__(self, reason: Reason, quality: float = float("nan")) -> None:
        super().__init__(reason, quality)
        self.reason, self.quality = reason, quality
