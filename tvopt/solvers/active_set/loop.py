"""The outer loop: check every step, choose a working set, and solve the problem reduced to it."""

from dataclasses import dataclass

import numpy as np

from tvopt.arrays import Array
from tvopt.forms.solution import Status
from tvopt.kernels import chain_passes
from tvopt.kernels.projected_newton import minimise_chains
from tvopt.runtime.threads import parallel_map
from tvopt.solvers.base import Options

MOST_ROUNDS = 500
MARGIN = 1e-2  # Aim this far below `tol`, which settles the set of changes and costs a round.
VIOLATED = 1 + 1e-11
SEGMENTS_A_TASK = 256


@dataclass(frozen=True, eq=False)
class Result:
    x: Array
    u: Array
    """The multiplier of each difference."""

    spans: Array
    """Where each chain starts and stops."""

    exact: Array
    """Whether each chain's objective is too small to need any bound but zero."""

    objective: float
    gap: float
    imbalance: float
    """What is left of the last running sums, beside all the multipliers that went into them."""

    rounds: int
    shortfall: Status
    """The status to give if the gap is too wide."""


def run(rows: chain_passes.Rows, lam: Array, x: Array, tol: float, options: Options) -> Result:
    """Start from x, which has a row for each step and is overwritten.

    A zero in lam cuts the problem into chains. Each stops on its own gap, so that its answer does
    not depend on the others.
    """
    stops = (lam == 0).nonzero()[0] + 1
    spans = np.zeros((len(stops), 2), int)
    spans[1:, 0], spans[:, 1] = stops[:-1], stops
    jumps, z = x[1:] - x[:-1], np.zeros(len(x))
    np.divide(np.einsum("ij,ij->i", jumps, jumps) ** 0.5, lam[:-1], z[:-1], where=lam[:-1] > 0)
    u, tension, buffer = np.empty_like(x), np.empty(len(x)), np.empty((len(x), 2), np.int64)

    # Each chain keeps its point of least gap: the last, unless rounding or a limit intervenes.
    best_x, best_u = x.copy(), np.zeros_like(x)
    objective, gap, floor, imbalance = best = np.full((4, len(spans)), np.inf)
    records = best, (best_x, best_u), objective.copy(), np.zeros(len(spans), int)
    going, rounds = np.arange(len(spans)), 0
    shortfall: Status = "inaccurate"
    while True:
        found = chain_passes.certify(rows, lam, z, x, spans[going], u, tension)
        going = going[: chain_passes.keep_best(found, going, spans, MARGIN * tol, (x, u), *records)]
        if options.progress:
            options.report(rounds, gap.sum() / (max(objective.sum(), floor.sum()) or 1))
        if not len(going):
            break
        if rounds >= (options.max_iter or MOST_ROUNDS) or not options.seconds_left:
            shortfall = "iteration_limit" if options.seconds_left else "time_limit"
            break

        # Tensions mean nothing until x has been fitted to the changes that it starts with.
        threshold = VIOLATED if rounds else np.inf
        segments = buffer[: chain_passes.working_set(z, tension, spans[going], threshold, buffer)]
        hessians = chain_passes.segment_hessians(rows, segments, x.shape[1])
        ends = segments[:, 1] - 1
        levels, reduced_z = x[ends], z[ends]
        _minimise(hessians, u[ends], lam[ends], reduced_z, levels)
        z[ends] = reduced_z
        chain_passes.fill_segments(segments, levels, x)
        rounds += 1

    # A chain that fits exactly has only rounding for multipliers, which nothing can balance.
    exact = objective <= MARGIN**2 * tol * objective.mean()
    gap[exact], imbalance[exact] = objective[exact], 0
    sums = objective.sum(), gap.sum(), imbalance.max()
    return Result(best_x, best_u, spans, exact, *sums, rounds, shortfall)


def _minimise(hessians: Array, sums: Array, lam: Array, z: Array, x: Array) -> None:
    """Share the chains among the cores."""
    if len(lam) <= SEGMENTS_A_TASK:
        minimise_chains(hessians, sums, lam, z, x)
        return
    stops = (lam == 0).nonzero()[0] + 1
    cuts = stops[:-1][np.diff(stops // SEGMENTS_A_TASK) > 0].tolist()
    parts = [slice(start, stop) for start, stop in zip([0, *cuts], [*cuts, len(lam)])]
    parallel_map(lambda k: minimise_chains(hessians[k], sums[k], lam[k], z[k], x[k]), parts)
