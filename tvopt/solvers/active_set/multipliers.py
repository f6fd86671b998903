"""The multipliers of a chain, which all follow from those of its squares."""

import numpy as np

from tvopt.arrays import Array
from tvopt.certificate.terms import absolute
from tvopt.forms.composite import Composite
from tvopt.functions import Piecewise
from tvopt.kernels import chain_passes
from tvopt.solvers.active_set.structure import Links

CORRECTIONS = 2
DUST = 1e-24  # What the corrections leave of a multiplier that should be zero, as a share.


class ChainMultipliers:
    def __init__(
        self, composite: Composite, links: Links, rows: chain_passes.Rows, spans: Array
    ) -> None:
        self.terms, self.links, self.rows, self.spans = composite.terms, links, rows, spans
        self.stiffness = {
            j: term.function.stiffness
            for j, term in enumerate(self.terms)
            if j not in links.terms and isinstance(term.function, Piecewise)
        }

    def at(self, x: Array, u: Array | None = None) -> list[Array]:
        """`u` is the running sums of the squares' pull, if they are known."""
        slopes = {j: w * self.terms[j].residual(x) for j, w in self.stiffness.items()}
        return self._by_term(slopes, self._sums(slopes, np.zeros(len(x))) if u is None else u)

    def feasible(self, x: Array, exact: Array) -> list[Array]:
        """Balance the multipliers, then shrink each chain's by as much as that chain needs."""
        duals, lengths = self.at(x), self.spans[:, 1] - self.spans[:, 0]
        for _ in range(CORRECTIONS):
            residual = sum(term.operator.adjoint(v) for term, v in zip(self.terms, duals))
            duals = [v + change for v, change in zip(duals, self._correction(np.asarray(residual)))]
        duals = [v * (np.abs(v) > DUST * np.abs(v).max(initial=0)) for v in duals]
        tension = np.zeros(len(self.links.columns))
        for j, (steps, _) in self.links.terms.items():
            inside = self.terms[j].function.clip_dual(duals[j])
            sizes = (np.linalg.norm(v.reshape(len(steps), -1), axis=1) for v in (duals[j], inside))
            tension[steps] = np.divide(next(sizes), next(sizes) + 1e-300)
        tightest = np.maximum(np.maximum.reduceat(tension, self.spans[:, 0]), 1) * (1 + 1e-14)
        shares = np.empty(len(x))
        shares[self.links.columns] = np.repeat(~exact / tightest, lengths)[:, None]
        for j, term in enumerate(self.terms):
            reads = absolute(term.operator)
            duals[j] = duals[j] * reads.apply(shares) / (reads.apply(np.ones(len(x))) + 1e-300)
        return duals

    def _correction(self, residual: Array) -> list[Array]:
        """The running sums must end at zero, so fit the constant that each chain still lacks."""
        columns, spans = self.links.columns, self.spans
        totals = np.add.reduceat(residual[columns], spans[:, 0])[..., None]
        hessians = chain_passes.segment_hessians(self.rows, spans, columns.shape[1])
        norms = np.sqrt(np.einsum("kii->ki", hessians))[..., None] + 1e-150
        levels = np.linalg.pinv(hessians / norms / norms.swapaxes(1, 2)) @ (totals / norms) / norms
        step = np.empty(len(residual))
        step[columns] = -np.repeat(levels[..., 0], spans[:, 1] - spans[:, 0], axis=0)
        slopes = {j: w * self.terms[j].operator.apply(step) for j, w in self.stiffness.items()}
        return self._by_term(slopes, self._sums(slopes, residual))

    def _sums(self, slopes: dict[int, Array], pull: Array) -> Array:
        for j, v in slopes.items():
            pull = pull + self.terms[j].operator.adjoint(v)
        u = pull[self.links.columns]
        chain_passes.running_sums(self.spans, u)
        return u

    def _by_term(self, slopes: dict[int, Array], u: Array) -> list[Array]:
        for j, (steps, factors) in self.links.terms.items():
            v = np.take(u, steps, axis=0) / np.where(factors == 0, np.inf, factors)
            slopes[j] = v.reshape(self.terms[j].operator.shape)
        return [slopes[j] for j in range(len(self.terms))]
