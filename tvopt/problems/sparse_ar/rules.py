"""What a fit may use: which lags, which signs, and weights of what size."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import cvxpy as cp
import numpy as np
from scipy.linalg.lapack import dtrtri

from tvopt.arrays import Array
from tvopt.errors import InputError
from tvopt.kernels.gram import lagged_moments
from tvopt.problems.common.inputs import check_count, check_number
from tvopt.runtime.blas import serial_blas

RIDGE = 1e-12  # Added to the Gram matrix, so that dependent lags get a huge but finite limit.
SMALL = 32  # BLAS takes a matrix up to this size on one thread anyway.


@dataclass(frozen=True)
class Rules:
    """The arguments of `build` that shape its constraints, checked."""

    order: int
    include: tuple[int, ...]
    exclude: tuple[int, ...]
    nonnegative: bool
    max_changes: Any
    max_weight: Any

    @classmethod
    def read(
        cls,
        order: int,
        include: Any,
        exclude: Any,
        nonnegative: Any,
        max_changes: Any,
        max_weight: Any,
    ) -> Self:
        inside, outside = _lags(include, "include", order), _lags(exclude, "exclude", order)
        if both := set(inside) & set(outside):
            raise InputError(f"Lag {min(both)} is in both `include` and `exclude`. Drop one.")
        if len(outside) == order:
            raise InputError("`exclude` holds every lag. Leave at least one, or raise `order`.")
        if not isinstance(nonnegative, bool | np.bool_):
            raise InputError(f"`nonnegative` must be True or False, not {nonnegative!r}.")
        if not isinstance(max_changes, cp.Expression):
            max_changes = check_count(max_changes, "max_changes")
        if max_weight is not None and not isinstance(max_weight, cp.Expression):
            max_weight = check_number(max_weight, "max_weight", positive=True)
        return cls(order, inside, outside, bool(nonnegative), max_changes, max_weight)

    def check_sparsity(self, sparsity: Any) -> Any:
        if isinstance(sparsity, cp.Expression):
            return sparsity
        if check_count(sparsity, "sparsity", 1) < len(self.include):
            raise InputError(
                f"`sparsity` is {sparsity}, but `include` already has {len(self.include)} lags, "
                "which count towards it. Raise it or include fewer."
            )
        return int(sparsity)

    @property
    def allows_changes(self) -> bool:
        return isinstance(self.max_changes, cp.Expression) or self.max_changes > 0

    @property
    def columns(self) -> slice | Array:
        """An index of the lags that are not excluded, counted from 0."""
        if not self.exclude:
            return slice(None)
        return np.setdiff1d(np.arange(self.order), np.array(self.exclude) - 1)

    def weight_limit(self, samples: Sequence[Array]) -> Any:
        """The paper's M: `max_weight`, or else a number that cuts off no useful weights."""
        if self.max_weight is not None:
            return self.max_weight
        return max(self._derived_limit(sample) for sample in samples) or 1.0

    def _derived_limit(self, sample: Array) -> float:
        """Weights that fit no worse than zero have |A w| <= 2 |y|, which limits each of them."""
        reach = 2 * np.sqrt(np.sum(sample[:, 0] ** 2))
        design = sample[:, 1:][:, self.columns]
        is_positive = self.nonnegative and all(rows.min() >= 0 for rows in (design[:8], design))
        # Lags that are never negative cannot cancel, so their products are not needed.
        if is_positive:
            products = np.diag(np.einsum("tk,tk->k", design, design))
        else:
            products = _products(design)
        used = products.diagonal() > 0
        if not used.any():
            return 0.0
        norms = np.sqrt(products.diagonal()[used])
        cosines = products[used][:, used] / norms / norms[:, None]
        if self.nonnegative and cosines.min() >= 0:
            return float(reach / norms.min())
        cosines.flat[:: len(norms) + 1] += RIDGE * max(1, len(norms) / 100)
        with serial_blas(len(norms) > SMALL):
            inverse, _ = dtrtri(np.linalg.cholesky(cosines), lower=True)
        return float(reach * np.max(np.linalg.norm(inverse, axis=0) / norms))


def _products(design: Array) -> Array:
    """A'A. The strides tell if A is a window that slides along one series."""
    rows, size = design.shape
    if design.strides[0] != -design.strides[1] or rows < 2 * size:
        return design.T @ design
    moments = np.empty((size + 1, size + 1))
    lagged_moments(np.append(design[0, ::-1], design[1:, 0]), np.zeros(rows), moments)
    return moments[:-1, :-1]


def _lags(given: Any, argument: str, order: int) -> tuple[int, ...]:
    listed = () if given is None else given if np.iterable(given) else [given]
    return tuple(sorted({check_count(lag, argument, 1, order) for lag in listed}))
