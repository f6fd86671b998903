"""The function behind --builder."""

import inspect
from pathlib import Path

import pytest

from tvopt.cli.scripts import builder_in
from tvopt.errors import InputError

MINE = """from functools import partial

from tvopt.problems import trend


def build(y, lam, *, degree=1):
    print("building")
    if lam == 13:
        raise SystemExit("unlucky")
    return trend.build(y, 1 / lam, degree=degree)


flat = partial(build, degree=0)
number = 3
"""


@pytest.fixture(autouse=True)
def mine(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text(MINE)


def test_the_builder_looks_like_the_users_own(capsys):
    with builder_in("mine.py") as build:
        assert inspect.isfunction(build) and (build.__module__, build.__name__) == ("mine", "build")
        assert str(inspect.signature(build)) == "(y, lam, *, degree=1)"
        assert build([1, 2, 4], 2).var_dict["trend"].shape == (3,)
        print("summary")
    assert tuple(capsys.readouterr()) == ("summary\n", "building\n")
    with builder_in("mine.py:flat") as build:
        assert build.__name__ == "flat" and "degree=0" in str(inspect.signature(build))


@pytest.mark.parametrize(
    ("lam", "message"),
    [(0, "line 10: ZeroDivisionError"), (-1, "line 10: .*lam"), (13, "line 9: it exits")],
)
def test_a_later_error_inside_the_builder_names_its_line(lam, message):
    with pytest.raises(InputError, match=f"^mine.py, {message}"), builder_in("mine.py") as build:
        build([1, 2, 4], lam)


def test_an_error_elsewhere_is_not_blamed_on_the_file():
    with pytest.raises(ZeroDivisionError), builder_in("mine.py"):
        _ = 1 / 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--builder", "mine.py:other"], "has no function other. It has build"),
        (["--builder", "mine.py:number"], "of type int"),
        (["--builder", "absent.py"], "does not exist"),
        (["--builder", "mine.py:build", "--save", "mine.py"], "would overwrite"),
    ],
)
def test_the_commands_refuse_in_one_line(cli, arguments, message):
    Path("y.csv").write_text("y\n1\n2\n4\n")
    done = cli("trend", "y.csv", "--lam", "1", *arguments)
    assert done.exit_code == 2 and message in done.stderr and done.stderr.count("\n") == 1
    assert Path("mine.py").read_text() == MINE
