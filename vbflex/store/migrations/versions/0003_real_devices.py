"""What the models of real devices need: the irradiance of an observation, and registered fleets."""

import sqlalchemy as sa
from alembic import op
from sqlmodel.sql.sqltypes import UTCDateTime

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    op.add_column("observation", sa.Column("ghi_w_m2", sa.Float(), nullable=True))
    op.create_table(
        "registration",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("registered_at", UTCDateTime(), nullable=False),
        sa.Column("source", sa.String(), nullable=False),
        sa.Column("synthetic", sa.Boolean(), nullable=False),
        sa.Column("parameters_digest", sa.String(), nullable=False),
        sa.ForeignKeyConstraint(
            ["parameters_digest"], ["blob.digest"], name=op.f("fk_registration_parameters_digest")
        ),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_registration")),
    )
    op.create_index(op.f("ix_registration_parameters_digest"), "registration", ["parameters_digest"])
