"""The method "consensus": any Composite with local terms, solved in windows or sub-cubes."""

from typing import Any

import numpy as np

from tvopt.arrays.lazy import holds_stored, load
from tvopt.errors import warn
from tvopt.forms.composite import Composite
from tvopt.runtime.machine import available_memory, exceeds_memory
from tvopt.solvers.base import FIRST_ORDER_TOL, Memory, Options, Outcome, Plan, require_continuous
from tvopt.solvers.checkpoint import Annex, Checkpoint, saved_settings
from tvopt.solvers.choice import BY_COLUMNS, TooLargeError, choose
from tvopt.solvers.first_order.loop import peak_memory
from tvopt.solvers.interior_point import least_memory
from tvopt.splitting import budget, cuts, executors, margins
from tvopt.splitting.block import Block
from tvopt.splitting.border import Border
from tvopt.splitting.folding import AxisFold
from tvopt.splitting.layout import BlockLayout
from tvopt.splitting.ledger import Ledger
from tvopt.splitting.pool import Pool
from tvopt.splitting.restating import in_terms_of, restate
from tvopt.splitting.rounds import Rounds, RoundSettings
from tvopt.splitting.team import Team
from tvopt.splitting.tile import Tile

EXACT, WARM = "interior_point", "admm"
FOLDED = ", folded where it wraps"
THIN = 4  # With at most so many series in a block, solving it exactly each round pays.


def plan(composite: Composite, options: Options, memory: Memory, name: str = "consensus") -> Plan:
    """Under the name "consensus_admm", the blocks are neither mended nor blended."""
    require_continuous(composite)
    tol, joins = options.tol or FIRST_ORDER_TOL, name == "consensus"
    width = executors.width(options.executor)
    asked = any(
        option is not None for option in (options.blocks, options.overlap, options.executor)
    )
    least = least_memory if cuts.is_series(composite) else peak_memory
    too_large = least(composite) > available_memory()

    given, composite = composite, restate(composite)
    if (needed := budget.matrices(composite)) > available_memory():
        return Plan(_never, tol, "too large to cut", needed)
    blocks, overlap = _cut(composite, options, width)
    layout = BlockLayout(composite, blocks, overlap)
    if folds := _folds(layout, options):
        layout = BlockLayout(composite := folds[-1].composite, blocks, overlap)
    # Planning reads a block, so first make sure that there can be room for one.
    placed = budget.place(layout, 0.0, False, options.executor, width)
    if exceeds_memory(placed.needed):
        return Plan(_never, tol, "too large to cut", placed.needed)
    method, solving = _inner_method(layout, None)
    blends = joins and method == WARM and _are_windows(layout) and not layout.repeats_variables
    if blends and overlap is None:
        sizes = layout.grid.lengths[0], layout.grid.counts[0], layout.reach[0]
        if overlap := margins.default_overlap(*sizes):
            layout = BlockLayout(composite, blocks, overlap)
            method, solving = _inner_method(layout, [WARM])
    blends = blends and margins.has_room(layout)
    placed = budget.place(layout, solving, method == WARM, options.executor, width)

    mends = joins and method != WARM and _are_windows(layout)
    longest = 0
    if mends:
        longest = max(stop - start for ((start, stop),) in layout.boxes)
        if not layout.repeats_variables:  # No seam can settle a variable that all windows hold.
            longest += int(longest * placed.spare / (2 * solving))
    # Exact blocks that are solved again leave the gap to the seams. Warm ones need a rough start.
    block_tol = min(100 * tol, 1e-2) if method == WARM else max(1e-3 * tol, 1e-9)
    with_duals = budget.returns_duals(composite)
    settings = RoundSettings(tol, block_tol, longest, blends, with_duals, placed.answer_on_disk)
    methods = [method, EXACT] if method in BY_COLUMNS else [method]  # A seam may be no chain.

    def make(k: int) -> Block:
        block = layout.block(k), Border(layout.surroundings(k, blends or with_duals)), methods
        return Tile(margins.Margin.of(layout, k), *block) if blends else Block(*block)

    cut = layout.describe() + FOLDED * bool(folds)

    def run() -> Outcome:
        saver = Checkpoint(options.checkpoint, composite, name, cut, options.digest)
        with executors.open_pool(options.executor, make, placed.blocks_on_disk) as pool:
            is_large = placed.answer_on_disk or placed.blocks_on_disk
            ledger = Ledger(layout, saver, _annex(saver, pool, is_large))
            outcome = Rounds(Team(layout, pool, tol), settings, options, ledger).run()
        for fold in reversed(folds):
            outcome = fold.unfolded(outcome)
        return in_terms_of(given, outcome)

    joining = "with the seams mended" if mends else "brought to agree by ADMM"
    if blends:
        joining = "blended across their margins, and brought to agree by ADMM if that falls short"
    reason = f"{cut}, solved by {method}, {joining}"
    on_disk = ["blocks at rest"] * placed.blocks_on_disk + ["answer"] * placed.answer_on_disk
    if on_disk:
        reason += f", with the {' and the '.join(on_disk)} in temporary files"
    return Plan(run, tol, reason, placed.needed, preferred=asked or too_large)


def _never() -> Outcome:
    raise AssertionError("a plan that needs more memory than there is must not be run")


def _cut(composite: Composite, options: Options, width: int) -> tuple[Any, Any]:
    """The blocks and any overlap. What the caller leaves open is as in the checkpoint, if any."""
    blocks, overlap = options.blocks, options.overlap
    if saved := cuts.described(composite, saved_settings(options.checkpoint) or ""):
        return saved[0] if blocks is None else blocks, saved[1] if overlap is None else overlap
    if blocks is None and cuts.is_series(composite):
        blocks = cuts.windows(composite, width)
    elif blocks is None:
        share = budget.largest_share(composite, options.executor, width)
        takes_turns = options.executor is None and share < 1  # Each then has all the threads.
        blocks = cuts.sub_cubes(composite, share, 1 if takes_turns else width)
    return blocks, overlap


def _folds(layout: BlockLayout, options: Options) -> list[AxisFold]:
    """Of the cut axes that wrap. Data on disk keep their order, and so does a solve under way."""
    composite, folds = layout.composite, list[AxisFold]()
    may_fold = layout.has_strays and not holds_stored(composite)
    if may_fold and FOLDED in (saved_settings(options.checkpoint) or FOLDED):
        for axis in layout.grid.axes:
            if fold := AxisFold.of(folds[-1].composite if folds else composite, axis):
                folds.append(fold)
    return folds


def _annex(saver: Checkpoint, pool: Pool, is_large: bool) -> Annex:
    annex = Annex.beside(saver.path, is_large)
    if not annex.writes or pool.sees(annex.folder):
        return annex
    warn(
        f"The workers cannot see {annex.folder}, so their state passes through this process. Put "
        "the `checkpoint` in a folder that all machines share."
    )
    return Annex(annex.folder, writes=False)


def _are_windows(layout: BlockLayout) -> bool:
    """Whether the blocks lie in a row along the longest axis, or are not coupled at all."""
    if len(layout.intervals) != 1 or layout.has_strays:
        return False
    return layout.grid.lengths[0] == max(layout.grid.lead.shape) or not layout.reach[0]


def _inner_method(layout: BlockLayout, names: list[str] | None) -> tuple[str, float]:
    """The method for the blocks and the bytes that it needs, judged on the largest."""
    sizes = [np.prod([stop - start for start, stop in box]) for box in layout.boxes]
    block = load(layout.block(int(np.argmax(sizes))).composite)
    length, series = cuts.length_and_series(block)
    if names is None and (_are_windows(layout) or not layout.intervals or series <= THIN):
        # For a long series too large to factorise, more windows are the cure and ADMM is not.
        too_long = length >= cuts.LONG * series and least_memory(block) > available_memory()
        names = [*BY_COLUMNS, EXACT] + [WARM] * (not too_long)
    names = names or [WARM]
    try:
        method, offer = choose(block, names, Options(), {})
    except TooLargeError as error:
        return names[-1], error.needed
    return method, max(offer.memory, 1.0)
