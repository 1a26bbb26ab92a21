"""Synthetic workspaces and bids, for tests that need bids without running a prediction."""

from datetime import UTC, datetime, timedelta

from vbflex.markets.calendar import gate_of
from vbflex.markets.terms import Direction, Product, bid_key
from vbflex.pipeline.book.lifecycle import add_revision
from vbflex.pipeline.workspace.folder import SETTINGS_FILE, Workspace
from vbflex.store.tables import Bid, BiddingRun, Outcome

START = datetime(2026, 7, 19, 16, tzinfo=UTC)  # 18:00 in Madrid
NOW = datetime(2026, 7, 18, 10, tzinfo=UTC)  # before every gate of that day


def make_workspace(root, settings="", rule_set="es-2026"):
    """Every market sends without approval. `settings` is further TOML, in tables."""
    Workspace.create(root)
    markets = ("afrr", "mfrr") if rule_set == "es-2026" else ("afrr", "mfrr", "rr")
    automatic = "".join(f'[markets.{market}]\napproval = "auto"\n' for market in markets)
    (root / SETTINGS_FILE).write_text(f'rule_set = "{rule_set}"\n{automatic}{settings}\n', encoding="utf-8")
    return Workspace(root)


def add_bids(workspace, terms, now=NOW):
    """Store the next revision of a bid for each dict of `Bid` fields in `terms`. Returns the bids."""
    with workspace.database.writing() as session:
        return [
            add_revision(session, _bid(session, workspace, now, **one), "test", "made up") for one in terms
        ]


def add_bid(workspace, now=NOW, **fields):
    """By default 3 MW of mFRR up at `START`, for 110 €/MWh."""
    return add_bids(workspace, [fields], now)[0]


def stored(workspace, bid):
    """The bid as the database has it now."""
    with workspace.database.reading() as session:
        return session.get_one(Bid, bid.id)


def _bid(
    session,
    workspace,
    now,
    market="mfrr",
    product=Product.ENERGY,
    start=START,
    direction=Direction.UP,
    volume_mw=3.0,
    **fields,
):
    gate = gate_of(workspace.rules[market], product, start)
    run_id = f"synthetic-{market}-{product}"
    if session.get(BiddingRun, run_id) is None:
        ran = {"deadline": now + timedelta(hours=1), "ran_at": now, "outcome": Outcome.DONE}
        session.add(BiddingRun(id=run_id, market=market, product=product, **ran))
        session.flush()
    defaults = {
        "key": bid_key(market, product, start, direction),
        "gate": gate,
        "guaranteed_kw": volume_mw * 1000 + 250,
        "baseline_kw": 9000.0,
        "price": 110.0,
        "break_even_price": 95.0,
        "run_id": run_id,
        "created_at": now,
    }
    return Bid(
        market=market,
        product=product,
        start=start,
        direction=direction,
        volume_mw=volume_mw,
        **defaults | fields,
    )
