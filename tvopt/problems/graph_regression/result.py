"""The fitted model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from tvopt.arrays import Array
from tvopt.errors import InputError
from tvopt.problems.common.labels import Labels, or_numbered
from tvopt.problems.common.names import aligned, positions
from tvopt.problems.common.results import Fit
from tvopt.problems.graph_regression import plots
from tvopt.problems.graph_regression.data import Covariates


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GraphRegressionFit(Fit, stored_as="graph_regression.fit"):
    coef: Any
    """(N, P + Q): each node's coefficients of the shared features, then of its own."""

    intercept: Any
    """(N), and zero unless one was asked for."""

    fitted: Any
    """(T, N): the expected response at every step, also those held out."""

    family: str
    ridge: float
    smooth: float
    decay: float | None
    """The graph's decay, if it was chosen."""

    rmse: dict[str, float]
    """On the "train" steps and, where `train` was given, on the "validation" and "test" steps."""

    _y: Array
    _labels: Labels
    _feature_names: pd.Index | None
    _shared: int
    _starts: dict[str, int]
    _needs: tuple[str, ...]
    _has_stock_predictor: bool = True

    @property
    def scores(self) -> pd.DataFrame | None:
        """`selection`, with its score under the name `rmse`."""
        table = None if self.selection is None else pd.DataFrame(self.selection)
        return None if table is None else table.rename(columns={"score": "rmse"})

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_predictor"}

    def _attach(self, predictor: Callable[[Covariates], Array]) -> None:
        """A builder's own predictor is code, so it is no field and is not saved."""
        vars(self)["_predictor"] = predictor

    def predict(
        self, features: Any, *, node_features: Any = None, offset: Any = None, trials: Any = None
    ) -> Any:
        """The expected response, (T, N), at new steps. It is NaN where a feature is."""
        for name, value in (("offset", offset), ("trials", trials)):
            if value is None and name in self._needs:
                raise InputError(f"The model was fitted with `{name}`, so `predict` needs it too.")
        if trials is not None and self.family != "binomial":
            raise InputError(f"`trials` belongs to family='binomial', not {self.family!r}.")
        coef, own = np.asarray(self.coef), np.shape(self.coef)[1] - self._shared
        new = Covariates.read(features, node_features, offset, trials, self._labels, len(coef))
        if (new.shared.shape[1], new.own.shape[2]) != (self._shared, own):
            raise InputError(
                f"The model has {self._shared} `features` and {own} `node_features`, but was given "
                f"{new.shared.shape[1]} and {new.own.shape[2]}. Time is the first axis of each."
            )
        ordered = aligned(new.shared, new.labels.index(1), self._feature_names, "feature")
        new = replace(new, shared=ordered)
        if self._has_stock_predictor:
            eta = new.predictor(coef, np.asarray(self.intercept))
        elif "_predictor" in vars(self):
            eta = vars(self)["_predictor"](new)
        else:
            raise InputError(
                f"The builder {self.builder} has a predictor of its own, and a saved fit holds no "
                f"code. To predict, fit again at ridge={self.ridge:g}, smooth={self.smooth:g}."
            )
        mean = new.mean(self.family, eta)
        if new.labels.kind == "numpy":
            return mean
        dim = self._labels.dims[1] if self._labels.kind == "xarray" else self._nodes.name
        if new.labels.kind == "xarray":
            dim = dim or "node"
        name = self._labels.name or "mean"
        return new.labels.wrap(mean, [0, self._nodes.rename(dim)], name)

    def facts(self) -> dict[str, Any]:
        facts = {"family": self.family, "steps": len(self._y), "nodes": len(self._nodes)}
        facts |= {"features": np.shape(self.coef)[1], "ridge": self.ridge, "smooth": self.smooth}
        return (
            facts
            | ({} if self.decay is None else {"decay": self.decay})
            | self._origin("setting")
            | {"rmse": self.rmse}
        )

    def plot(self, ax: Any = None, *, nodes: Any = None) -> Any:
        """Draw data and fit at some `nodes`: by default the best, a middling and the worst fitted.

        `ax` is one axes, which takes one node, or one for each node.
        """
        fitted = self._labels.unwrap(self.fitted)
        chosen = None
        if nodes is not None:
            chosen = positions(nodes if np.ndim(nodes) else [nodes], self._nodes, "node")
        return plots.draw_nodes(
            ax, self._y, fitted, self._labels, self._nodes, self._starts, chosen
        )

    def plot_scores(self, ax: Any = None) -> Any:
        """The same as `plot_selection`."""
        return self.plot_selection(ax)

    @property
    def _nodes(self) -> pd.Index:
        return or_numbered(self._labels.index(1), self._y.shape[1])
