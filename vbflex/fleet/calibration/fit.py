"""What fitting a device gives, whatever its model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from vbflex.fleet.calibration.reasons import Reason, UnfitError
from vbflex.fleet.checks import LIMITS, LIMITS_BY_KIND
from vbflex.fleet.readings import Readings
from vbflex.fleet.snapshot import MODEL_PARAMETERS, Fleet

CAUTIOUS_ERROR = 0.3

_DIGITS = 5

Parameters = Mapping[str, float]


@dataclass(frozen=True, eq=False)
class Subject:
    """A device to be fitted. `mode` and `given` are what the fleet file states."""

    kind: str
    mode: str | None
    given: Parameters
    readings: Readings


@dataclass(frozen=True)
class DeviceFit:
    """`parameters` and `lists` hold the cells that the fit fills. With a `reason`, it is not whole."""

    parameters: Parameters = field(default_factory=dict)
    mode: str | None = None
    reason: Reason | None = None
    quality: float = np.nan
    running_kw: float = np.nan
    model: str = "rc"
    lists: Mapping[str, str] = field(default_factory=dict)
    borrowed: bool = False  # its own telemetry said too little, and the fleet's filled in

    @property
    def status(self) -> str:
        return "fitted" if self.reason is None else "partial" if self.parameters else "unfitted"

    @property
    def assumed(self) -> str:
        """Which of R, C and η do not come from the telemetry."""
        if not self.parameters:
            return "all"
        return "cop and capacitance" if self.reason is Reason.SPARSE_READINGS else "cop"


def plausible(kind: str, parameters: Parameters) -> Parameters:
    """The fitted file must pass the checks of any fleet file."""
    for name, value in parameters.items():
        low, high = LIMITS[name] if name in LIMITS else LIMITS_BY_KIND[name][kind]
        if not low <= value <= high:
            raise UnfitError(Reason.IMPLAUSIBLE)
    return parameters


def fitted_fleet(fleet: Fleet, fits: Sequence[DeviceFit]) -> Fleet:
    """The fleet with each device's fit in place of what the file stated. An unfitted device keeps its cells."""
    devices = fleet.devices.astype(dict.fromkeys(fleet.devices.select_dtypes("category"), object))
    found = pd.DataFrame(
        [
            {name: float(f"{value:.{_DIGITS}g}") for name, value in fit.parameters.items()}
            | dict(fit.lists)
            | ({"model": fit.model} if fit.model != "rc" else {})
            for fit in fits
        ],
        index=devices.index,
    )
    refitted = np.array([bool(fit.parameters) for fit in fits])
    outdated = [
        "model",
        *(name for names in MODEL_PARAMETERS.values() for name in names if name != "volume_l"),
    ]
    for name in filter(devices.__contains__, outdated):
        devices[name] = devices[name].mask(refitted)
    for name in found.columns:
        devices[name] = found[name].where(found[name].notna(), devices.get(name))
    devices["parameter_error"] = devices["parameter_error"].fillna(CAUTIOUS_ERROR)
    seasons = pd.Series([fit.mode for fit in fits], devices.index, object).where(
        devices["kind"] == "heat_pump"
    )
    devices["mode"] = devices["mode"].where(devices["mode"].notna(), seasons)
    return Fleet.of(devices, synthetic=fleet.synthetic)
