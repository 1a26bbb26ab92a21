"""The tables of a trading day. A plain `datetime` field round-trips as aware UTC on both databases."""

from datetime import datetime
from enum import StrEnum
from typing import Any

from sqlalchemy import JSON, CheckConstraint, Enum, Index, LargeBinary, UniqueConstraint
from sqlmodel import Field, SQLModel

from vbflex.markets.terms import Direction, Product, Status

LEAST_COVERAGE = 0.95  # a minute with less is a gap


def _words(choices: type[StrEnum]) -> Any:
    """A text column that holds an enumeration's values, so that the database reads as the documents do."""
    return Enum(
        choices,
        native_enum=False,
        length=20,
        values_callable=lambda members: [member.value for member in members],
    )


# Constraints need names, or a later migration could not alter them.
SQLModel.metadata.naming_convention = {
    "ix": "ix_%(column_0_label)s",
    "uq": "uq_%(table_name)s_%(column_0_name)s",
    "ck": "ck_%(table_name)s_%(constraint_name)s",
    "fk": "fk_%(table_name)s_%(column_0_name)s",
    "pk": "pk_%(table_name)s",
}


class Blob(SQLModel, table=True):
    """Compressed arrays, named by their hash so that equal content is stored once."""

    digest: str = Field(primary_key=True)
    content: bytes = Field(sa_type=LargeBinary)


class Snapshot(SQLModel, table=True):
    """A fleet at one instant. Its parameters rarely change, so they are kept apart from its state."""

    id: str = Field(primary_key=True)
    measured_at: datetime = Field(index=True)
    received_at: datetime
    source: str
    synthetic: bool
    devices: int
    available_devices: int
    rated_power_kw: float
    warnings: list[str] = Field(sa_type=JSON)
    parameters_digest: str = Field(foreign_key="blob.digest", index=True)
    state_digest: str = Field(foreign_key="blob.digest", index=True)
    silent_share: float = 0.0  # of the available devices, what the dispatcher could not count on


class Registration(SQLModel, table=True):
    """A fleet's parameters. The latest completes every snapshot that arrives."""

    id: int | None = Field(default=None, primary_key=True)
    registered_at: datetime
    source: str
    synthetic: bool
    parameters_digest: str = Field(foreign_key="blob.digest", index=True)


class Observation(SQLModel, table=True):
    site: str = Field(primary_key=True)
    time: datetime = Field(primary_key=True)
    temp_air_c: float
    synthetic: bool = False
    ghi_w_m2: float | None = None


class Price(SQLModel, table=True):
    """One quarter-hour of a price series."""

    series: str = Field(primary_key=True)
    start: datetime = Field(primary_key=True)
    value: float
    source: str
    synthetic: bool = False


class Outcome(StrEnum):
    DONE = "done"
    MISSED_GATE = "missed_gate"
    STALE_SNAPSHOT = "stale_snapshot"


class BiddingRun(SQLModel, table=True):
    """One attempt to bid for one deadline, with everything needed to compute its bids again."""

    id: str = Field(primary_key=True)
    market: str
    product: Product = Field(sa_type=_words(Product))
    deadline: datetime = Field(index=True)
    ran_at: datetime = Field(index=True)
    outcome: Outcome = Field(sa_type=_words(Outcome))
    flow_run_id: str | None = None
    snapshot_id: str | None = Field(default=None, foreign_key="snapshot.id", index=True)
    weather_source: str = ""
    notes: list[str] = Field(default_factory=list, sa_type=JSON)
    assumptions: dict[str, Any] = Field(default_factory=dict, sa_type=JSON)
    inputs_digest: str | None = Field(default=None, foreign_key="blob.digest", index=True)


class Bid(SQLModel, table=True):
    """One revision of a bid. `price` is in €/MWh for energy and €/MW for capacity."""

    __table_args__ = (
        UniqueConstraint("key", "revision"),
        CheckConstraint("volume_mw >= 0 AND guaranteed_kw >= 0 AND shortfall_kw >= 0", name="sizes"),
        CheckConstraint("volume_mw * 1000 <= guaranteed_kw + 0.001", name="within_guarantee"),
        Index("ix_bid_status_gate", "status", "gate"),
        Index("ix_bid_status_start", "status", "start"),
    )

    id: str = Field(primary_key=True)
    key: str
    revision: int
    market: str
    product: Product = Field(sa_type=_words(Product))
    start: datetime = Field(index=True)
    direction: Direction = Field(sa_type=_words(Direction))
    status: Status = Field(sa_type=_words(Status))
    gate: datetime
    first_due: datetime | None = None
    guaranteed_kw: float
    volume_mw: float
    shortfall_kw: float = 0.0
    baseline_kw: float
    price: float
    break_even_price: float  # a floor for capacity and for up energy, a ceiling for down energy
    divisible: bool = True
    direct: bool = False  # open to direct activation as well as scheduled
    links: list[str] = Field(default_factory=list, sa_type=JSON)  # keys whose activation rules this bid out
    explanation: dict[str, Any] = Field(default_factory=dict, sa_type=JSON)
    run_id: str = Field(foreign_key="biddingrun.id", index=True)
    created_at: datetime
    submitted_at: datetime | None = None
    awarded_mw: float | None = None
    awarded_price: float | None = None
    reason: str = ""  # why it has its status: the operator's words, or the system operator's
    decision: str | None = None  # "approved" or "rejected": an operator's last word, where it still holds
    operator_terms: dict[str, Any] = Field(
        default_factory=dict, sa_type=JSON
    )  # edits that later revisions keep
    version: int = 1  # rises with every change, so that the second of two editors is told
    planned_mw: float = 0.0  # what a bidding run or an award gave it, up to which a check may raise it again
    approved_mw: float | None = None  # the most that an operator has approved on these terms


class Audit(SQLModel, table=True):
    id: int | None = Field(default=None, primary_key=True)
    bid_id: str = Field(foreign_key="bid.id", index=True)
    at: datetime
    actor: str
    old_status: str | None
    new_status: str
    reason: str


class Dispatch(SQLModel, table=True):
    """Files for the outbox, recorded with the messages that they carry, before they appear there."""

    id: str = Field(primary_key=True)
    created_at: datetime
    gate: datetime  # the earliest among its bids or periods


class Message(SQLModel, table=True):
    """An offer or a cancellation, and the system operator's answer to it."""

    key: str = Field(primary_key=True)
    number: int = Field(primary_key=True)  # in the order of sending
    bid_id: str = Field(foreign_key="bid.id", index=True)
    cancels: bool
    sent_at: datetime
    # None for an offer that we did not think stood, until an answer showed it.
    dispatch_id: str | None = Field(default=None, foreign_key="dispatch.id", index=True)
    accepted: bool = False
    refusal: str | None = None


class Nomination(SQLModel, table=True):
    """One revision of a period's programme."""

    start: datetime = Field(primary_key=True)
    revision: int = Field(primary_key=True)
    programme_kw: float
    forecast_kw: float  # what the fleet would have consumed without any recovery
    available_kw: float  # the rated power of the devices that it is for
    gate: datetime
    created_at: datetime
    measured_at: datetime  # of its snapshot
    # None where the gate had closed, so that it was only assumed.
    dispatch_id: str | None = Field(default=None, foreign_key="dispatch.id", index=True)


class ReserveDay(SQLModel, table=True):
    """A day of the activation history, from midnight in UTC."""

    start: datetime = Field(primary_key=True)
    shares: list[list[float | None]] = Field(sa_type=JSON)  # by [hour, (up, down)]


class Activation(SQLModel, table=True):
    """The system operator's call on a bid."""

    __table_args__ = (CheckConstraint('volume_mw >= 0 AND "end" > start', name="activation_sizes"),)

    bid_id: str = Field(foreign_key="bid.id", primary_key=True)
    start: datetime = Field(primary_key=True, index=True)
    end: datetime = Field(index=True)
    volume_mw: float
    levels: list[float] = Field(
        default_factory=list, sa_type=JSON
    )  # share of the volume by minute; empty: all
    price_eur_mwh: float | None = None
    received_at: datetime
    synthetic: bool = False


class Minute(SQLModel, table=True):
    """One minute of the simulated controller. Powers other than the baseline are deviations from it."""

    time: datetime = Field(primary_key=True)
    baseline_kw: float
    request_kw: float | None  # r; None while the fleet is unmanaged
    uncontrolled_kw: float  # β: after the thermostats, before the controller
    upper_limit_kw: float  # m+
    lower_limit_kw: float  # m−
    deviation_kw: float  # after the controller
    error_kw: float | None
    switches: int
    comfort_excursion_c: float


class MeterMinute(SQLModel, table=True):
    """The available devices' consumption in one minute, as far as their meters show it."""

    time: datetime = Field(primary_key=True)
    metered_kw: float
    coverage: float  # the share of their rated power that was read
    step_min: int = 1  # of the interval that this is the mean of
    source: str
    synthetic: bool = False
    switches: int | None = None
    comfort_excursion_c: float | None = None
    settled: bool = Field(default=False, index=True)

    @property
    def is_gap(self) -> bool:
        return self.coverage < LEAST_COVERAGE


class TelemetryMinute(SQLModel, table=True):
    """Every device's readings in one minute, as compressed arrays."""

    time: datetime = Field(primary_key=True)
    ids_digest: str = Field(foreign_key="blob.digest", index=True)
    content: bytes = Field(sa_type=LargeBinary)


class FleetStop(SQLModel, table=True):
    """An operator's order that no device be commanded."""

    id: int | None = Field(default=None, primary_key=True)
    stopped_at: datetime
    stopped_by: str
    reason: str
    resumed_at: datetime | None = None
    resumed_by: str | None = None


class Heartbeat(SQLModel, table=True):
    """What a running process last said of itself."""

    process: str = Field(primary_key=True)
    at: datetime
    facts: dict[str, Any] = Field(default_factory=dict, sa_type=JSON)


class Delivery(SQLModel, table=True):
    """How one bid's activation was followed. None is what the meters do not show, and a simulation has none."""

    bid_id: str = Field(foreign_key="bid.id", primary_key=True)
    start: datetime = Field(index=True)
    end: datetime
    requested_kw: float
    max_abs_error_kw: float | None
    rmse_kw: float | None
    requested_kwh: float
    energy_kwh: float | None
    switches: int | None
    comfort_excursion_c: float | None
    delivered: bool | None
    metered: bool = False
    gap_min: int = 0  # called minutes without readings
    simulated: dict[str, Any] | None = Field(default=None, sa_type=JSON)  # beside a metered one


class LedgerEntry(SQLModel, table=True):
    """Money earned (positive) or paid (negative) in one period."""

    id: str = Field(primary_key=True)
    start: datetime = Field(index=True)
    bid_id: str | None = Field(default=None, foreign_key="bid.id", index=True)
    kind: str  # capacity, energy, penalty, imbalance or trade
    energy_mwh: float = 0.0
    cash_eur: float = 0.0
    synthetic: bool = False  # computed from made-up prices
    # Its rebound or a price is still to come. None in an entry that is outdated, until it is settled again.
    provisional: bool | None = Field(default=None, index=True)
    corrections: list[dict[str, Any]] = Field(
        default_factory=list, sa_type=JSON
    )  # what it was, until when, and why
    basis: str | None = None  # where it rests on what the fleet did: simulated, metered or gap
    simulated_cash_eur: float | None = None  # beside a metered entry


class Alert(SQLModel, table=True):
    """One cause of trouble, from when it was first seen until it cleared."""

    id: int | None = Field(default=None, primary_key=True)
    cause: str = Field(index=True)
    kind: str
    message: str
    raised_at: datetime
    last_seen_at: datetime
    logged_at: datetime | None = None
    notified_at: datetime | None = Field(default=None, index=True)  # when the webhook took it
    cleared_at: datetime | None = Field(default=None, index=True)
    acknowledged_at: datetime | None = None
    acknowledged_by: str | None = None


class Intake(SQLModel, table=True):
    """A file that has been imported, so that the same bytes arriving again change nothing."""

    digest: str = Field(primary_key=True)
    name: str
    received_at: datetime = Field(index=True)
