"""Solve the builder's problem on the training steps, for one setting after another."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from tvopt.arrays import Array
from tvopt.compiler.templates import nodes_of
from tvopt.errors import AccuracyWarning, InputError, warn
from tvopt.forms.solution import Solution
from tvopt.problems.common.builders import Builder
from tvopt.problems.common.graphs import Graph, GraphFamily, as_given
from tvopt.problems.common.model import Answer, Model, NoAnswerError, Setting
from tvopt.problems.common.options import seconds_left
from tvopt.problems.graph_regression.adjacency import read_graph
from tvopt.problems.graph_regression.data import Covariates, NodePanel
from tvopt.problems.graph_regression.families import FAMILIES
from tvopt.solvers.base import SECOND_ORDER_TOL

MOST_ROUNDS, MOST_HALVINGS = 200, 30


@dataclass(frozen=True, eq=False)
class Network:
    """Everything about a fit but its setting: `ridge`, `smooth` and the graph's `decay`."""

    builder: Builder
    data: NodePanel
    graphs: Graph | GraphFamily
    intercept: bool
    differences: bool
    on_mean: bool
    given: Any = None
    """The adjacency as the user gave it."""

    def graph(self, decay: float | None) -> Graph:
        if isinstance(self.graphs, Graph):
            return self.graphs
        assert decay is not None
        return read_graph(self.graphs.at(decay), self.data, self.differences)

    def head(self, steps: int) -> "Network":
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

    def solve(self, setting: Setting, **options: Any) -> Answer:
        """Each solve starts from the last one's work."""
        stated = {"ridge": setting["ridge"], "smooth": setting["smooth"]}
        model = self.model(setting["decay"])
        return (
            self._descend(model, stated, options)
            if self.on_mean
            else _solved(model, stated, options)
        )

    def calibrate(self, decay: float | None, **weights: float) -> dict[str, float]:
        """The builder's values of these stock weights."""
        self.model(decay).calibrate(**weights)
        return {name: w * self.builder.units.get(name, 1.0) for name, w in weights.items()}

    def predictor(self, covariates: Covariates, variables: Mapping[str, Array]) -> Array:
        """At any steps, with the offset: the builder's own, if it labels one."""
        if not self._labels_a_predictor:
            return covariates.predictor(variables["coef"], variables.get("intercept"))
        y = np.minimum(np.ones(covariates.known.shape), covariates.multiplier)
        data = replace(self.data, y=y, covariates=covariates, covariance=None)
        graph = self.graph(0.0)
        graph = replace(graph, weights=np.atleast_2d(graph.weights).mean(axis=0))
        node = replace(self, data=data, graphs=graph, differences=False)._labelled()
        for variable in node.variables():
            variable.save_value(variables.get(variable.name()))
        if node.value is None:
            raise InputError(
                'Name each variable in the builder\'s "predictor", so that it can be evaluated at '
                "other steps."
            )
        return np.asarray(node.value)

    @cached_property
    def _labels_a_predictor(self) -> bool:
        return not self.builder.adds_only_constraints and self._labelled() is not None

    def _labelled(self) -> Any:
        model = next(iter(self._models.values()), None) or self.model(0.0)
        nodes = nodes_of(model.filled({}))
        return next((node for node in nodes if getattr(node, "label", None) == "predictor"), None)

    @cached_property
    def _models(self) -> dict[float | None, Model]:
        return {}

    def model(self, decay: float | None) -> Model:
        """Only that of the latest decay is kept."""
        if decay not in self._models:
            data, covariates, graph = self.data, self.data.covariates, self.graph(decay)
            adjacency: Any = graph
            if self.builder.name is not None:
                rows = np.atleast_2d(graph.weights)
                matrices = [
                    as_given(replace(graph, weights=w).to_sparse(), self.given) for w in rows
                ]
                adjacency = matrices if graph.weights.ndim == 2 else matrices[0]
            arguments = {
                "features": covariates.shared,
                "y": data.y,
                "adjacency": adjacency,
                "ridge": 1.0,
                "smooth": 1.0,
                "family": data.family,
                "node_features": covariates.own if covariates.own.size else None,
                "intercept": self.intercept,
                "offset": covariates.offset,
                "trials": covariates.trials,
                "covariance": data.covariance,
                "differences": self.differences,
            }
            if self.on_mean:
                arguments["tangent"] = self._tangent(np.zeros(data.y.shape))
            shape = data.y.shape[1], len(covariates.names)
            self._models.clear()
            self._models[decay] = Model(self.builder, arguments, "coef", shape, predict=self._means)
        return self._models[decay]

    def _means(self, answer: Answer) -> Array:
        covariates = self.data.covariates
        return np.nan_to_num(
            covariates.mean(self.data.family, self.predictor(covariates, answer.variables))
        )

    def _descend(self, model: Model, setting: Setting, options: dict[str, Any]) -> Answer:
        """The penalty on the mean, by convex problems on its tangent, with a line search."""
        began, covariates = time.perf_counter(), self.data.covariates
        tol = 1e-5 * (options.get("tol") or SECOND_ORDER_TOL)

        def solve(tangent: Any) -> Answer:
            limit = {"time_limit": seconds_left(options, began)}
            return _solved(model, {**setting, "tangent": tangent}, options | limit)

        def measure(variables: dict[str, Array]) -> tuple[float, Any]:
            """The true objective, which the tangent at a point reproduces; and that tangent."""
            offset = 0 if covariates.offset is None else np.nan_to_num(covariates.offset)
            with np.errstate(all="ignore"):
                tangent = self._tangent(self.predictor(covariates, variables) - offset)
                if not np.isfinite(tangent).all():
                    return np.inf, None
                problem = model.problem(**setting, tangent=tangent)
                for variable, value in zip(problem.variables(), variables.values()):
                    variable.save_value(value)
                return float(problem.objective.value), tangent

        link = FAMILIES[self.data.family].link
        tangent = self._tangent(np.full(self.data.y.shape, link(self.typical_mean())))
        answer, settled = solve(tangent), False
        current, solution, iterations = (
            answer.variables,
            answer.solution,
            answer.solution.iterations,
        )
        value, tangent = measure(current)
        for _ in range(MOST_ROUNDS):
            if settled or solution.status != "optimal" or tangent is None:
                break
            answer = solve(tangent)
            solution, proposed = answer.solution, answer.variables
            iterations += solution.iterations
            promised = value - solution.objective
            settled = promised <= tol * abs(value)
            for share in 0.5 ** np.arange(MOST_HALVINGS):
                pairs = zip(current.items(), proposed.values())
                trial = {name: old + share * (new - old) for (name, old), new in pairs}
                reached, touching = measure(trial)
                if reached <= value - 0.1 * share * promised:
                    current, value, tangent = trial, reached, touching
                    break
            else:  # Rounding hides what little is left to gain.
                settled = promised <= 1e5 * tol * abs(value)
                break

        status, message = solution.status, solution.message
        if status == "optimal" and settled:
            status, message = "feasible", "A local answer: the penalty on the mean is not convex."
        elif status == "optimal":
            status, message = "iteration_limit", "The penalty on the mean had not settled."
            warn(f"{message} Lower `smooth`, or use penalty='predictor'.", AccuracyWarning)
        seconds = time.perf_counter() - began
        solution = Solution(
            status, value, None, None, solution.method, iterations, seconds, 0, message
        )
        return Answer(setting, current["coef"], solution, current)

    def _tangent(self, predictor: Array) -> tuple[Array, Array]:
        """The slope and the level of the inverse link's tangent there."""
        family = FAMILIES[self.data.family]
        mean = family.mean(predictor)
        slope = family.slope(mean)
        return slope, mean - slope * predictor


def _solved(model: Model, setting: Setting, options: dict[str, Any]) -> Answer:
    try:
        if options.get("quiet") is None and "tangent" not in setting:
            return model.solve(setting, **options)
        return next(model.solve_each([setting], **options))
    except NoAnswerError as error:
        raise InputError(
            f"{error} The features may separate the responses; set `ridge` above 0."
        ) from None
