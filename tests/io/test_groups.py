"""A table that stacks several series is never pooled in silence, and --by fits each."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tvopt.problems import load, trend

N = 40
DAYS = pd.date_range("2024-01-01", periods=N)
SITES = {"north": 0, "../east": 30, "North": 60}
NOISE = np.random.default_rng(0).normal(size=(3, N))
LONG = pd.concat(
    pd.DataFrame({"date": DAYS, "site": site, "y": np.round(level + noise, 3)})
    for (site, level), noise in zip(SITES.items(), NOISE)
).sample(frac=1, random_state=0, ignore_index=True)


@pytest.mark.parametrize(
    "change",
    [
        lambda table: table,
        lambda table: table.assign(site=table["site"].map(SITES)).rename(columns={"site": "k"}),
        lambda table: table.assign(date=table["date"] + pd.to_timedelta(table.index, "s")),
        lambda table: table.drop(columns="date"),
    ],
    ids=["names", "numbers", "own clocks", "no times"],
)
def test_pooling_is_warned_of(cli, change):
    table = change(LONG)
    table.to_csv("a.csv", index=False)
    assert f"--by {table.columns[-2]} " in cli("trend", "a.csv", "-c", "y", "--lam", 2).stderr
    assert "Warning" not in cli("trend", "a.csv", "-c", "y", "--lam", 2, "--by", "none").stderr


def test_each_group_gets_the_fit_of_its_own_file(cli):
    LONG.to_csv("a.csv", index=False)
    options = ["--lam", 2, "-o", "out.csv", "--save", "fit.tvopt", "--json"]
    record = json.loads(cli("trend", "a.csv", "--by", "site", *options).stdout)
    assert "count as two series" in " ".join(record["notes"])
    written = pd.read_csv("out.csv", parse_dates=["date"])
    assert written["y"].tolist() == LONG["y"].tolist() and len(record["groups"]) == 3
    for group in record["groups"]:
        rows = written[written["site"] == group["group"]["site"]]
        alone = trend.fit(rows.set_index("date")["y"], 2).trend.to_numpy()
        assert rows["trend"].to_numpy() == pytest.approx(alone, abs=1e-6)
        assert load(group["save"]).trend.to_numpy() == pytest.approx(alone, abs=1e-6)
    assert len({path.name.casefold() for path in Path().glob("fit_*.tvopt")}) == 3

    assert cli("trend", "a.csv", "--select", "site=north", *options).exit_code == 0
    north = written["trend"][written["site"] == "north"]
    assert pd.read_csv("out.csv")["trend"].tolist() == north.tolist()


@pytest.mark.parametrize(
    "command",
    [
        ["quantile-trend", "--lam", 5, "-q", 0.5],
        ["volatility", "--lam-time", 5],
        ["sparse-ar", "--order", 3, "--sparsity", 1, "--coef", "coef.csv"],
        ["varying-regression", "--lam", 5],
        ["trend", "--lam", 2, "--resample", "2D"],
    ],
    ids=lambda command: command[0],
)
def test_every_command_takes_groups(cli, command):
    LONG.to_csv("a.csv", index=False)
    LONG[LONG["site"] == "../east"].to_csv("east.csv", index=False)
    assert cli(*command, "a.csv", "--by", "site", "-o", "out.csv").exit_code == 0
    assert len(list(Path().glob("coef_*.csv"))) == 3 * ("--coef" in command)
    assert cli(*command, "east.csv", "-o", "alone.csv").exit_code == 0
    together, alone = pd.read_csv("out.csv"), pd.read_csv("alone.csv")
    east = together[together["site"] == "../east"].reset_index(drop=True)
    pd.testing.assert_frame_equal(east[alone.columns], alone)


def test_a_group_that_cannot_be_fitted_is_named_and_left_blank(cli):
    LONG.assign(y=LONG["y"].mask(LONG["site"] == "north")).to_csv("a.csv", index=False)
    result = cli("trend", "a.csv", "--by", "site", "--lam", 2, "-o", "out.csv")
    assert result.exit_code == 3 and "No result for site north" in result.stderr
    assert pd.read_csv("out.csv")["trend"].isna().equals(LONG["site"] == "north")


def test_another_table_under_the_same_header_is_warned_of(cli):
    months = "".join(f"{199001 + k},{y}\n" for k, y in enumerate(NOISE[0, :12]))
    Path("a.csv").write_text(f",y\n{months}\nAnnual means\n,y\n1990,0.5\n")
    assert "another table" in cli("trend", "a.csv", "-c", "y", "--lam", 2).stderr


@pytest.mark.parametrize(
    ("axis", "words"),
    [
        ({"day": (DAYS - pd.Timedelta(days=20)).day_of_year}, "starts again"),
        ({"year": 1990 + np.arange(N) // 4}, "simultaneous"),
        ({"depth": np.r_[:20, 50:70]}, "--time depth"),
    ],
)
def test_times_that_tell_only_half_are_warned_of(cli, axis, words):
    pd.DataFrame({**axis, "y": NOISE[0]}).to_csv("a.csv", index=False)
    assert words in cli("trend", "a.csv", "-c", "y", "--lam", 2).stderr
