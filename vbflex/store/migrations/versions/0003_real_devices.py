"""What the models of real devices need: the irradiance of an observation."""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    op.add_column("observation", sa.Column("ghi_w_m2", sa.Float(), nullable=True))
