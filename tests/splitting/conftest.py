import pytest

from tvopt.arrays import lazy
from tvopt.splitting import budget


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """Small arrays count as large. Their temporary files go to the folder that is returned."""
    monkeypatch.setattr(lazy, "SLAB", 400)
    monkeypatch.setattr(lazy, "LARGE", 500)
    monkeypatch.setattr(budget, "SMALL", 0)
    (folder := tmp_path / "scratch").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(folder))
    return folder
