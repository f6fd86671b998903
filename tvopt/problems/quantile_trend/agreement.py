"""How well two classifications into signal and background agree."""

from typing import Any

import numpy as np
from scipy.special import entr

from tvopt.arrays import Array
from tvopt.errors import InputError
from tvopt.problems.common.inputs import check_same_times, read_array


def class_averaged_accuracy(truth: Any, estimate: Any) -> float:
    """The mean of sensitivity and specificity (CAA): 1 is perfect, and 0.5 is guessing."""
    shares = _joint_shares(truth, estimate, ("truth", "estimate"))
    if not shares.sum(axis=1).all():
        raise InputError("`truth` must hold both classes, or one of the two rates is undefined.")
    return float(np.mean(np.diag(shares) / shares.sum(axis=1)))


def variation_of_information(first: Any, second: Any) -> float:
    """The distance between two classifications (VI), in nats: 0 if they split the points alike."""
    shares = _joint_shares(first, second, ("first", "second"))
    joint, of_first, of_second = (entr(p).sum() for p in (shares, shares.sum(1), shares.sum(0)))
    return max(float(2 * joint - of_first - of_second), 0.0)


def _joint_shares(first: Any, second: Any, names: tuple[str, str]) -> Array:
    """The share of each pair of classes, among the points at which neither is NaN."""
    (a, a_labels), (b, b_labels) = (
        read_array(v, n, ndim=1) for v, n in zip((first, second), names)
    )
    both = f"`{names[0]}` and `{names[1]}`"
    check_same_times(a_labels, b_labels, both)
    if len(a) != len(b):
        raise InputError(f"{both} must have the same length, not {len(a):,} and {len(b):,}.")
    pairs = np.stack([a, b])[:, ~np.isnan(a + b)]
    if not pairs.size or not np.isin(pairs, (0, 1)).all():
        raise InputError(f"{both} must hold True or False, or 1 or 0, at some common points.")
    return np.bincount((2 * pairs[0] + pairs[1]).astype(int), minlength=4).reshape(2, 2) / len(
        pairs[0]
    )
