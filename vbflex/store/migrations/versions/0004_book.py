"""The messages that make up the position, the limits of a check, and the state of a ledger entry."""

from collections import defaultdict
from typing import Any

import sqlalchemy as sa
from alembic import op
from sqlmodel.sql.sqltypes import UTCDateTime

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    messages = _messages_so_far(op.get_bind())
    op.drop_column("dispatch", "previous_statuses")
    table = op.create_table(
        "message",
        sa.Column("key", sa.String(), nullable=False),
        sa.Column("number", sa.Integer(), nullable=False),
        sa.Column("bid_id", sa.String(), nullable=False),
        sa.Column("cancels", sa.Boolean(), nullable=False),
        sa.Column("sent_at", UTCDateTime(), nullable=False),
        sa.Column("dispatch_id", sa.String(), nullable=True),
        sa.Column("accepted", sa.Boolean(), nullable=False),
        sa.Column("refusal", sa.String(), nullable=True),
        sa.ForeignKeyConstraint(["bid_id"], ["bid.id"], name=op.f("fk_message_bid_id")),
        sa.ForeignKeyConstraint(["dispatch_id"], ["dispatch.id"], name=op.f("fk_message_dispatch_id")),
        sa.PrimaryKeyConstraint("key", "number", name=op.f("pk_message")),
    )
    op.create_index(op.f("ix_message_bid_id"), "message", ["bid_id"])
    op.create_index(op.f("ix_message_dispatch_id"), "message", ["dispatch_id"])
    op.bulk_insert(table, messages)

    op.add_column("bid", sa.Column("planned_mw", sa.Float(), nullable=False, server_default="0"))
    op.add_column("bid", sa.Column("approved_mw", sa.Float(), nullable=True))
    op.execute(
        "UPDATE bid SET approved_mw = CASE WHEN decision = 'approved' THEN volume_mw END, planned_mw = "
        "(SELECT max(volume_mw) FROM bid AS other WHERE other.key = bid.key AND other.revision <= bid.revision)"
    )

    op.add_column("ledgerentry", sa.Column("provisional", sa.Boolean(), nullable=True))
    op.add_column("ledgerentry", sa.Column("corrections", sa.JSON(), nullable=False, server_default="[]"))
    op.create_index(op.f("ix_ledgerentry_provisional"), "ledgerentry", ["provisional"])


def _messages_so_far(connection: sa.Connection) -> list[dict[str, Any]]:
    """The audit trail has their order and their refusals, and each dispatch names the bids that it changed."""
    dispatches = sa.text("SELECT id, created_at, previous_statuses FROM dispatch ORDER BY id").columns(
        created_at=UTCDateTime(), previous_statuses=sa.JSON()
    )
    documents = defaultdict(list)
    for name, created_at, statuses in connection.execute(dispatches):
        for bid_id, status in statuses.items():
            documents[bid_id, status, created_at].append(name)
    trail = sa.text(
        "SELECT bid.key, bid_id, at, old_status, new_status, audit.reason "
        "FROM audit JOIN bid ON bid.id = bid_id WHERE old_status IS NOT NULL ORDER BY audit.id"
    ).columns(at=UTCDateTime())
    by_key: dict[str, list[dict[str, Any]]] = defaultdict(list)
    for key, bid_id, at, old, new, reason in connection.execute(trail):
        sent, carriers = by_key[key], documents.get((bid_id, old, at))
        if carriers and (new == "withdrawn" or (new == "submitted" and old in ("proposed", "approved"))):
            sent.append(
                {"key": key, "number": len(sent) + 1, "bid_id": bid_id, "cancels": new == "withdrawn"}
                | {"sent_at": at, "dispatch_id": carriers.pop(0), "accepted": False, "refusal": None}
            )
        elif new == "refused":
            refused = [m for m in sent if m["bid_id"] == bid_id and not m["cancels"]]
            for message in refused:
                message["refusal"] = reason
        elif old == "withdrawn" and reason.startswith("its cancellation"):
            unrefused = [m for m in sent if m["cancels"] and m["refusal"] is None]
            for message in ([m for m in unrefused if m["dispatch_id"] in reason] or unrefused)[-1:]:
                message["refusal"] = reason.partition("was refused: ")[2]
    return [message for sent in by_key.values() for message in sent]
