"""The memory that a split solve needs, and what it keeps on disk to need less."""

import shutil
import tempfile
from dataclasses import dataclass
from math import ceil
from typing import Any

from tvopt.arrays.lazy import holds_stored
from tvopt.forms.composite import Composite
from tvopt.operators import AxisMatrix, Stencil
from tvopt.runtime.machine import available_memory, format_bytes
from tvopt.runtime.workers import is_cluster, roster
from tvopt.solvers.choice import TooLargeError
from tvopt.solvers.first_order.loop import EVALUATION_ARRAYS, peak_memory
from tvopt.splitting.block import MOST_PREPARED
from tvopt.splitting.layout import BlockLayout

MOST_DUAL_BYTES = 5e8  # Larger multipliers stay on the workers.
SMALL = 1e8  # Bytes, which are kept in memory even if the data is not.
USABLE = 0.85  # Of the free memory. The rest is for what no estimate counts.
USABLE_ON_WORKER = 0.55  # Of a worker's limit. Dask pauses it at 0.8, Python's own bytes included.


# A block at rest: the bytes for each column and for each row. A small warm one keeps the most.
WARM, PREPARED, COLD = (40, 12), (100, 25), (16, 9)


def _rows(composite: Composite) -> list[int]:
    return [term.operator.rows for term in composite.terms]


def _bytes(composite: Composite, each: tuple[float, float]) -> float:
    return each[0] * composite.size + each[1] * sum(_rows(composite))


def returns_duals(composite: Composite) -> bool:
    return 9.0 * sum(_rows(composite)) <= MOST_DUAL_BYTES


def matrices(composite: Composite) -> float:
    """The bytes of the terms that are not regular, whose matrices the coordinator holds."""
    operators = (term.operator for term in composite.terms)
    return 24.0 * sum(a.entries for a in operators if not isinstance(a, Stencil | AxisMatrix))


def largest_share(composite: Composite, executor: Any, width: int) -> float:
    """The part of a cube that one block may hold, for as many to be at work as will be."""
    room = USABLE * available_memory()
    if is_cluster(executor):
        limits = (w["memory_limit"] / w["nthreads"] for w in roster(executor).values())
        room = min((USABLE_ON_WORKER * limit for limit in limits if limit), default=room / width)
    elif executor is not None:
        room /= 2 * width  # A block that travels is on both sides.
    return room / peak_memory(composite)


@dataclass(frozen=True)
class Placement:
    needed: float
    """Bytes on this machine."""

    spare: float
    """What is then left for each block that is being solved."""

    blocks_on_disk: bool
    answer_on_disk: bool


def place(
    layout: BlockLayout, solving: float, is_warm: bool, executor: Any, width: int
) -> Placement:
    """With data on disk, all else that is large goes there too. Otherwise only if it must.

    `solving` is what the blocks' method asks for the largest. A warm block keeps its state.
    """
    composite, count, free = layout.composite, len(layout.boxes), available_memory()
    shares = [layout.grid.local_variables(b)[-1].span.stop / composite.size for b in layout.boxes]
    warm = WARM if max(shares) * composite.size > MOST_PREPARED else PREPARED
    resting = _bytes(composite, warm if is_warm else COLD)
    working = max(shares) * peak_memory(composite) * is_warm
    working = max(working, solving + max(shares) * resting)
    resting *= sum(shares)

    rows, stored = _rows(composite), holds_stored(composite)
    answer = 8.0 * composite.size + 9.0 * sum(rows) * returns_duals(composite)
    checked = answer + 8.0 * EVALUATION_ARRAYS * max(rows, default=0)
    least = SMALL / 100 if is_cluster(executor) else SMALL  # Workers write sooner than they send.
    answer_on_disk = checked > (least if stored else max(SMALL, free / 2))
    own = matrices(composite) + checked * (not answer_on_disk)
    if is_cluster(executor):
        _check_disk(answer * answer_on_disk)
        spare, on_disk = _on_workers(executor, count, resting / count, working, width)
        return Placement(own, spare, on_disk, answer_on_disk)

    running = min(width, count)
    fits = own + resting * (1 - running / count) + running * working <= USABLE * free
    on_disk = count > 1 and resting > SMALL and (stored or not fits)
    _check_disk(answer * answer_on_disk + resting * on_disk)
    running = 1 if on_disk and executor is None else running
    needed = own + running * working + resting * (1 - running / count) * (not on_disk)
    return Placement(needed, max(free - needed, 0.0) / running, on_disk, answer_on_disk)


def _on_workers(
    client: Any, count: int, resting: float, working: float, width: int
) -> tuple[float, bool]:
    spare, on_disk = float(available_memory()), False
    for worker in roster(client).values():
        held, limit = ceil(count * worker["nthreads"] / width), worker["memory_limit"]
        running = min(worker["nthreads"], held)
        if limit and running * working > limit:
            raise _refusal(
                f"Each worker needs about {format_bytes(running * working)} to solve its blocks, "
                f"and one has {format_bytes(limit)}. Cut the problem into more `blocks`.",
                running * working,
            )
        if limit:
            needed = running * working + (held - running) * resting
            on_disk |= held > running and needed > USABLE_ON_WORKER * limit
            spare = min(spare, max(limit - needed, 0.0) / running)
    return spare, on_disk


def _check_disk(needed: float) -> None:
    if needed and needed > (free := shutil.disk_usage(folder := tempfile.gettempdir()).free):
        raise _refusal(
            f"The solve needs about {format_bytes(needed)} of temporary files, and {folder} has "
            f"{format_bytes(free)} free. Set TMPDIR to a larger disk, or spread the `blocks` over "
            "several machines with an `executor`.",
            needed,
        )


def _refusal(message: str, needed: float) -> TooLargeError:
    error = TooLargeError(message)
    error.needed = needed
    return error
