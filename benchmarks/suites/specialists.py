"""tvopt against codes that solve one problem only. Those that are not installed are left out."""

from collections.abc import Callable
from importlib import import_module
from importlib.util import find_spec
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import pandas as pd

import tvopt
from benchmarks.registry import Context, study
from tvopt.arrays import Array
from tvopt.problems import trend, varying_regression
from tvopt.racing.timing import timed

STEP_LAM, LINE_LAM, HP_LAM, REGIMES = 10.0, 50.0, 1600.0, 20


class Duel(NamedTuple):
    module: str
    ours: Callable[[Array], Array]
    """Takes all the series at once."""

    theirs: Callable[[Any, Array], Array]
    """Takes the module and one series."""

    shapes: tuple[tuple[int, ...], ...] = ((1000,), (1_000_000,), (1000, 1000))


def _solved(y: Array, state: Callable[[cp.Variable], tuple[Any, list[Any]]]) -> Array:
    x = cp.Variable(y.shape)
    penalty, constraints = state(x)
    tvopt.solve(cp.Problem(cp.Minimize(cp.sum_squares(x - y) + penalty), constraints))
    return x.value


def _pelt(ruptures: Any, y: Array) -> Array:
    """With the BIC's penalty for noise of unit variance, which tvopt has to estimate."""
    ends = ruptures.KernelCPD("linear").fit(y).predict(pen=3 * np.log(len(y)))
    return np.concatenate([np.full(len(part), part.mean()) for part in np.split(y, ends[:-1])])


DUELS = {
    "steps: Condat's algorithm": Duel(
        "TVDCondat2013",
        lambda y: trend.fit(y, STEP_LAM, degree=0).trend,
        lambda module, y: module.tvd_2013(np.ascontiguousarray(y), STEP_LAM),
    ),
    "lines: cyl1tf": Duel(
        "cyl1tf",
        lambda y: trend.fit(y, LINE_LAM).trend,
        lambda module, y: module.calc_fit(np.ascontiguousarray(y), scale=LINE_LAM),
    ),
    "isotonic regression: SciPy": Duel(
        "scipy.optimize",
        lambda y: _solved(y, lambda x: (0, [cp.diff(x, axis=0) >= 0])),
        lambda module, y: module.isotonic_regression(y).x,
    ),
    "Hodrick-Prescott: statsmodels": Duel(
        "statsmodels.tsa.filters.hp_filter",
        lambda y: _solved(y, lambda x: (HP_LAM * cp.sum_squares(cp.diff(x, 2, axis=0)), [])),
        lambda module, y: module.hpfilter(y, HP_LAM)[1],
    ),
    "changes in the mean: ruptures": Duel(
        "ruptures",
        lambda y: varying_regression.fit(np.ones((len(y), 1)), y).coef[:, 0],
        _pelt,
        ((1000,), (20_000,)),
    ),
}


def _race(duel: Duel, shape: tuple[int, ...], rounds: int) -> dict[str, Any]:
    """The two take turns, after a call each that loads what they need."""
    rng, module = np.random.default_rng(0), import_module(duel.module)
    levels = rng.normal(0, 3, (REGIMES, *shape[1:]))
    y = np.repeat(levels, shape[0] // REGIMES, axis=0) + rng.normal(size=shape)
    calls = (
        lambda: duel.ours(y),
        lambda: np.array([duel.theirs(module, each) for each in y.reshape(len(y), -1).T]).T,
    )
    ours, theirs = (call().reshape(shape) for call in calls)
    own, other = np.median([[timed(call)[1] for call in calls] for _ in range(rounds)], axis=0)
    return {
        "shape": " x ".join(f"{length:,}" for length in shape),
        "tvopt, s": own,
        "peer, s": other,
        "ratio": other / own,
        "rms difference": float(np.sqrt(np.mean((ours - theirs) ** 2))),
    }


@study("speed", "specialists")
def specialists(context: Context) -> pd.DataFrame:
    return pd.DataFrame(
        {"task": name, **_race(duel, shape, context.size(5, quick=1))}
        for name, duel in DUELS.items()
        if find_spec(duel.module.split(".")[0])
        for shape in context.size(duel.shapes, quick=((200,),))
    )
