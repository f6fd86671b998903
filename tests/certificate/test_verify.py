"""`verify` agrees, disagrees or is undecided, and does not wait for ever."""

import multiprocessing
import time

import cvxpy as cp
import numpy as np
import pytest

import tvopt
from tvopt.frontend import verification, watchdog
from tvopt.solvers import reference

Y = np.random.default_rng(0).normal(size=40).cumsum()


def filtering(y=Y, weights=1.0):
    x = cp.Variable(len(y))
    loss = cp.sum(cp.multiply(weights, cp.square(x - y)))
    return cp.Problem(cp.Minimize(loss + 2 * cp.norm1(cp.diff(x, 2))))


def test_a_huge_value_of_weight_zero_changes_nothing():
    weights = 1.0 * (np.arange(40) % 9 > 0)
    report = tvopt.verify(filtering(np.where(weights, Y, 1e20), weights))
    optimum = filtering(Y, weights).solve("CLARABEL")
    assert report.fast.objective == pytest.approx(optimum, rel=1e-6)
    assert report.agrees is True and report.reference.objective == pytest.approx(optimum, rel=1e-6)


def test_a_path_that_stops_short_is_contradicted():
    report = tvopt.verify(filtering(), max_iter=2)
    assert (report.agrees, report.decision) == (False, "disagrees")


def test_two_paths_without_a_proof_decide_nothing():
    report = tvopt.verify(cp.Problem(cp.Minimize(-cp.log(cp.Variable()))))
    assert (report.agrees, report.decision) == (False, "undecided")
    assert "undecided" in str(report)


needs_fork = pytest.mark.skipif(
    "fork" not in multiprocessing.get_all_start_methods(), reason="fork"
)


@needs_fork
def test_a_watched_reference_hands_back_its_answer(monkeypatch):
    monkeypatch.setattr(watchdog, "SMALL", 0)
    report = tvopt.verify(filtering())
    assert report.decision == "agrees" and report.reference.certified and report.distance < 1e-3


@needs_fork
def test_a_reference_that_never_looks_at_the_clock_is_stopped(monkeypatch):
    monkeypatch.setattr(watchdog, "SMALL", 0)
    monkeypatch.setattr(watchdog, "GRACE", 0)
    monkeypatch.setattr(verification, "REFERENCE_SECONDS", 0.1)
    monkeypatch.setattr(reference, "_solve", lambda *_: time.sleep(1e4))
    problem = filtering()
    report = tvopt.verify(problem)
    assert (report.agrees, report.decision) == (False, "undecided")
    assert "too large" in report.verdict and "its bound proves it" in report.verdict
    assert report.fast.certified and problem.value == report.fast.objective
    assert not multiprocessing.active_children()
