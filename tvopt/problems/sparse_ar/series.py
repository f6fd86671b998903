"""One series, as the rows of lagged values that each segment is fitted on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tvopt.arrays import Array
from tvopt.errors import InputError, warn
from tvopt.problems.common.inputs import check_count, read_array
from tvopt.problems.common.labels import Labels
from tvopt.problems.sparse_ar.segments import Segments, read_segments
from tvopt.problems.sparse_ar.steps import Step, read_step
from tvopt.runtime.machine import available_memory, exceeds_memory, format_bytes

MOST_ORDER = 10_000
COPIES = 3  # Memory for this many copies of the lagged values: cvxpy's, and room to work.
LARGEST, SMALLEST = 1e100, 1e-100  # Past these, sums of squares leave double precision.


@dataclass(frozen=True, eq=False)
class LaggedSeries:
    values: Array
    labels: Labels
    order: int
    step: Step | None
    segments: Segments

    samples: list[Array]
    """For each segment with any, its complete rows x[t], x[t - 1], ..., x[t - order]."""

    filled: Array
    """Which segments have a sample."""

    @classmethod
    def read(cls, x: Any, order: int, segments: Any) -> Self:
        values, labels = read_array(x, "x", ndim=1)
        order, step = check_order(order, len(values)), read_step(labels)
        cuts = read_segments(segments, labels, len(values), order)
        _check_size(values, order)
        series = replace(cls.of(values, order, cuts), labels=labels, step=step)
        filled = series.filled
        if not filled.any():
            raise no_complete_rows(order)
        if not filled.all():
            warn(
                f"{np.sum(~filled):,} of {len(filled):,} segments, the first at "
                f"{cuts.index[~filled][0]}, lack the {order + 1:,} values in a row that "
                f"order={order} needs, and are left out."
            )
        return series

    @classmethod
    def of(cls, values: Array, order: int, cuts: Segments) -> Self:
        samples = [_complete_rows(values[span], order) for span in cuts.spans]
        filled = np.array([len(sample) > 0 for sample in samples])
        return cls(values, Labels(), order, None, cuts, [s for s in samples if len(s)], filled)

    def for_builder(self) -> dict[str, Any]:
        """`x` and `segments` as plain numbers. An empty segment is NaN, inside a neighbour."""
        cuts = self.segments
        lengths = np.diff(cuts.starts, append=cuts.length)
        x = self.values
        if not self.filled.all():
            x = np.where(np.repeat(self.filled, lengths), x, np.nan)
        starts = [0, *cuts.starts[self.filled][1:].tolist()]
        return {"x": x, "order": self.order, "segments": starts if cuts.given else None}

    def without_ends(self, counts: Sequence[int]) -> "LaggedSeries":
        """The series with the last `counts` rows of each sample made NaN."""
        values, spans = self.values.copy(), compress(self.segments.spans, self.filled)
        for span, count in zip(spans, counts):
            is_complete = np.convolve(np.isnan(values[span]), np.ones(self.order + 1), "valid") == 0
            if count:
                values[span][self.order + np.flatnonzero(is_complete)[-count] :] = np.nan
        samples = [sample[: len(sample) - count] for sample, count in zip(self.samples, counts)]
        return replace(self, values=values, samples=samples)


def check_order(order: Any, length: int) -> int:
    order = check_count(order, "order", 1, MOST_ORDER)
    if length <= order:
        raise InputError(
            f"`x` has {length:,} times, and order={order} needs at least {order + 1:,}. Give a "
            "longer series or lower `order`."
        )
    return order


def no_complete_rows(order: int) -> InputError:
    return InputError(
        f"`x` nowhere has {order + 1:,} values in a row within one segment, which order={order} "
        "needs. Fill short gaps first, as with pandas' interpolate, or lower `order`."
    )


def _check_size(values: Array, order: int) -> None:
    largest = np.nanmax(np.abs(values))
    if largest > LARGEST or 0 < largest < SMALLEST:
        raise InputError(
            f"`x` reaches {largest:.1e} in size, too far from 1 to square. Divide it by a "
            "constant, which changes no weight."
        )
    needed = 8.0 * COPIES * (len(values) - order) * order
    if exceeds_memory(needed):
        raise InputError(
            f"The lagged values of `x` need about {format_bytes(needed)} at order={order}, and "
            f"{format_bytes(available_memory())} are free. Lower `order`, or use `fit_panel`, "
            "which streams."
        )


def _complete_rows(values: Array, order: int) -> Array:
    if len(values) <= order:
        return np.empty((0, order + 1))
    rows = sliding_window_view(np.ascontiguousarray(values[::-1]), order + 1)[::-1]
    missing = np.concatenate([[0], np.cumsum(np.isnan(values))])
    return rows[missing[order + 1 :] == missing[: -order - 1]] if missing[-1] else rows
