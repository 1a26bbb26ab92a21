import pytest
from argon2 import PasswordHasher

from tests.builders import NOW, make_workspace
from tests.console.site import serving
from vbflex.pipeline.workspace import accounts
from vbflex.pipeline.workspace.folder import SETTINGS_FILE, Workspace


@pytest.fixture(autouse=True)
def cheap_hashes(monkeypatch):
    """Still argon2, with the least work. The test of the command itself runs the real settings."""
    monkeypatch.setattr(accounts, "_HASHER", PasswordHasher(time_cost=1, memory_cost=8, parallelism=1))


@pytest.fixture
def workspace(tmp_path):
    """Simulated, so that the console's clock can be set. Bids need approval."""
    root = make_workspace(
        tmp_path / "workspace", "[simulation]\nenabled = true\n[serve]\nmax_upload_mb = 1"
    ).root
    (root / SETTINGS_FILE).write_text((root / SETTINGS_FILE).read_text().replace('"auto"', '"manual"'))
    return Workspace(root)


@pytest.fixture
def site(workspace):
    with serving(workspace, NOW) as running:
        yield running
