"""Small synthetic workspaces in which the real bidding code runs quickly."""

from dataclasses import replace
from datetime import UTC, datetime

from sqlmodel import SQLModel, select

from vbflex.fleet.generate import generate_fleet
from vbflex.markets.calendar import next_gates
from vbflex.pipeline.workspace.folder import SETTINGS_FILE, Workspace
from vbflex.store.arrays import save_snapshot
from vbflex.store.bids import select_bids

NOW = datetime(2026, 7, 19, 15, 20, tzinfo=UTC)  # the mFRR run for 16:00, and the RR run for 16:30
START = datetime(2026, 7, 19, 16, tzinfo=UTC)


def small_world(root, rule_set="es-2023", top="", tables="", step_mw=0.1, **markets):
    """Hot, flat weather, 35 trials, and markets that take tenths of a MW. `markets` adds lines to each."""
    Workspace.create(root)
    hours = [
        f"{day}T{hour:02}:00Z,34"
        for day in ("2026-07-17", "2026-07-18", "2026-07-19", "2026-07-20")
        for hour in range(24)
    ]
    (root / "hot.csv").write_text("\n".join(["time,temp_air_c", *hours, ""]))
    sections = "".join(
        f"[markets.{market}]\nup_eur_mwh = 150\ndown_eur_mwh = 10\nup_eur_mw = 8\ndown_eur_mw = 6\n"
        f"{markets.get(market, AUTO)}\nrules = {{ minimum_mw = {step_mw}, step_mw = {step_mw} }}\n"
        for market in ("afrr", "mfrr", "rr")
    )
    site = '[[sites]]\nname = "madrid"\nlatitude = 40.4\nlongitude = -3.7\nweather = "hot.csv"\n'
    (root / SETTINGS_FILE).write_text(
        f'rule_set = "{rule_set}"\n{top}\n{site}{sections}[prediction]\nrisk = 0.14\n{tables}\n'
    )
    return Workspace(root)


AUTO = 'approval = "auto"'
MANUAL = 'approval = "manual"'
SIMULATED = '[simulation]\nenabled = true\nactivation = "all"'


def add_fleet(workspace, measured_at=NOW, each=200, available=1.0):
    fleet = generate_fleet(each, each, each, spread=0.2)
    devices = fleet.devices.assign(is_available=fleet.devices.index % 100 < 100 * available)
    with workspace.database.writing() as session:
        return save_snapshot(
            session, replace(fleet, devices=devices, measured_at=measured_at), "test", measured_at
        )


def gate(workspace, market="mfrr", now=NOW):
    return next(deadline for deadline in next_gates(workspace.markets, now) if deadline.market == market)


def bids(workspace, **wanted):
    with workspace.database.reading() as session:
        return [
            bid for bid in session.exec(select_bids()) if all(getattr(bid, k) == v for k, v in wanted.items())
        ]


def rows(workspace, table):
    with workspace.database.reading() as session:
        return session.exec(select(table)).all()


def everything(workspace):
    """All rows of all tables, and the outbox."""
    with workspace.database.reading() as session:
        tables = {
            name: sorted(map(repr, session.connection().execute(t.select())))
            for name, t in SQLModel.metadata.tables.items()
        }
    return tables, {path.name: path.read_bytes() for path in workspace.folder("outbox").iterdir()}
