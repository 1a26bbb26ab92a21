"""What the dispatcher and the meters record, and what a delivery and its money rest on."""

import sqlalchemy as sa
from alembic import op
from sqlmodel.sql.sqltypes import UTCDateTime

revision = "0006"
down_revision = "0005"


def upgrade() -> None:
    op.create_table(
        "meterminute",
        sa.Column("time", UTCDateTime(), nullable=False),
        sa.Column("metered_kw", sa.Float(), nullable=False),
        sa.Column("coverage", sa.Float(), nullable=False),
        sa.Column("step_min", sa.Integer(), nullable=False),
        sa.Column("source", sa.String(), nullable=False),
        sa.Column("synthetic", sa.Boolean(), nullable=False),
        sa.Column("switches", sa.Integer(), nullable=True),
        sa.Column("comfort_excursion_c", sa.Float(), nullable=True),
        sa.Column("settled", sa.Boolean(), nullable=False),
        sa.PrimaryKeyConstraint("time", name=op.f("pk_meterminute")),
    )
    op.create_index(op.f("ix_meterminute_settled"), "meterminute", ["settled"])
    op.create_table(
        "telemetryminute",
        sa.Column("time", UTCDateTime(), nullable=False),
        sa.Column("ids_digest", sa.String(), nullable=False),
        sa.Column("content", sa.LargeBinary(), nullable=False),
        sa.ForeignKeyConstraint(["ids_digest"], ["blob.digest"], name=op.f("fk_telemetryminute_ids_digest")),
        sa.PrimaryKeyConstraint("time", name=op.f("pk_telemetryminute")),
    )
    op.create_index(op.f("ix_telemetryminute_ids_digest"), "telemetryminute", ["ids_digest"])
    op.create_table(
        "fleetstop",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("stopped_at", UTCDateTime(), nullable=False),
        sa.Column("stopped_by", sa.String(), nullable=False),
        sa.Column("reason", sa.String(), nullable=False),
        sa.Column("resumed_at", UTCDateTime(), nullable=True),
        sa.Column("resumed_by", sa.String(), nullable=True),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_fleetstop")),
    )
    op.create_table(
        "heartbeat",
        sa.Column("process", sa.String(), nullable=False),
        sa.Column("at", UTCDateTime(), nullable=False),
        sa.Column("facts", sa.JSON(), nullable=False),
        sa.PrimaryKeyConstraint("process", name=op.f("pk_heartbeat")),
    )
    op.add_column("snapshot", sa.Column("silent_share", sa.Float(), nullable=False, server_default="0"))
    op.add_column("ledgerentry", sa.Column("basis", sa.String(), nullable=True))
    op.add_column("ledgerentry", sa.Column("simulated_cash_eur", sa.Float(), nullable=True))
    op.execute(
        "UPDATE ledgerentry SET basis = 'simulated' WHERE kind = 'imbalance' OR (kind = 'penalty' AND "
        "(bid_id IS NULL OR bid_id IN (SELECT id FROM bid WHERE product = 'energy')))"
    )
    with op.batch_alter_table("delivery") as delivery:
        for name in (
            "max_abs_error_kw",
            "rmse_kw",
            "energy_kwh",
            "switches",
            "comfort_excursion_c",
            "delivered",
        ):
            delivery.alter_column(name, nullable=True)
        delivery.add_column(sa.Column("metered", sa.Boolean(), nullable=False, server_default=sa.false()))
        delivery.add_column(sa.Column("gap_min", sa.Integer(), nullable=False, server_default="0"))
        delivery.add_column(sa.Column("simulated", sa.JSON(), nullable=True))
