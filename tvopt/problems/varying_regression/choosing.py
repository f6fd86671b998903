"""The range of useful penalties, and the choice of one."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from tvopt.arrays import Array
from tvopt.problems.common.inputs import check_number
from tvopt.problems.common.model import Setting
from tvopt.problems.common.search import Measures, Search
from tvopt.problems.common.selection import Selection
from tvopt.problems.common.steady_search import unit_of
from tvopt.problems.varying_regression.data import Regression
from tvopt.problems.varying_regression.pruning import Pruner, Segmentation
from tvopt.problems.varying_regression.solves import Regimes, Solves
from tvopt.runtime.blas import serial_blas

MOST_TRIALS, RATIO = 15, 4.0
ROUNDING = 1e-9
SPARE_CANDIDATES, CANDIDATES_EACH = 30, 4
INTERPOLATING = 0.03  # Of the gradient of one noisy step: below it, fits pass through the data.
SPIKY = 9  # A kurtosis: three times that of normal noise.


def largest_lam(features: Any, y: Any, *, ridge: float = 0) -> float:
    """The smallest lam at which the coefficients do not change at all."""
    return constant_fit_lam(Regression.read(features, y), check_number(ridge, "ridge"))


def constant_fit_lam(data: Regression, ridge: float) -> float:
    """The largest norm of the running sum of gradients, at the best constant coefficients."""
    return _largest_sum(_gradients(data, ridge))


@serial_blas()
def _gradients(data: Regression, ridge: float) -> Array:
    """A row for each step, at the best constant coefficients."""
    n, parts = data.features.shape[1], []
    for output in data.outputs.T:
        a, y = data.features * np.isfinite(output)[:, None], np.nan_to_num(output)
        rows = np.vstack([a, np.sqrt(ridge * data.steps) * np.eye(n)])
        sizes = np.linalg.norm(rows, axis=0)
        sizes[sizes == 0] = 1
        coef = np.linalg.lstsq(rows / sizes, np.append(y, np.zeros(n)))[0] / sizes
        parts.append(a * (np.dot(a, coef) - y)[:, None] + ridge * coef)
    return np.hstack(parts)


def _largest_sum(gradients: Array) -> float:
    sums = np.cumsum(gradients[:-1], axis=0)
    return float(np.sqrt(np.einsum("ij,ij->i", sums, sums).max()))


@serial_blas()
def _stock_lams(data: Regression, ridge: float) -> Array:
    """One that allows no change, and then those to try.

    The running sum of noise alone reaches about sd sqrt(T). A larger lam only hides and shrinks
    changes that a smaller one shows, so the trials begin below that.
    """
    gradients = _gradients(data, ridge)
    top, noise = _largest_sum(gradients), np.linalg.norm(np.diff(gradients, axis=0)) / 2**0.5
    return np.append(2 * top, min(top, noise or top) / 2 / RATIO ** np.arange(MOST_TRIALS))


def top_lam(solves: Solves) -> float:
    """The builder's lam from which the stock model has no change."""
    largest = constant_fit_lam(solves.data, solves.ridge)
    return largest and largest * unit_of(solves.model, 1.0, lam=largest)


class ChangeSearch:
    """Lower lam, and prune each fit's changes. The first best score wins.

    The search ends once the score has stopped falling and the fits change far more often than
    pruning confirms: from there on they follow the noise. If the errors are then still correlated,
    it goes on, in case brief regimes remove the correlation and explain the data better than it.
    """

    def __init__(self, solves: Solves, count: int | None) -> None:
        stated, data = solves.model.builder, solves.data
        if (lams := _stock_lams(data, solves.ridge))[0]:
            unit_of(solves.model, 1.0, lam=lams[0] / 2)
        self._count, self._unit = count, stated.units.get("lam", 1.0)
        self.is_exact = not stated.is_plain
        """Whether the trials are of the builder's own problem, and not of a stand-in."""

        if stated.is_plain:
            # The penalty charges less for changes in a large feature. The search must not, or its
            # result would depend on the features' units.
            even = data.with_feature_size(data.feature_size)
            solves = Solves(even, stated.stock_builder(), solves.ridge, solves.options)
            lams = _stock_lams(even, solves.ridge) if data.features.shape[1] > 1 else lams
        self._solves, self._found = solves, dict[float, Regimes]()
        self._lams = self._unit * lams
        self.lam, self.selection = float(self._lams[0]), Selection()

    def run(self, prune: Pruner) -> Segmentation:
        """It may be run again with another pruner, and then solves nothing twice."""
        data, count = self._solves.data, self._count
        constant = prune(np.empty(0, np.int64), count)
        best, chosen = constant, 0
        ended = best.exact or count == 0

        def judge(settings: Iterable[Setting]) -> Iterator[Measures]:
            for setting in settings:
                estimate = self._estimate(setting["lam"])
                kept = prune(estimate.changes, count)
                counts = {"candidates": len(estimate.changes), "changes": len(kept.changes)}
                yield {"score": kept.score, "kept": kept, "estimate": estimate, **counts}

        def enough(latest: Measures, deep: bool = False) -> bool:
            nonlocal best, chosen, ended
            found, estimate = latest["kept"], latest["estimate"]
            short = count is not None and len(best.changes) < count
            has_more = len(found.changes) > len(best.changes)
            if is_better := has_more if short else _improves(found, best, count):
                best, chosen = found, len(search.trials) - 1
            lam = self._lams[len(search.trials) - 1] / self._unit
            ended = (
                best.exact
                or estimate.solution.status != "optimal"
                or lam < ROUNDING * data.gradient_size
                or (not short and lam < INTERPOLATING * best.variance**0.5 * data.feature_size)
                or (deep and len(estimate.changes) >= data.steps / 4)
            )
            is_idle = not (is_better or short) and len(estimate.changes) >= _plenty(
                data, estimate, best
            )
            return ended or (is_idle and not (deep and prune.leaves_structure(best)))

        def start() -> Search:
            fresh = Search({"lam": self._lams}, judge, self._solves.options.get("progress"))
            fresh.trials[(0,)] = {"score": constant.score, "candidates": 0, "changes": 0}
            return fresh

        search = start()
        steps = [(k,) for k in range(len(self._lams))]
        if not ended:
            search.scan(steps, enough)
        if not ended and count is None and prune.leaves_structure(best):
            early, prune.expects_many = (best, chosen, search), True
            search = start()
            best, chosen = constant, 0
            search.scan(steps, lambda latest: enough(latest, deep=True))
            if not prune.prefers(best, early[0]):
                (best, chosen, search), prune.expects_many = early, False
        self.lam = float(self._lams[chosen])
        table = search.table("score", "candidates", "changes")
        self.selection = Selection.of(table, "bic", ["lam"], [chosen])
        return best

    def _estimate(self, lam: float) -> Regimes:
        if lam not in self._found:
            # Hardly a search ends sooner, and problems that come together are compiled as one.
            lams = [lam] if self._found else self._lams[1:3].tolist()
            settings = [{"lam": k if self.is_exact else k / self._unit} for k in lams]
            self._found.update(zip(lams, self._solves.each(settings, ahead=len(lams), quiet=True)))
        return self._found[lam]


def _plenty(data: Regression, estimate: Regimes, best: Segmentation) -> float:
    """How many changes a fit must have before a smaller lam can offer nothing new."""
    squares = (data.fitted(estimate.coef) - data.y) ** 2
    # Spikes in the errors hint at many brief regimes, which pay only once most are candidates.
    spiky = np.nanmean(squares**2) > SPIKY * np.nanmean(squares) ** 2
    spare = SPARE_CANDIDATES + spiky * data.steps / 10
    return min(spare + CANDIDATES_EACH * len(best.changes), data.steps / 3)


def _improves(found: Segmentation, best: Segmentation, count: int | None) -> bool:
    """By more than rounding, which would make the choice depend on the units."""
    return found.score < best.score - 1e-3 and count in (None, len(found.changes))
