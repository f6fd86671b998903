"""Solve the builder's problem on the training steps, for one setting after another."""

import time
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

import tvopt
from tvopt.arrays import Array
from tvopt.errors import AccuracyWarning, InputError, warn
from tvopt.forms.solution import Solution
from tvopt.problems.common.graphs import Graph, GraphFamily
from tvopt.problems.common.options import seconds_left
from tvopt.problems.graph_regression import builder
from tvopt.problems.graph_regression.adjacency import read_graph
from tvopt.problems.graph_regression.data import NodePanel
from tvopt.problems.graph_regression.families import FAMILIES
from tvopt.solvers.base import SECOND_ORDER_TOL

MOST_ROUNDS, MOST_HALVINGS = 200, 30


class Setting(NamedTuple):
    ridge: float
    smooth: float
    decay: float | None


class Estimate(NamedTuple):
    coef: Array
    intercept: Array
    solution: Solution


@dataclass(frozen=True, eq=False)
class Model:
    """Everything about a fit but its setting and the steps that it sees."""

    data: NodePanel
    graphs: Graph | GraphFamily
    intercept: bool
    differences: bool
    on_mean: bool

    def graph(self, decay: float | None) -> Graph:
        if isinstance(self.graphs, Graph):
            return self.graphs
        assert decay is not None
        return read_graph(self.graphs.at(decay), self.data, self.differences)

    def head(self, steps: int) -> "Model":
        graphs = self.graphs
        if isinstance(graphs, Graph) and graphs.weights.ndim == 2:
            graphs = replace(graphs, weights=graphs.weights[: steps - self.differences])
        return replace(self, data=self.data.head(steps), graphs=graphs)

    def typical_mean(self) -> Array:
        """The mean response for one trial and no offset, kept off the ends of its range."""
        data, covariates = self.data, self.data.covariates
        exposure = np.broadcast_to(covariates.multiplier, data.y.shape)
        if covariates.offset is not None and data.family in ("poisson", "gamma"):
            exposure = np.exp(covariates.offset)
        prior = 0.0 if data.family == "gamma" else 0.5
        total = data.y[data.observed].sum() + prior
        return np.asarray(total / (exposure[data.observed].sum() + 2 * prior))

    def build(self, setting: tuple[Any, Any, float | None], tangent: Any = None) -> cp.Problem:
        data, covariates = self.data, self.data.covariates
        ridge, smooth, decay = setting
        return builder.build(
            covariates.shared,
            data.y,
            self.graph(decay),
            ridge,
            smooth,
            family=data.family,
            node_features=covariates.own,
            intercept=self.intercept,
            offset=covariates.offset,
            trials=covariates.trials,
            covariance=data.covariance,
            differences=self.differences,
            tangent=tangent,
        )


class Estimator:
    """Keeps one problem with parameters, so that each solve starts from the last one's work."""

    def __init__(self, model: Model, options: dict[str, Any]) -> None:
        self.model, self.options = model, options
        self.ridge = cp.Parameter(nonneg=True, name="ridge")
        self.smooth = cp.Parameter(nonneg=True, name="smooth")
        shape, names = model.data.y.shape, ("slope", "level") if model.on_mean else ()
        self.tangent = tuple(cp.Parameter(shape, name=name) for name in names)
        self._built: tuple[float | None, cp.Problem] | None = None

    def __call__(self, setting: Setting) -> Estimate:
        self.ridge.value, self.smooth.value, decay = setting
        if self._built is None or self._built[0] != decay:
            parameters = self.ridge, self.smooth, decay
            self._built = decay, self.model.build(parameters, self.tangent or None)
        problem = self._built[1]
        solution = self._descend(problem) if self.tangent else self._solve(problem, self.options)
        return Estimate(*_coefficients(problem), solution)

    def _solve(self, problem: cp.Problem, options: dict[str, Any]) -> Solution:
        solution = tvopt.solve(problem, **options)
        if problem.var_dict["coef"].value is None:
            raise InputError(
                f"No coefficients were found: the solve ended {solution.status}. The features may "
                "separate the responses; set `ridge` above 0."
            )
        return solution

    def _descend(self, problem: cp.Problem) -> Solution:
        """The penalty on the mean, by convex problems on its tangent, with a line search."""
        began = time.perf_counter()
        tol = 1e-5 * (self.options.get("tol") or SECOND_ORDER_TOL)

        def solve() -> Solution:
            left = seconds_left(self.options, began)
            return self._solve(problem, {**self.options, "time_limit": left})

        link = FAMILIES[self.model.data.family].link
        self._touch(np.full(self.tangent[0].shape, link(self.model.typical_mean())))
        solution, settled = solve(), False
        current = [variable.value for variable in problem.variables()]
        value, iterations = self._move(problem, current), solution.iterations
        for _ in range(MOST_ROUNDS):
            if settled or solution.status != "optimal":
                break
            solution = solve()
            iterations += solution.iterations
            promised = value - solution.objective
            settled = promised <= tol * abs(value)
            proposed = [variable.value for variable in problem.variables()]
            for share in 0.5 ** np.arange(MOST_HALVINGS):
                trial = [old + share * (new - old) for old, new in zip(current, proposed)]
                if (reached := self._move(problem, trial)) <= value - 0.1 * share * promised:
                    current, value = trial, reached
                    break
            else:  # Rounding hides what little is left to gain.
                value, settled = self._move(problem, current), promised <= 1e5 * tol * abs(value)
                break

        status, message = solution.status, solution.message
        if status == "optimal" and settled:
            status, message = "feasible", "A local answer: the penalty on the mean is not convex."
        elif status == "optimal":
            status, message = "iteration_limit", "The penalty on the mean had not settled."
            warn(f"{message} Lower `smooth`, or use penalty='predictor'.", AccuracyWarning)
        seconds = time.perf_counter() - began
        return Solution(status, value, None, None, solution.method, iterations, seconds, 0, message)

    def _move(self, problem: cp.Problem, values: list[Array]) -> float:
        """Go to a point, and return the true objective, which a tangent there reproduces."""
        for variable, value in zip(problem.variables(), values):
            variable.value = value
        predictor = self.model.data.covariates.predictor(*_coefficients(problem))
        with np.errstate(all="ignore"):
            return float(problem.objective.value) if self._touch(predictor) else np.inf

    def _touch(self, predictor: Array) -> bool:
        """Lay the tangent of the inverse link at `predictor`, unless the mean overflows there."""
        family, at = FAMILIES[self.model.data.family], np.nan_to_num(predictor)
        mean = family.mean(at)
        slope = family.slope(mean)
        if finite := bool(np.isfinite(slope * at).all()):
            self.tangent[0].value, self.tangent[1].value = slope, mean - slope * at
        return finite


def _coefficients(problem: cp.Problem) -> tuple[Array, Array]:
    coef, intercept = problem.var_dict["coef"].value, problem.var_dict.get("intercept")
    return coef, np.zeros(len(coef)) if intercept is None else intercept.value
