"""The programme, and the activation history."""

import sqlalchemy as sa
from alembic import op
from sqlmodel.sql.sqltypes import UTCDateTime

revision = "0005"
down_revision = "0004"


def upgrade() -> None:
    op.create_table(
        "nomination",
        sa.Column("start", UTCDateTime(), nullable=False),
        sa.Column("revision", sa.Integer(), nullable=False),
        sa.Column("programme_kw", sa.Float(), nullable=False),
        sa.Column("forecast_kw", sa.Float(), nullable=False),
        sa.Column("available_kw", sa.Float(), nullable=False),
        sa.Column("gate", UTCDateTime(), nullable=False),
        sa.Column("created_at", UTCDateTime(), nullable=False),
        sa.Column("measured_at", UTCDateTime(), nullable=False),
        sa.Column("dispatch_id", sa.String(), nullable=True),
        sa.ForeignKeyConstraint(["dispatch_id"], ["dispatch.id"], name=op.f("fk_nomination_dispatch_id")),
        sa.PrimaryKeyConstraint("start", "revision", name=op.f("pk_nomination")),
    )
    op.create_index(op.f("ix_nomination_dispatch_id"), "nomination", ["dispatch_id"])
    op.create_table(
        "reserveday",
        sa.Column("start", UTCDateTime(), nullable=False),
        sa.Column("shares", sa.JSON(), nullable=False),
        sa.PrimaryKeyConstraint("start", name=op.f("pk_reserveday")),
    )
