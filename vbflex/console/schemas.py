"""What the API takes and gives. These field names are public, and are those of the commands' `--json`."""

from datetime import datetime
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, Field

from vbflex.console.state import Name
from vbflex.markets.terms import Direction, Product, Status
from vbflex.pipeline.book.review import MAX_REASON_LENGTH
from vbflex.pipeline.operations.dispatching import DispatcherStatus
from vbflex.tables import Problem
from vbflex.times import MADRID

Instant = Annotated[datetime, AfterValidator(lambda instant: instant.astimezone(MADRID))]
Version = Annotated[
    int | None,
    Field(description="The version that you read. If the bid has changed since, the answer is 409."),
]
Next = Annotated[str | None, Field(description="Pass it as `after` for the next page. Null on the last.")]


class Request(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, strict=True)


class SeenBid(Request):
    id: Name
    version: Version = None


class Decision(Request):
    decision: Literal["approved", "rejected"]
    bids: list[SeenBid] = Field(min_length=1, max_length=1000)
    reason: str = Field("", max_length=MAX_REASON_LENGTH)


class Reason(Request):
    reason: str = Field("", max_length=MAX_REASON_LENGTH)


class Action(Reason):
    version: Version = None


class Edit(Action):
    price: float | None = None
    volume_mw: float | None = None
    divisible: bool | None = None


class Bid(BaseModel):
    id: str
    key: str = Field(description="What all revisions share.")
    market: str
    product: Product
    revision: int
    start: Instant
    direction: Direction
    guaranteed_kw: float
    volume_mw: float
    shortfall_kw: float
    baseline_kw: float
    price: float = Field(description="€/MWh for energy, €/MW for capacity.")
    divisible: bool
    direct: bool
    links: list[str]
    status: Status
    reason: str
    gate: Instant
    first_due: Instant | None
    created_at: Instant
    submitted_at: Instant | None
    awarded_mw: float | None
    awarded_price: float | None
    version: int


class AuditRow(BaseModel):
    bid_id: str
    at: Instant
    actor: str
    old_status: Status | None
    new_status: Status
    reason: str


class Activation(BaseModel):
    start: Instant
    end: Instant
    volume_mw: float
    price_eur_mwh: float | None
    received_at: Instant
    synthetic: bool


class LiveActivation(BaseModel):
    """Powers and energies are positive in the bid's direction. The response is null until a minute of it is known."""

    bid_id: str
    market: str
    direction: Direction
    start: Instant
    end: Instant
    seconds_left: int
    requested_kw: float = Field(description="In this minute.")
    basis: Literal["estimated", "metered", "simulated"] | None = Field(
        description="Estimated is by the dispatcher."
    )
    response_at: Instant | None = Field(description="The last minute that is known.")
    requested_then_kw: float | None
    response_kw: float | None
    requested_kwh: float | None = Field(description="In the minutes that are metered or simulated.")
    energy_kwh: float | None


class LiveActivations(BaseModel):
    items: list[LiveActivation]


class BidDetails(Bid):
    break_even_price: float
    why: str
    lead_min: int | None
    outdoor_c: float | None
    outdoor_range_c: list[float] | None
    limited_by: list[str] | None
    calls: str = Field(description="What was assumed of other bids: cautious, or drawn from their history.")
    weather_source: str
    notes: list[str]
    assumptions: dict[str, Any]
    snapshot_id: str | None
    flow_run_id: str | None
    activations: list[Activation]
    live: LiveActivation | None = Field(description="While it is activated.")
    audit: list[AuditRow]


class BidPage(BaseModel):
    items: list[Bid]
    next: Next


class ChangedBids(BaseModel):
    bids: list[Bid]
    warnings: list[str] = Field(description="Such as a price that loses money.")


class SimulatedDelivery(BaseModel):
    energy_kwh: float
    max_abs_error_kw: float
    rmse_kw: float
    delivered: bool


class Delivery(BaseModel):
    """How an activation was followed. Only a metered one has nulls, for what its readings do not show."""

    bid_id: str
    market: str
    direction: Direction
    start: Instant
    end: Instant
    requested_kw: float
    max_abs_error_kw: float | None
    rmse_kw: float | None
    requested_kwh: float
    energy_kwh: float | None
    switches: int | None
    comfort_excursion_c: float | None
    delivered: bool | None
    metered: bool = Field(description="False if it is a simulation of the controller.")
    gap_min: int = Field(description="The called minutes that have no readings.")
    simulated: SimulatedDelivery | None = Field(description="Beside a metered one.")


class Minute(BaseModel):
    """Powers other than the baseline are consumption minus baseline, so up is negative. The limits are simulated."""

    time: Instant
    baseline_kw: float | None
    request_kw: float | None
    deviation_kw: float | None = Field(description="Null in a gap in the readings.")
    error_kw: float | None
    lower_limit_kw: float | None
    upper_limit_kw: float | None
    simulated_deviation_kw: float | None = Field(None, description="Beside a metered one.")


class DeliveryDetails(Delivery):
    minutes: list[Minute]


class DeliveryPage(BaseModel):
    items: list[Delivery]
    next: Next


class ProgrammePeriod(BaseModel):
    start: Instant
    programme_kw: float
    forecast_kw: float = Field(description="Without any recovery, as of the last revision.")
    first_kw: float = Field(description="The first revision.")
    revision: int
    gate: Instant
    created_at: Instant
    fixed: bool = Field(description="Its gate has closed.")
    nominated: bool = Field(description="False if it was only assumed, and never sent.")


class Programme(BaseModel):
    items: list[ProgrammePeriod]
    next: Next


class Correction(BaseModel):
    """What an entry was until it was settled again."""

    at: Instant
    reason: str
    energy_mwh: float
    cash_eur: float


class LedgerEntry(BaseModel):
    id: str
    start: Instant
    bid_id: str | None
    kind: str = Field(description="capacity, energy, imbalance, penalty or trade.")
    energy_mwh: float = Field(description="Positive for up.")
    cash_eur: float = Field(description="Positive if it is received.")
    provisional: bool = Field(description="Its rebound, a price or a meter reading is still to come.")
    basis: str | None = Field(
        description="Of an imbalance or its penalty: simulated, metered, or gap if only in part."
    )
    simulated_cash_eur: float | None = Field(description="Beside a metered one.")
    synthetic: bool = Field(description="It rests on a made-up or assumed price.")
    corrections: list[Correction]


class LedgerPage(BaseModel):
    items: list[LedgerEntry]
    next: Next


class Snapshot(BaseModel):
    id: str
    measured_at: Instant
    synthetic: bool
    devices: int
    available_devices: int
    rated_power_kw: float
    warnings: list[str]


class Dispatcher(DispatcherStatus):
    reported_at: Instant | None = None
    stopped_at: Instant | None = None
    problems_found: list[str] = Field(alias="problems", description="Empty when all is well.")


class Alert(BaseModel):
    id: int
    kind: str
    message: str
    raised_at: Instant
    last_seen_at: Instant
    cleared_at: Instant | None
    acknowledged_at: Instant | None
    acknowledged_by: str | None


class AlertPage(BaseModel):
    items: list[Alert]
    next: int | None = Field(description="Pass it as `after` for the next page. Null on the last.")


class Failure(BaseModel):
    detail: str
    problems: list[Problem] = Field([], description="For a file: its first problems, by line.")
    total: int | None = Field(None, description="For a file: how many problems it has.")
