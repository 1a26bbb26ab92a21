"""A small simulated workspace that trades in every market, for the benchmarks of the service."""

from dataclasses import replace
from datetime import datetime
from pathlib import Path

from vbflex.fleet.generate import generate_fleet
from vbflex.pipeline.workspace.folder import SETTINGS_FILE, Workspace
from vbflex.store.arrays import save_snapshot

# A tenth of the usual trials keeps the runs short, and a low minimum lets a small fleet bid.
SETTINGS = """
sites = [{ name = "madrid", latitude = 40.417, longitude = -3.704, weather = "synthetic" }]
prediction = { risk = 0.1, confidence = 0.9, tolerance_kw = 10 }
simulation.enabled = true

[markets.afrr]
approval = "auto"
up_eur_mw = 8.0
down_eur_mw = 6.0
up_eur_mwh = 110.0
down_eur_mwh = 25.0
rules = { minimum_mw = 0.1, step_mw = 0.1 }

[markets.mfrr]
approval = "auto"
up_eur_mwh = 110.0
down_eur_mwh = 25.0
rules = { minimum_mw = 0.05, step_mw = 0.05 }
"""


def trading_workspace(root: Path, at: datetime, devices: int = 100, settings: str = "") -> Workspace:
    """Synthetic water heaters, measured at `at`. `settings` is further TOML, in dotted keys."""
    root.mkdir(parents=True, exist_ok=True)
    (root / SETTINGS_FILE).write_text(settings + SETTINGS, encoding="utf-8")
    workspace = Workspace(root)
    fleet = generate_fleet(0, devices, 0, spread=0.2)
    with workspace.database.writing() as session:
        save_snapshot(session, replace(fleet, measured_at=at), "generated", at)
    return workspace
