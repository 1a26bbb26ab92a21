"""The tables of a trading day."""

import sqlalchemy as sa
from alembic import op
from sqlmodel.sql.sqltypes import UTCDateTime

revision = "0001"
down_revision = None


def upgrade() -> None:
    op.create_table(
        "alert",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("cause", sa.String(), nullable=False),
        sa.Column("kind", sa.String(), nullable=False),
        sa.Column("message", sa.String(), nullable=False),
        sa.Column("raised_at", UTCDateTime(), nullable=False),
        sa.Column("last_seen_at", UTCDateTime(), nullable=False),
        sa.Column("logged_at", UTCDateTime(), nullable=True),
        sa.Column("notified_at", UTCDateTime(), nullable=True),
        sa.Column("cleared_at", UTCDateTime(), nullable=True),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_alert")),
    )
    op.create_index(op.f("ix_alert_cause"), "alert", ["cause"], unique=False)
    op.create_index(op.f("ix_alert_cleared_at"), "alert", ["cleared_at"], unique=False)
    op.create_index(op.f("ix_alert_notified_at"), "alert", ["notified_at"], unique=False)
    op.create_table(
        "blob",
        sa.Column("digest", sa.String(), nullable=False),
        sa.Column("content", sa.LargeBinary(), nullable=False),
        sa.PrimaryKeyConstraint("digest", name=op.f("pk_blob")),
    )
    op.create_table(
        "dispatch",
        sa.Column("id", sa.String(), nullable=False),
        sa.Column("created_at", UTCDateTime(), nullable=False),
        sa.Column("gate", UTCDateTime(), nullable=False),
        sa.Column("previous_statuses", sa.JSON(), nullable=False),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_dispatch")),
    )
    op.create_table(
        "intake",
        sa.Column("digest", sa.String(), nullable=False),
        sa.Column("name", sa.String(), nullable=False),
        sa.Column("received_at", UTCDateTime(), nullable=False),
        sa.PrimaryKeyConstraint("digest", name=op.f("pk_intake")),
    )
    op.create_index(op.f("ix_intake_received_at"), "intake", ["received_at"], unique=False)
    op.create_table(
        "minute",
        sa.Column("time", UTCDateTime(), nullable=False),
        sa.Column("baseline_kw", sa.Float(), nullable=False),
        sa.Column("request_kw", sa.Float(), nullable=True),
        sa.Column("uncontrolled_kw", sa.Float(), nullable=False),
        sa.Column("upper_limit_kw", sa.Float(), nullable=False),
        sa.Column("lower_limit_kw", sa.Float(), nullable=False),
        sa.Column("deviation_kw", sa.Float(), nullable=False),
        sa.Column("error_kw", sa.Float(), nullable=True),
        sa.Column("switches", sa.Integer(), nullable=False),
        sa.Column("comfort_excursion_c", sa.Float(), nullable=False),
        sa.PrimaryKeyConstraint("time", name=op.f("pk_minute")),
    )
    op.create_table(
        "observation",
        sa.Column("site", sa.String(), nullable=False),
        sa.Column("time", UTCDateTime(), nullable=False),
        sa.Column("temp_air_c", sa.Float(), nullable=False),
        sa.Column("synthetic", sa.Boolean(), nullable=False),
        sa.PrimaryKeyConstraint("site", "time", name=op.f("pk_observation")),
    )
    op.create_table(
        "price",
        sa.Column("series", sa.String(), nullable=False),
        sa.Column("start", UTCDateTime(), nullable=False),
        sa.Column("value", sa.Float(), nullable=False),
        sa.Column("source", sa.String(), nullable=False),
        sa.Column("synthetic", sa.Boolean(), nullable=False),
        sa.PrimaryKeyConstraint("series", "start", name=op.f("pk_price")),
    )
    op.create_table(
        "snapshot",
        sa.Column("id", sa.String(), nullable=False),
        sa.Column("measured_at", UTCDateTime(), nullable=False),
        sa.Column("received_at", UTCDateTime(), nullable=False),
        sa.Column("source", sa.String(), nullable=False),
        sa.Column("synthetic", sa.Boolean(), nullable=False),
        sa.Column("devices", sa.Integer(), nullable=False),
        sa.Column("available_devices", sa.Integer(), nullable=False),
        sa.Column("rated_power_kw", sa.Float(), nullable=False),
        sa.Column("warnings", sa.JSON(), nullable=False),
        sa.Column("parameters_digest", sa.String(), nullable=False),
        sa.Column("state_digest", sa.String(), nullable=False),
        sa.ForeignKeyConstraint(
            ["parameters_digest"], ["blob.digest"], name=op.f("fk_snapshot_parameters_digest")
        ),
        sa.ForeignKeyConstraint(["state_digest"], ["blob.digest"], name=op.f("fk_snapshot_state_digest")),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_snapshot")),
    )
    op.create_index(op.f("ix_snapshot_measured_at"), "snapshot", ["measured_at"], unique=False)
    op.create_index(op.f("ix_snapshot_parameters_digest"), "snapshot", ["parameters_digest"], unique=False)
    op.create_index(op.f("ix_snapshot_state_digest"), "snapshot", ["state_digest"], unique=False)
    op.create_table(
        "biddingrun",
        sa.Column("id", sa.String(), nullable=False),
        sa.Column("market", sa.String(), nullable=False),
        sa.Column("product", sa.String(20), nullable=False),
        sa.Column("deadline", UTCDateTime(), nullable=False),
        sa.Column("ran_at", UTCDateTime(), nullable=False),
        sa.Column("outcome", sa.String(20), nullable=False),
        sa.Column("flow_run_id", sa.String(), nullable=True),
        sa.Column("snapshot_id", sa.String(), nullable=True),
        sa.Column("weather_source", sa.String(), nullable=False),
        sa.Column("notes", sa.JSON(), nullable=False),
        sa.Column("assumptions", sa.JSON(), nullable=False),
        sa.Column("inputs_digest", sa.String(), nullable=True),
        sa.ForeignKeyConstraint(["inputs_digest"], ["blob.digest"], name=op.f("fk_biddingrun_inputs_digest")),
        sa.ForeignKeyConstraint(["snapshot_id"], ["snapshot.id"], name=op.f("fk_biddingrun_snapshot_id")),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_biddingrun")),
    )
    op.create_index(op.f("ix_biddingrun_deadline"), "biddingrun", ["deadline"], unique=False)
    op.create_index(op.f("ix_biddingrun_inputs_digest"), "biddingrun", ["inputs_digest"], unique=False)
    op.create_index(op.f("ix_biddingrun_ran_at"), "biddingrun", ["ran_at"], unique=False)
    op.create_index(op.f("ix_biddingrun_snapshot_id"), "biddingrun", ["snapshot_id"], unique=False)
    op.create_table(
        "bid",
        sa.Column("id", sa.String(), nullable=False),
        sa.Column("key", sa.String(), nullable=False),
        sa.Column("revision", sa.Integer(), nullable=False),
        sa.Column("market", sa.String(), nullable=False),
        sa.Column("product", sa.String(20), nullable=False),
        sa.Column("start", UTCDateTime(), nullable=False),
        sa.Column("direction", sa.String(20), nullable=False),
        sa.Column("status", sa.String(20), nullable=False),
        sa.Column("gate", UTCDateTime(), nullable=False),
        sa.Column("first_due", UTCDateTime(), nullable=True),
        sa.Column("guaranteed_kw", sa.Float(), nullable=False),
        sa.Column("volume_mw", sa.Float(), nullable=False),
        sa.Column("shortfall_kw", sa.Float(), nullable=False),
        sa.Column("baseline_kw", sa.Float(), nullable=False),
        sa.Column("price", sa.Float(), nullable=False),
        sa.Column("break_even_price", sa.Float(), nullable=False),
        sa.Column("divisible", sa.Boolean(), nullable=False),
        sa.Column("direct", sa.Boolean(), nullable=False),
        sa.Column("links", sa.JSON(), nullable=False),
        sa.Column("explanation", sa.JSON(), nullable=False),
        sa.Column("run_id", sa.String(), nullable=False),
        sa.Column("created_at", UTCDateTime(), nullable=False),
        sa.Column("submitted_at", UTCDateTime(), nullable=True),
        sa.Column("awarded_mw", sa.Float(), nullable=True),
        sa.Column("awarded_price", sa.Float(), nullable=True),
        sa.Column("reason", sa.String(), nullable=False),
        sa.Column("decision", sa.String(), nullable=True),
        sa.Column("operator_terms", sa.JSON(), nullable=False),
        sa.Column("version", sa.Integer(), nullable=False),
        sa.CheckConstraint("volume_mw * 1000 <= guaranteed_kw + 0.001", name=op.f("ck_bid_within_guarantee")),
        sa.CheckConstraint(
            "volume_mw >= 0 AND guaranteed_kw >= 0 AND shortfall_kw >= 0", name=op.f("ck_bid_sizes")
        ),
        sa.ForeignKeyConstraint(["run_id"], ["biddingrun.id"], name=op.f("fk_bid_run_id")),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_bid")),
        sa.UniqueConstraint("key", "revision", name=op.f("uq_bid_key")),
    )
    op.create_index(op.f("ix_bid_run_id"), "bid", ["run_id"], unique=False)
    op.create_index(op.f("ix_bid_start"), "bid", ["start"], unique=False)
    op.create_index("ix_bid_status_gate", "bid", ["status", "gate"], unique=False)
    op.create_index("ix_bid_status_start", "bid", ["status", "start"], unique=False)
    op.create_table(
        "activation",
        sa.Column("bid_id", sa.String(), nullable=False),
        sa.Column("start", UTCDateTime(), nullable=False),
        sa.Column("end", UTCDateTime(), nullable=False),
        sa.Column("volume_mw", sa.Float(), nullable=False),
        sa.Column("levels", sa.JSON(), nullable=False),
        sa.Column("price_eur_mwh", sa.Float(), nullable=True),
        sa.Column("received_at", UTCDateTime(), nullable=False),
        sa.Column("synthetic", sa.Boolean(), nullable=False),
        sa.CheckConstraint('volume_mw >= 0 AND "end" > start', name=op.f("ck_activation_activation_sizes")),
        sa.ForeignKeyConstraint(["bid_id"], ["bid.id"], name=op.f("fk_activation_bid_id")),
        sa.PrimaryKeyConstraint("bid_id", "start", name=op.f("pk_activation")),
    )
    op.create_index(op.f("ix_activation_end"), "activation", ["end"], unique=False)
    op.create_index(op.f("ix_activation_start"), "activation", ["start"], unique=False)
    op.create_table(
        "audit",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("bid_id", sa.String(), nullable=False),
        sa.Column("at", UTCDateTime(), nullable=False),
        sa.Column("actor", sa.String(), nullable=False),
        sa.Column("old_status", sa.String(), nullable=True),
        sa.Column("new_status", sa.String(), nullable=False),
        sa.Column("reason", sa.String(), nullable=False),
        sa.ForeignKeyConstraint(["bid_id"], ["bid.id"], name=op.f("fk_audit_bid_id")),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_audit")),
    )
    op.create_index(op.f("ix_audit_bid_id"), "audit", ["bid_id"], unique=False)
    op.create_table(
        "delivery",
        sa.Column("bid_id", sa.String(), nullable=False),
        sa.Column("start", UTCDateTime(), nullable=False),
        sa.Column("end", UTCDateTime(), nullable=False),
        sa.Column("requested_kw", sa.Float(), nullable=False),
        sa.Column("max_abs_error_kw", sa.Float(), nullable=False),
        sa.Column("rmse_kw", sa.Float(), nullable=False),
        sa.Column("requested_kwh", sa.Float(), nullable=False),
        sa.Column("energy_kwh", sa.Float(), nullable=False),
        sa.Column("switches", sa.Integer(), nullable=False),
        sa.Column("comfort_excursion_c", sa.Float(), nullable=False),
        sa.Column("delivered", sa.Boolean(), nullable=False),
        sa.ForeignKeyConstraint(["bid_id"], ["bid.id"], name=op.f("fk_delivery_bid_id")),
        sa.PrimaryKeyConstraint("bid_id", name=op.f("pk_delivery")),
    )
    op.create_index(op.f("ix_delivery_start"), "delivery", ["start"], unique=False)
    op.create_table(
        "ledgerentry",
        sa.Column("id", sa.String(), nullable=False),
        sa.Column("start", UTCDateTime(), nullable=False),
        sa.Column("bid_id", sa.String(), nullable=True),
        sa.Column("kind", sa.String(), nullable=False),
        sa.Column("energy_mwh", sa.Float(), nullable=False),
        sa.Column("cash_eur", sa.Float(), nullable=False),
        sa.Column("synthetic", sa.Boolean(), nullable=False),
        sa.ForeignKeyConstraint(["bid_id"], ["bid.id"], name=op.f("fk_ledgerentry_bid_id")),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_ledgerentry")),
    )
    op.create_index(op.f("ix_ledgerentry_bid_id"), "ledgerentry", ["bid_id"], unique=False)
    op.create_index(op.f("ix_ledgerentry_start"), "ledgerentry", ["start"], unique=False)
