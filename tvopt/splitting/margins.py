"""What tiles in a row share besides columns: rows, and a smooth weight for each row and column."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tvopt.arrays import Array
from tvopt.splitting.layout import BlockLayout, Sharing
from tvopt.splitting.ramps import tile_weight

LEAST_OVERLAP, MOST_OVERLAP = 8, 32  # In widths of the widest row. A narrower ramp is too steep.
SPARE = 0.3  # The most that default margins add to the size of the problem.


def has_room(layout: BlockLayout) -> bool:
    return 0 < LEAST_OVERLAP * layout.reach[0] <= layout.overlap[0]


def default_overlap(layout: BlockLayout) -> int | None:
    """None if the tiles are too short for a margin that is worth having."""
    (length,), (count,), (reach,) = layout.grid.lengths, layout.grid.counts, layout.reach
    overlap = min(MOST_OVERLAP * reach, int(SPARE * length / (count - 1)))
    return overlap if 0 < LEAST_OVERLAP * reach <= overlap else None


@dataclass(frozen=True, eq=False)
class Margin:
    """One tile's weights in the blend."""

    of_columns: Array
    """For each of its shared columns."""

    of_rows: list[Array]
    """For each of its terms, the weight of each row."""

    rows: list[Array]
    """For each of its terms, where the rows stand whose multipliers are blended."""


class Margins:
    def __init__(self, layout: BlockLayout) -> None:
        self.layout = layout

    def _shared_rows(self, k: int) -> dict[int, Array]:
        part, found = self.layout.block(k), {}
        for index, (j, rows) in enumerate(part.rows.items()):
            shared = (part.share(index) < 1) & (not self.layout.composite.terms[j].is_linear)
            found[j] = np.flatnonzero(np.broadcast_to(shared, rows.local_shape))
        return found

    def of(self, k: int) -> Margin:
        layout, box, (interval,) = self.layout, self.layout.boxes[k], self.layout.intervals
        at = layout.grid.positions(box)[layout.sharing.places[k]]
        rows = [tile_weight(interval, k, *extent) for extent in layout.extents(box)]
        return Margin(tile_weight(interval, k, at, at), rows, list(self._shared_rows(k).values()))

    @cached_property
    def sharing(self) -> Sharing:
        """As the layout's, but of the rows of all terms, end to end."""
        layout, held = self.layout, []
        starts = np.cumsum([0, *(term.operator.rows for term in layout.composite.terms)])
        for k in range(len(layout.boxes)):
            rows, shared = layout.block(k).rows, self._shared_rows(k)
            held.append(np.concatenate([starts[j] + rows[j].indices[shared[j]] for j in rows]))
        return Sharing.of([], held, starts)
