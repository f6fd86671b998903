import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

os.environ["MPLBACKEND"] = "Agg"

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data_file():
    """Find a real data file in the folder named by TVOPT_DATA, or skip the test."""

    def find(name):
        folder = os.environ.get("TVOPT_DATA")
        if not folder or not (Path(folder) / name).exists():
            pytest.skip(f"set TVOPT_DATA to a folder that holds {name}")
        return Path(folder).resolve() / name

    return find


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Run the command line in this process, in `tmp_path`: cli("trend", path).exit_code."""
    from typer.testing import CliRunner

    from tvopt.cli.app import app

    monkeypatch.chdir(tmp_path)

    def run(*arguments, stdin=None):
        return CliRunner().invoke(app, list(map(str, arguments)), stdin, catch_exceptions=False)

    return run


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import sys

    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
