"""What a prediction takes for granted, and the two presets."""

from dataclasses import dataclass, field

from vbflex.errors import InputError


@dataclass(frozen=True)
class Assumptions:
    """Attributes:
    preset: the preset that these values started from.
    risk: the accepted probability of not delivering, epsilon in the paper.
    confidence: how sure the trials must make us of that, 1 − delta in the paper.
    trials: None for the fewest that can show it. More trials allow some failures, and so more power.
    tolerance_kw: the bisection's resolution, gamma in the paper.
    noise_c_per_sqrt_min, min_dwell_min: for devices that state none.
    uncertain_weather: each trial draws its own error of the forecast.
    uncertain_model: each trial draws the errors that calibration measured.
    on_by_duty: an unknown `is_on` follows the duty cycle, and not a coin.
    bounded_energy: no promise may exceed the energy that the bands can hold.
    carry_over: one delivery affects the next. The paper has none of these five.
    silent_share: the probability that a device, on its own, does not answer the controller.
    outage_probability, outage_share: how likely it is that many stop answering at once, and how many.
    parameter_error: relative standard deviation of each device's time constant and gain.
    switches_per_day: by kind of device, the most that the controller may make.
    """

    preset: str
    min_dwell_min: float
    uncertain_weather: bool = True
    uncertain_model: bool = True
    on_by_duty: bool = True
    bounded_energy: bool = True
    carry_over: bool = True
    risk: float = 0.02
    confidence: float = 0.995
    trials: int | None = None
    tolerance_kw: float = 1.0
    noise_c_per_sqrt_min: float = 0.05
    silent_share: float = 0.0
    outage_probability: float = 0.0
    outage_share: float = 0.0
    parameter_error: float = 0.0
    switches_per_day: dict[str, int] = field(default_factory=dict, hash=False)


BEYOND_THE_PAPER = ("uncertain_weather", "uncertain_model", "on_by_duty", "bounded_energy", "carry_over")

PRESETS = {
    "paper": Assumptions(
        "paper",
        min_dwell_min=2,
        uncertain_weather=False,
        uncertain_model=False,
        on_by_duty=False,
        bounded_energy=False,
        carry_over=False,
    ),
    "field": Assumptions("field", min_dwell_min=3),
}


def preset_named(name: str) -> Assumptions:
    if name not in PRESETS:
        raise InputError(f"There is no preset {name!r}. Choose {' or '.join(PRESETS)}.")
    return PRESETS[name]
