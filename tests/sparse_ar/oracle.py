"""Answers by enumeration, from plain loops and SciPy, that share no code with the model."""

from itertools import combinations

import numpy as np
from scipy.optimize import lsq_linear, nnls


def complete_rows(x, order):
    rows = [x[t - order : t + 1][::-1] for t in range(order, len(x))]
    return np.array([row for row in rows if not np.isnan(row).any()]).reshape(-1, order + 1)


def fit_on(rows, lags, lower=0.0, upper=np.inf):
    """The weights and the sum of squares."""
    design, target = rows[:, list(lags)], rows[:, 0]
    if (lower, upper) == (0, np.inf):
        weights = nnls(design, target)[0]
    else:
        weights = lsq_linear(design, target, (lower, upper), "bvls", 1e-14).x
    return weights, float(np.sum((target - design @ weights) ** 2))


def enumerate_supports(pieces, order, sparsity, include=(), exclude=(), **box):
    """The least sum of squares over all supports that the pieces share."""
    samples = [complete_rows(piece, order) for piece in pieces]
    optional = [lag for lag in range(1, order + 1) if lag not in (*include, *exclude)]
    supports = combinations(optional, min(sparsity - len(include), len(optional)))
    return min(
        sum(fit_on(rows, (*include, *support), **box)[1] for rows in samples)
        for support in supports
    )


def noisy_cycles(seed, length=120):
    """A sinusoid, a random walk and noise in random shares, about zero or a level."""
    random = np.random.default_rng(seed)
    wave = np.sin(np.arange(length) * random.uniform(0.3, 3))
    walk = 0.2 * random.standard_normal(length).cumsum()
    mixed = random.uniform(0, 2, 2) @ [wave, walk] + random.standard_normal(length)
    return mixed + random.choice([0, 0, 3])
