"""What all subcommands share, tried mostly through `tvopt trend`."""

import json
import os
import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr

import tvopt
from tvopt.io import read, writing
from tvopt.problems import load, trend

COMMANDS = [
    "trend",
    "quantile-trend",
    "volatility",
    "sparse-ar",
    "varying-regression",
    "graph-regression",
]
TIMES = pd.date_range("2024-03-01", periods=60, freq="h")
VALUES = np.round(np.abs(np.arange(60) - 25) / 10 + np.random.default_rng(0).normal(0, 0.1, 60), 4)


@pytest.fixture
def table(tmp_path):
    def write(name="in.csv", rows=slice(None), **more):
        frame = pd.DataFrame({"Time": TIMES.strftime("%d.%m.%Y %H:%M"), "Level m": VALUES, **more})
        frame.iloc[rows].to_csv(tmp_path / name, index=False)
        return name

    return write


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_an_example(cli, command):
    assert f"Example:\n    tvopt {command} " in cli(command, "--help").output


def test_version_and_help_load_nothing_heavy():
    code = (
        "import sys, atexit; from tvopt.cli import main; "
        "atexit.register(lambda: print({'cvxpy', 'numba', 'pandas'} & set(sys.modules))); main()"
    )
    for flag, words in (("--help", "quantile-trend"), ("--version", tvopt.__version__)):
        output = subprocess.check_output([sys.executable, "-c", code, flag], text=True)
        assert words in output and output.endswith("set()\n")


def test_output_keeps_the_rows_their_order_and_their_times(cli, table):
    shuffled = np.random.default_rng(1).permutation(60)
    assert cli("trend", table(rows=shuffled), "--lam", 2, "-o", "out.csv").exit_code == 0
    given, written = pd.read_csv("in.csv"), pd.read_csv("out.csv")
    pd.testing.assert_frame_equal(written[given.columns], given)
    assert written["trend"].to_numpy() == pytest.approx(
        trend.fit(VALUES, 2).trend[shuffled], abs=1e-6
    )


def test_iso_times_keep_their_spelling(cli, tmp_path):
    times = TIMES.strftime("%Y-%m-%dT%H:%M")
    pd.DataFrame({"time": times, "y": VALUES}).to_csv(tmp_path / "in.csv", index=False)
    assert cli("trend", "in.csv", "--lam", 2, "-o", "out.csv").exit_code == 0
    assert pd.read_csv("out.csv")["time"].tolist() == times.tolist()


def test_a_row_without_a_time_stays_without_a_result(cli, table, tmp_path):
    lines = (tmp_path / table()).read_text().splitlines()
    lines[5] = ",99"
    result = cli("trend", "-", "--lam", 2, "-o", "out.csv", stdin="\n".join(lines))
    assert "have no time" in result.stdout
    assert np.flatnonzero(pd.read_csv("out.csv")["trend"].isna()).tolist() == [4]


@pytest.mark.parametrize(
    "name", ["out.tsv", "out.csv.gz", "out.xlsx", "out.parquet", "out.nc", "out.zarr"]
)
def test_output_formats(cli, table, name):
    for _ in range(2):  # The second run replaces the first one's output.
        assert cli("trend", table(), "--lam", 2, "-o", name).exit_code == 0
    assert np.asarray(read(name)["trend"]) == pytest.approx(trend.fit(VALUES, 2).trend, abs=1e-6)


def test_a_gridded_series_keeps_its_coordinates(cli):
    given = xr.DataArray(VALUES, {"time": TIMES, "station": "a"}, "time", "level")[::-1]
    given.to_netcdf("in.nc")
    assert cli("trend", "in.nc", "--lam", 2, "-o", "out.nc").exit_code == 0
    xr.testing.assert_allclose(
        read("out.nc")["trend"], given.copy(data=trend.fit(VALUES, 2).trend[::-1]), atol=1e-6
    )


def test_json_is_all_that_is_printed(cli, table):
    result = cli("trend", table(), "--lam", 2, "--json", "--verify", "--save", "fit.tvopt")
    record = json.loads(result.stdout)
    assert record["status"] == "optimal" and record["verify"]["agrees"]
    assert record["objective"] == load("fit.tvopt").solution.objective
    assert "values from the column 'Level m'" in record["notes"] and record["certified"] is True


def test_an_undecided_comparison_is_not_called_verified(cli, table, monkeypatch):
    monkeypatch.setattr("tvopt.frontend.verification.REFERENCE_SECONDS", 1e-9)
    result = cli("trend", table(), "--lam", 2, "--verify")
    assert result.exit_code == 0 and "Undecided on all rows" in result.stdout


def test_parquet_records_how_it_was_made(cli, table):
    assert cli("trend", table(), "--lam", 2, "-o", "out.parquet").exit_code == 0
    record = pd.read_parquet("out.parquet").attrs
    assert "tvopt trend in.csv --lam=2" in record["history"] and record["tvopt_lam"] == 2


def test_text_never_becomes_a_formula(cli, table):
    notes = ["=1+1", "@SUM(A1)", "-2+3", "+cmd", "-", "plain"] * 10
    table(**{"=head()": notes})
    for name in ("out.csv", "out.xlsx"):
        assert cli("trend", "in.csv", "-c", "level_M", "--lam", 2, "-o", name).exit_code == 0
    assert pd.read_csv("out.csv")["'=head()"][:6].tolist() == [
        *(f"'{n}" for n in notes[:4]),
        "-",
        "plain",
    ]
    cells = openpyxl.load_workbook("out.xlsx").active["C"]
    assert [cell.value for cell in cells[1:]] == notes and {cell.data_type for cell in cells} == {
        "s"
    }


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["absent.csv"], "no file absent.csv"),
        (["in.csv"], "--column: 'Level m', 'other'"),
        (["in.csv", "-c", "levl m"], "Did you mean 'Level m'?"),
        (["in.csv", "-c", "other", "--lam", "much"], "--lam"),
        (["in.csv", "-c", "other", "--method", "interior"], "Did you mean"),
        (["in.csv", "-c", "other", "-o", "./in.csv"], "would overwrite"),
        (["in.csv", "-c", "other", "-o", "link.csv"], "would overwrite"),
        (["in.csv", "-c", "other", "-o", "nowhere/out.csv"], "does not exist"),
        (["in.csv", "-c", "other", "-o", "out.doc"], ".csv"),
        (["in.csv", "-c", "other", "--plot", "out.csv"], ".png"),
        (["in.csv", "-c", "other", "--resample", "often"], "--resample"),
        (["in.csv", "-c", "other", "--resample", "1ms"], "empty"),
    ],
)
def test_bad_input_is_one_line_and_changes_nothing(cli, table, tmp_path, arguments, words):
    before = (tmp_path / table(other=VALUES)).read_bytes()
    os.symlink("in.csv", "link.csv")
    result = cli("trend", *arguments)
    assert result.exit_code == 2 and result.stdout == ""
    assert words in result.stderr and result.stderr.count("\n") == 1
    assert (tmp_path / "in.csv").read_bytes() == before and len(os.listdir()) == 2


def test_a_solve_that_falls_short_has_its_own_exit_code(cli, table):
    result = cli("trend", table(), "--lam", 2, "--max-iter", 2, "-o", "out.csv")
    assert result.exit_code == 3 and "iteration_limit" in result.stderr
    assert len(pd.read_csv("out.csv")) == 60


def test_even_spacing_is_asked_for_and_resampling_gives_it(cli, table):
    model = ["--order", 2, "--sparsity", 1]
    assert "2 absent times" in cli("sparse-ar", table(rows=np.r_[:20, 22:60]), *model).stdout
    result = cli("sparse-ar", table(rows=np.r_[:20, 19:60]), *model)
    assert result.exit_code == 2 and "--resample" in result.stderr
    assert cli("trend", table(), "--lam", 0, "--resample", "2h", "-o", "out.csv").exit_code == 0
    assert read("out.csv")["trend"].to_numpy() == pytest.approx(VALUES.reshape(30, 2).mean(axis=1))


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def fail(frame, path, **_):
        path.write_text("half")
        raise OSError("disk full")

    (tmp_path / "out.csv").write_text("old")
    monkeypatch.setattr(pd.DataFrame, "to_csv", fail)
    with pytest.raises(OSError, match="disk full"):
        writing.write(pd.DataFrame({"a": [1]}), tmp_path / "out.csv")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def run_degree_zero(table, tmp_path, preamble="", **environment):
    code = f"{preamble}from tvopt.cli import main; main()"
    arguments = [sys.executable, "-c", code, "trend", table(), "--degree", "0", "--lam", "1"]
    return subprocess.run(
        arguments,
        cwd=tmp_path,
        env=os.environ | environment,
        capture_output=True,
        text=True,
        check=True,
    )


def test_only_the_first_run_compiles(table, tmp_path):
    first, second = (
        run_degree_zero(table, tmp_path, NUMBA_CACHE_DIR=str(tmp_path / "cache")) for _ in "12"
    )
    assert "Compiling kernels" in first.stderr and second.stderr == ""


def test_it_runs_with_no_folder_for_the_cache(table, tmp_path):
    preamble = (
        "import numba.core.caching as c, os\n"
        "def refuse(self): raise PermissionError\n"
        "c._CacheLocator.ensure_cache_path = refuse\n"
    )
    result = run_degree_zero(table, tmp_path, preamble)
    assert "Compiling kernels" in result.stderr and "optimal" in result.stdout


def test_identifiers_pass_through_and_typed_formats_get_dates(cli, table):
    table(code="00123", serial="12345678901234567")
    for name in ("out.csv", "out.nc"):
        options = ["-c", "Level m", "--lam", 2, "--timezone", "Europe/Paris", "-o", name]
        assert cli("trend", "in.csv", *options).exit_code == 0
    assert pd.read_csv("out.csv", dtype=str).loc[0, ["code", "serial"]].tolist() == [
        "00123",
        "12345678901234567",
    ]
    assert read("out.nc").indexes["Time"][1] == pd.Timestamp("2024-03-01")


def test_a_gap_in_a_cube_is_missing_values(cli):
    rows = np.r_[:20, 30:60][::-1]
    xr.DataArray(VALUES - 1, {"time": TIMES}, "time", "y")[rows].to_netcdf("in.nc")
    result = cli("volatility", "in.nc", "--lam-time", 5, "-o", "out.nc")
    assert result.exit_code == 0 and "10 absent times" in result.stdout
    assert read("out.nc").indexes["time"].equals(TIMES[rows])


@pytest.mark.parametrize("arguments", [["trend"], ["sparse-ar", "in.csv"]])
def test_a_missing_argument_is_named(cli, arguments):
    result = cli(*arguments)
    assert result.exit_code == 2 and "Missing" in result.output


ODD_NAMES = ["$x_$", "%RH", "a/b", "..", "\u0394p", "a\x1b]0;title\x07", "row", "trend", "x" * 300]


@pytest.mark.parametrize("ending", ["nc", "zarr", "xlsx"])
def test_any_name_can_be_written(cli, table, ending):
    table(**dict.fromkeys(ODD_NAMES, VALUES), remark=["wet", None] * 30)
    assert cli("trend", "in.csv", "-c", "%RH", "--lam", 2, "-o", f"out.{ending}").exit_code == 0
    written = read(f"out.{ending}")
    copies = [name for name in written if np.array_equal(written[name], VALUES)]
    assert len(copies) == 1 + len(ODD_NAMES)


def test_names_are_drawn_and_printed_as_text(cli, table, tmp_path):
    name = "$5 or $x_\x1b[2J"
    table(**{name: VALUES, "$y_$": VALUES[::-1]})
    for command in (["trend"], ["varying-regression", "--features", "$y_$"]):
        with plt.rc_context({"svg.fonttype": "none"}):
            result = cli(*command, "in.csv", "-c", name, "--lam", 2, "--plot", "fit.svg")
        assert result.exit_code == 0 and "$5 or $x_\\x1b[2J" in (tmp_path / "fit.svg").read_text()
    refused = cli("trend", "in.csv", "-c", "absent")
    assert "\\x1b[2J" in refused.stderr and "\x1b" not in refused.stderr


def test_a_narrow_console_loses_no_letter_of_the_output(tmp_path):
    (tmp_path / "in.csv").write_text("\u0394p\n1\n2\n4\n", encoding="utf-8")
    command = [sys.executable, "-m", "tvopt", "trend", tmp_path / "in.csv", "--lam", "0", "-o", "-"]
    done = subprocess.run(
        command, capture_output=True, env=os.environ | {"PYTHONIOENCODING": "cp1252"}
    )
    assert done.returncode == 0 and done.stdout.decode().startswith("\u0394p,trend")
