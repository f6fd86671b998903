"""The memory that a split solve needs, and where."""

from dataclasses import dataclass
from math import ceil
from typing import Any

from tvopt.forms.composite import Composite
from tvopt.operators import AxisMatrix, Stencil
from tvopt.runtime.machine import available_memory, format_bytes
from tvopt.solvers.choice import TooLargeError
from tvopt.solvers.first_order.loop import EVALUATION_ARRAYS
from tvopt.splitting.executors import is_cluster
from tvopt.splitting.layout import BlockLayout

MOST_DUAL_BYTES = 5e8  # Larger multipliers stay on the workers.
BYTES_PER_SHARED = 80  # Prices, targets, replies and slots, for each copy of a shared entry.
WEIGHT_BYTES = 32  # A warm block keeps its weighted data and bounds, for each row.


def _rows(composite: Composite) -> list[int]:
    return [term.operator.rows for term in composite.terms]


def returns_duals(composite: Composite) -> bool:
    return 9.0 * sum(_rows(composite)) <= MOST_DUAL_BYTES


def coordinator(composite: Composite) -> float:
    """The answer, the check of it, and the matrix of each term that is not regular."""
    rows = _rows(composite)
    operators = (term.operator for term in composite.terms)
    matrices = 24.0 * sum(a.entries for a in operators if not isinstance(a, Stencil | AxisMatrix))
    answer = 8.0 * composite.size + 9.0 * sum(rows) * returns_duals(composite)
    return answer + 8.0 * EVALUATION_ARRAYS * max(rows, default=0) + matrices


@dataclass(frozen=True)
class Needs:
    """Bytes on the coordinator, for each block at rest, and for each while it is solved."""

    coordinator: float
    resting: float
    working: float
    blocks: int

    @classmethod
    def of(cls, layout: BlockLayout, working: float, keeps_state: bool, blends: bool) -> "Needs":
        composite, count = layout.composite, len(layout.boxes)
        held = sum(layout.grid.local_variables(box)[-1].span.stop for box in layout.boxes)
        point = 16.0 * composite.size + 9.0 * sum(_rows(composite))
        if keeps_state:
            point += point + WEIGHT_BYTES * sum(_rows(composite))
        sharing = BYTES_PER_SHARED * 2.0 * (held - composite.size)
        if blends:  # Tiles also share rows, and keep their multipliers at full weight.
            sharing *= 1 + sum(_rows(composite)) / composite.size
            point += 8.0 * sum(_rows(composite))
        return cls(
            coordinator(composite) + sharing, point * held / composite.size / count, working, count
        )

    def placed(self, executor: Any, width: int) -> tuple[float, float]:
        """What this machine needs, and what is then left for each block that is being solved."""
        if not is_cluster(executor):
            running = min(width, self.blocks)
            needed = self.coordinator + self.blocks * self.resting + running * self.working
            return needed, max(available_memory() - needed, 0.0) / running

        spare = [float(available_memory())]
        for worker in executor.scheduler_info(n_workers=-1)["workers"].values():
            held = ceil(self.blocks * worker["nthreads"] / width)
            running, limit = min(worker["nthreads"], held), worker["memory_limit"]
            needed = held * self.resting + running * self.working
            if limit and needed > limit:
                error = TooLargeError(
                    f"Each worker needs about {format_bytes(needed)} for its {held:,} of the "
                    f"{self.blocks:,} blocks, and one has {format_bytes(limit)}. Cut the problem "
                    "into more `blocks`, or give the `executor` more workers."
                )
                error.needed = needed
                raise error
            spare.append((limit - needed) / running if limit else spare[0])
        return self.coordinator, min(spare)
