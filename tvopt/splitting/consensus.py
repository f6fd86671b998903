"""The method "consensus": any Composite with local terms, solved in windows or sub-cubes."""

from math import ceil

import numpy as np

from tvopt.errors import UnsupportedProblemError
from tvopt.forms.composite import Composite
from tvopt.runtime.machine import available_memory
from tvopt.solvers.base import FIRST_ORDER_TOL, Memory, Options, Outcome, Plan, require_continuous
from tvopt.solvers.checkpoint import Checkpoint, saved_settings
from tvopt.solvers.choice import TooLargeError, choose
from tvopt.solvers.interior_point import least_memory
from tvopt.splitting import budget, executors, margins
from tvopt.splitting.block import Block
from tvopt.splitting.layout import BlockLayout
from tvopt.splitting.restating import in_terms_of, restate
from tvopt.splitting.rounds import Rounds, RoundSettings
from tvopt.splitting.tile import Tile

EXACT, WARM = "interior_point", "admm"
THIN = 4  # With at most so many series in a block, solving it exactly each round pays.
LONG = 100  # A series has an axis this many times its width; anything else is a cube.
SHORTEST_WINDOW = 64


def plan(composite: Composite, options: Options, memory: Memory) -> Plan:
    require_continuous(composite)
    tol = options.tol or FIRST_ORDER_TOL
    width = executors.width(options.executor)
    asked = any(
        option is not None for option in (options.blocks, options.overlap, options.executor)
    )
    too_large = least_memory(composite) > available_memory()
    length, series = _length_and_series(composite)
    if too_large and not asked and length < LONG * series:
        raise UnsupportedProblemError("a cube of this size needs `blocks` to say how to cut it")

    given, composite = composite, restate(composite)
    least = budget.coordinator(composite)
    if least > available_memory():
        return Plan(_never, tol, "too large to cut", least)
    blocks = _count(composite, width) if options.blocks is None else options.blocks
    layout = BlockLayout(composite, blocks, options.overlap)
    method, working = _inner_method(layout, None)
    blends = method == WARM and _are_windows(layout) and not layout.repeats_variables
    overlap = margins.default_overlap(layout) if blends and options.overlap is None else None
    # A checkpoint keeps its cut, and earlier releases gave no margins.
    if overlap and saved_settings(options.checkpoint) != layout.describe():
        layout = BlockLayout(composite, blocks, overlap)
        method, working = _inner_method(layout, [WARM])
    weights = margins.Margins(layout) if blends and margins.has_room(layout) else None
    needs = budget.Needs.of(layout, working, method == WARM, blends=weights is not None)
    needed, spare = needs.placed(options.executor, width)

    mends = method == EXACT and _are_windows(layout)
    longest = 0
    if mends:
        longest = max(stop - start for ((start, stop),) in layout.boxes)
        if not layout.repeats_variables:  # No seam can settle a variable that all windows hold.
            longest += int(longest * spare / (2 * working))
    # Exact blocks that are solved again leave the gap to the seams. Warm ones need a rough start.
    block_tol = max(1e-3 * tol, 1e-9) if method == EXACT else min(100 * tol, 1e-2)
    settings = RoundSettings(tol, block_tol, longest, budget.returns_duals(composite), weights)

    def make(k: int) -> Block:
        sharing = layout.sharing
        given = layout.block(k), sharing.places[k], sharing.variable[sharing.slots[k]], method
        return Block(*given) if weights is None else Tile(weights.of(k), *given)

    def run() -> Outcome:
        owner = composite, "consensus", layout.describe(), options.digest
        saver = Checkpoint(options.checkpoint, *owner)
        with executors.open_pool(options.executor, make) as pool:
            outcome = Rounds(layout, pool, settings, options, saver).run()
        return in_terms_of(given, outcome)

    joining = "with the seams mended" if mends else "brought to agree by ADMM"
    if weights is not None:
        joining = "blended across their margins, and brought to agree by ADMM if that falls short"
    reason = f"{layout.describe()}, solved by {method}, {joining}"
    return Plan(run, tol, reason, needed, preferred=asked or too_large)


def _never() -> Outcome:
    raise AssertionError("a plan that needs more memory than there is must not be run")


def _length_and_series(composite: Composite) -> tuple[int, int]:
    """The longest axis of the largest variable, and the entries across it."""
    lead = max(composite.variables, key=lambda variable: variable.size)
    length = max(lead.shape, default=1)
    return length, lead.size // length


def _count(composite: Composite, width: int) -> int:
    """Enough windows to keep every worker busy, in a quarter of the free memory."""
    length, _ = _length_and_series(composite)
    to_fit = ceil(4 * least_memory(composite) / available_memory()) * width
    return max(min(to_fit, length // SHORTEST_WINDOW), min(max(width, 2), length))


def _are_windows(layout: BlockLayout) -> bool:
    """Whether the blocks lie in a row along the longest axis, or are not coupled at all."""
    if len(layout.intervals) != 1 or layout.has_strays:
        return False
    return layout.grid.lengths[0] == max(layout.grid.lead.shape) or not layout.reach[0]


def _inner_method(layout: BlockLayout, names: list[str] | None) -> tuple[str, float]:
    """The method for the blocks and the bytes that it needs, judged on the largest."""
    sizes = [np.prod([stop - start for start, stop in box]) for box in layout.boxes]
    block = layout.block(int(np.argmax(sizes))).weighted()
    length, series = _length_and_series(block)
    if names is None and (_are_windows(layout) or not layout.intervals or series <= THIN):
        # For a long series too large to factorise, more windows are the cure and ADMM is not.
        too_long = length >= LONG * series and least_memory(block) > available_memory()
        names = [EXACT] if too_long else [EXACT, WARM]
    names = names or [WARM]
    try:
        method, offer = choose(block, names, Options(), {})
    except TooLargeError as error:
        return names[-1], error.needed
    return method, max(offer.memory, 1.0)
