"""How far tiles in a row overlap, and the smooth weight of each of their rows and columns."""

from dataclasses import dataclass

import numpy as np

from tvopt.arrays import Array
from tvopt.splitting.layout import BlockLayout
from tvopt.splitting.ramps import tile_weight

LEAST_OVERLAP, MOST_OVERLAP = 8, 32  # In widths of the widest row. A narrower ramp is too steep.
SPARE = 0.3  # The most that default margins add to the size of the problem.


def has_room(layout: BlockLayout) -> bool:
    return 0 < LEAST_OVERLAP * layout.reach[0] <= layout.overlap[0]


def default_overlap(length: int, count: int, reach: int) -> int | None:
    """None if the tiles are too short for a margin that is worth having."""
    overlap = min(MOST_OVERLAP * reach, int(SPARE * length / (count - 1)))
    return overlap if 0 < LEAST_OVERLAP * reach <= overlap else None


@dataclass(frozen=True, eq=False)
class Margin:
    """One tile's weights in the blend."""

    along: Array
    """For each position on the cut axis."""

    of_rows: list[Array]
    """For each of its terms, the weight of each row."""

    @classmethod
    def of(cls, layout: BlockLayout, k: int) -> "Margin":
        box, (interval,) = layout.boxes[k], layout.intervals
        at = np.arange(*box[0])
        rows = [tile_weight(interval, k, *extent) for extent in layout.extents(box)]
        return cls(tile_weight(interval, k, at, at), rows)
