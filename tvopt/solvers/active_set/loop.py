"""The outer loop: check every step, choose a working set, and solve the problem reduced to it."""

from dataclasses import dataclass

import numpy as np

from tvopt.arrays import Array
from tvopt.forms.solution import Status
from tvopt.kernels import chain_passes
from tvopt.kernels.projected_newton import minimise_chains
from tvopt.solvers.base import Options

MOST_ROUNDS = 500
MARGIN = 1e-2  # Aim this far below `tol`, which settles the set of changes and costs a round.
PATIENCE = 4  # Rounds without progress after which only rounding is left.
VIOLATED = 1 + 1e-11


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
    stops = np.flatnonzero(lam == 0) + 1
    spans = np.column_stack([np.append(0, stops[:-1]), stops])
    jumps = np.diff(x, axis=0, append=x[-1:])
    z = np.sqrt(np.einsum("ij,ij->i", jumps, jumps)) / np.where(lam > 0, lam, np.inf)
    u, tension, buffer = np.empty_like(x), np.empty(len(x)), np.empty((len(x), 2), np.int64)

    # Each chain keeps its point of least gap: the last, unless rounding or a limit intervenes.
    best_x, best_u = x.copy(), np.zeros_like(x)
    objective, gap, floor, imbalance = best = np.full((4, len(spans)), np.inf)
    lowest = objective.copy()
    idle, going = np.zeros(len(spans), int), np.arange(len(spans))
    rounds = 0
    shortfall: Status = "inaccurate"
    while True:
        found = chain_passes.certify(rows, lam, z, x, spans[going], u, tension)
        progress = (found[0] < (1 - 1e-13) * lowest[going]) | (found[1] < 0.5 * gap[going])
        idle[going] = np.where(progress, 0, idle[going] + 1)
        lowest[going] = np.fmin(lowest[going], found[0])
        better = found[1] < gap[going]
        best[:, going[better]] = found[:, better]
        for source, target in ((x, best_x), (u, best_u)):
            chain_passes.copy_spans(spans[going[better]], source, target)
        options.report(rounds, gap.sum() / (max(objective.sum(), floor.sum()) or 1))

        going = np.flatnonzero((gap > MARGIN * tol * np.fmax(objective, floor)) & (idle < PATIENCE))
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
        minimise_chains(hessians, u[ends], lam[ends], reduced_z, levels)
        z[ends] = reduced_z
        chain_passes.fill_segments(segments, levels, x)
        rounds += 1

    # A chain that fits exactly has only rounding for multipliers, which nothing can balance.
    exact = objective <= MARGIN**2 * tol * objective.mean()
    gap[exact], imbalance[exact] = objective[exact], 0
    sums = objective.sum(), gap.sum(), imbalance.max()
    return Result(best_x, best_u, spans, exact, *sums, rounds, shortfall)
