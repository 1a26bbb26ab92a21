"""An account's language, and who acknowledged an alert."""

import sqlalchemy as sa
from alembic import op
from sqlmodel.sql.sqltypes import UTCDateTime

revision = "0007"
down_revision = "0006"


def upgrade() -> None:
    op.add_column("account", sa.Column("language", sa.String(), nullable=True))
    op.add_column("alert", sa.Column("acknowledged_at", UTCDateTime(), nullable=True))
    op.add_column("alert", sa.Column("acknowledged_by", sa.String(), nullable=True))
