"""A stopped solve resumes, and a checkpoint that is not its own is refused and left alone."""

import signal
import subprocess
import sys
import threading
import time
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import tvopt
from tvopt.compiler import compile_problem, pipeline
from tvopt.compiler.digest import digest
from tvopt.errors import AccuracyWarning, InputError
from tvopt.problems.quantile_trend import build as quantile_build
from tvopt.problems.volatility import build as volatility_build
from tvopt.solvers import checkpoint
from tvopt.splitting.block import Block, StoppedError

SERIES = np.random.default_rng(0).standard_normal(900).cumsum()
CUBE = np.random.default_rng(1).standard_normal((30, 6, 3))

KILLED_RUN = """
import os, signal, sys, numpy as np, tvopt
from tvopt.problems.volatility import build
from tvopt.solvers import checkpoint
checkpoint.LEAST_INTERVAL, checkpoint.SHARE_OF_TIME = 0.0, 1e9
die = lambda count, gap: count > 5 and os.kill(os.getpid(), signal.SIGKILL)
problem = build(np.random.default_rng(1).standard_normal((30, 6, 3)), 2, 1)
tvopt.solve(problem, blocks=(1, 2, 1), checkpoint=sys.argv[1], progress=die)
"""


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "LEAST_INTERVAL", 0.0)
    monkeypatch.setattr(checkpoint, "SHARE_OF_TIME", 1e9)
    monkeypatch.setenv("TVOPT_THREADS", "1")
    return tmp_path / "state.ckpt"


def windows(y=SERIES, lam=5, **options):
    problem = quantile_build(y, [0.5], lam)
    tvopt.solve(problem, **{"blocks": 4, **options})
    return problem.var_dict["trend"].value


def test_a_killed_process_resumes_and_reaches_the_same_answer(path):
    assert subprocess.run([sys.executable, "-c", KILLED_RUN, path]).returncode == -signal.SIGKILL
    problem, seen = volatility_build(CUBE, 2, 1), []
    resumed = tvopt.solve(
        problem, blocks=(1, 2, 1), checkpoint=path, progress=lambda count, _: seen.append(count)
    )
    assert resumed.status == "optimal" and seen[0] > 10
    assert abs(resumed.objective - tvopt.solve(problem, "reference").objective) <= 1e-4 * CUBE.size


def test_ctrl_c_keeps_the_finished_windows(path, monkeypatch):
    expected, solved, solve = windows(), [], Block._solve

    def counted(block, request):
        solved.append(block)
        if len(solved) == 3:
            raise KeyboardInterrupt
        return solve(block, request)

    monkeypatch.setattr(Block, "_solve", counted)
    with pytest.raises(KeyboardInterrupt):
        windows(checkpoint=path)
    np.testing.assert_array_equal(windows(checkpoint=path), expected)
    assert len(solved) == 3 + 2


def test_ctrl_c_stops_the_windows_on_other_threads(monkeypatch):
    monkeypatch.setenv("TVOPT_THREADS", "2")
    both, endings = threading.Barrier(2), []

    def interrupted(block, request):
        both.wait(30)
        if threading.current_thread() is threading.main_thread():
            raise KeyboardInterrupt
        deadline = time.monotonic() + 30
        while not block.stopped and time.monotonic() < deadline:
            time.sleep(0.01)
        endings.append(block.stopped)
        raise StoppedError

    monkeypatch.setattr(Block, "_solve", interrupted)
    with pytest.raises((KeyboardInterrupt, StoppedError)):
        windows()
    assert endings == [True]


def test_max_iter_counts_the_rounds_of_one_run(path):
    problem, counts = volatility_build(CUBE, 2, 1), []
    for _ in range(2):
        with pytest.warns(AccuracyWarning):
            counts.append(
                tvopt.solve(problem, blocks=(1, 2, 1), checkpoint=path, max_iter=3).iterations
            )
    assert counts == [3, 5]  # The round that a run ends in is taken again.


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"y": np.append(SERIES[:-1], 0.0)}, "of another problem"),
        ({"lam": 6}, "of another problem"),
        ({"blocks": 3}, "made with 4 blocks .* has 3 blocks"),
        ({"blocks": None, "method": "admm"}, "of method='consensus'"),
    ],
)
def test_a_checkpoint_of_something_else_is_refused_and_left_alone(path, change, words):
    windows(checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(InputError, match=f"state.ckpt is a checkpoint {words}"):
        windows(checkpoint=path, **change)
    assert path.read_bytes() == before


def test_a_truncated_checkpoint_is_refused_and_left_alone(path):
    windows(checkpoint=path)
    path.write_bytes(half := path.read_bytes()[:5000])
    with pytest.raises(InputError, match=r"state\.ckpt is not a whole tvopt checkpoint"):
        windows(checkpoint=path)
    assert path.read_bytes() == half


@pytest.mark.parametrize("name", ["missing/state.ckpt", "."])
def test_a_path_that_cannot_be_written_is_refused_at_once(tmp_path, name):
    with pytest.raises(InputError, match="`checkpoint`"):
        windows(checkpoint=tmp_path / name, progress=lambda *_: pytest.fail("it iterated"))


def test_the_fingerprint_goes_by_content_and_not_by_names():
    def mark(term):
        x = cp.Variable(4)
        problem = cp.Problem(cp.Minimize(cp.sum(term(x)) + cp.sum_squares(x)))
        return checkpoint.fingerprint(compile_problem(problem).composite)

    terms = cp.exp, cp.logistic, lambda x: cp.exp(-x), lambda x: cp.exp(x[[0, 1, 3]]), cp.abs
    assert len({mark(term) for term in terms}) == len(terms)
    assert [mark(term) for term in terms] == [mark(term) for term in terms]


@pytest.mark.filterwarnings("ignore::tvopt.AccuracyWarning")
@pytest.mark.parametrize("later", ["reorders", "restates"])
@pytest.mark.parametrize(
    "options", [{"method": "admm"}, {"blocks": (1, 2, 1)}, {"blocks": 2}], ids=str
)
def test_a_later_compiler_does_not_orphan_a_checkpoint(path, monkeypatch, options, later):
    def problem():
        windows = options == {"blocks": 2}
        return quantile_build(SERIES, [0.5], 5) if windows else volatility_build(CUBE, 2, 1)

    done = tvopt.solve(problem(), checkpoint=path, **options)
    stack = pipeline.stack_small

    def rearranged(pieces):
        *others, last = stack(pieces)
        if later == "restates":  # The same function of twice the rows' values.
            halved = last.function.times(np.array(0.5))
            last = replace(last, function=halved, argument=last.argument.scaled(2.0))
        return [last, *others]

    monkeypatch.setattr(pipeline, "stack_small", rearranged)
    limit = 1 if "blocks" in options else 20
    cold = tvopt.solve(problem(), max_iter=limit, **options)
    warm = tvopt.solve(problem(), max_iter=limit, checkpoint=path, **options)
    assert warm.objective - done.bound <= (cold.objective - done.bound) * (
        1.01 if options == {"blocks": 2} else 0.5
    )
    assert tvopt.solve(problem(), checkpoint=path, **options).status == "optimal"


def test_the_digest_is_the_one_that_cvxpy_1_9_gives():
    x = cp.Variable(6)
    total = cp.sum(cp.huber(x - np.arange(6), 0.5)) + cp.tv(x) + cp.norm_inf(x) - cp.geo_mean(x)
    assert digest(cp.Problem(cp.Minimize(total))).startswith("85194840001596e4d5109a8f")


def test_the_digest_goes_by_what_was_stated():
    def stated(term, bounds=None):
        x = cp.Variable(4, bounds=bounds)
        return digest(cp.Problem(cp.Minimize(cp.sum(term(x))), [x[0] <= 3]))

    terms = [cp.exp, cp.abs, lambda x: x[1:], lambda x: x[:-1], lambda x: x[[0, 1, 3]]]
    terms += [lambda x, p=p: cp.power(x, p) for p in (2, 4)]
    terms += [lambda x, m=m: cp.huber(x, m) for m in (1, 2)]
    terms += [lambda x, k=k: sp.eye_array(4, k=k) @ x for k in (1, -1)]
    marks = [stated(term) for term in terms] + [stated(cp.exp, [0, high]) for high in (1, 2)]
    assert len(set(marks)) == len(marks)
    assert [stated(term) for term in terms] == marks[: len(terms)]


def test_arrays_of_weights_have_the_fingerprints_of_the_first_release():
    y, x = np.arange(12.0) % 5, cp.Variable((3, 4))
    weighted = cp.sum(cp.multiply(1 + y.reshape(3, 4), cp.abs(x - 1))) + cp.sum_squares(x)
    problems = quantile_build(y, [0.25, 0.5], [3, 4]), cp.Problem(cp.Minimize(weighted))
    found = [checkpoint.fingerprint(compile_problem(each).composite)[:12] for each in problems]
    assert found == ["f710011e4639", "05765b307662"]
