"""Balance multipliers by moving those that have room, each in proportion to its room."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from tvopt.arrays import Array
from tvopt.certificate.duals import BALANCED, DualPoint
from tvopt.certificate.least_norm import least_norm
from tvopt.certificate.terms import interval
from tvopt.forms.composite import Composite, Term
from tvopt.functions import GroupNorm, Piecewise
from tvopt.functions.cone import SecondOrderCone
from tvopt.runtime.machine import exceeds_memory

ROUNDS = 10
SMALL_GROUP = 16
INWARD = 1e-3  # The room of a multiplier at its limit, which can move only one way.
COLLAPSED = 1e-6  # A column whose multipliers all shrink so much holds only noise around zero.
BYTES_PER_ENTRY = 100


class Projection:
    """`energy` is the objective's size, of which the bound should lose under the share `tol`."""

    def __init__(self, composite: Composite, x: Array, energy: float, tol: float) -> None:
        self.composite, self.x, self.tol = composite, x, tol
        self.moving = [j for j, term in enumerate(composite.terms) if not term.is_linear]
        self.terms = [composite.terms[j] for j in self.moving]
        self.starts = np.cumsum([0, *(term.operator.rows for term in self.terms)])
        self.energy = energy / max(self.starts[-1], 1)
        self.is_decisive = False
        """Whether a failure shows that no balanced point is near, and not just a lack of means."""

    @property
    def is_affordable(self) -> bool:
        entries = sum(term.operator.entries for term in self.terms)
        return entries > 0 and not exceeds_memory(BYTES_PER_ENTRY * entries)

    @cached_property
    def matrix(self) -> sp.csr_array:
        return sp.vstack([term.operator.to_sparse() for term in self.terms], "csr")

    @cached_property
    def sizes(self) -> sp.csr_array:
        matrix = self.matrix
        return sp.csr_array((np.abs(matrix.data), matrix.indices, matrix.indptr), matrix.shape)

    @cached_property
    def affordable_moves(self) -> Array:
        """The room of a multiplier at its limit: less, the more a move would cost the bound.

        With `tol` in place of its root, the rooms differ by more than a factorisation can hold.
        """
        residuals = np.concatenate([term.residual(self.x).ravel() for term in self.terms])
        return np.sqrt(self.tol) * self.energy / np.maximum(np.abs(residuals), 1e-300)

    def rounds(self, point: DualPoint, local: bool) -> Iterator[tuple[DualPoint, DualPoint]]:
        """Yield each step's result as it is, and moved back into the domains.

        If `local`, only the columns that fail are solved for, and the others absorb the effects.
        """
        held = np.full(self.composite.size, not local)
        stuck = np.zeros(self.starts[-1], bool)
        records = [np.inf, np.inf, point.imbalance]
        for _ in range(ROUNDS):
            held |= point.failing
            v = self._step(point, held, stuck)
            parts = list(point.v)
            for j, term, part in zip(self.moving, self.terms, np.split(v, self.starts[1:-1])):
                parts[j] = part.reshape(term.operator.shape)
            point = DualPoint.inside(self.composite, parts)
            stuck |= self._joined(point) != v
            point = point.absorbed() if local else point
            yield DualPoint(self.composite, parts), point
            records.append(min(point.imbalance, records[-1]))
            if point.is_balanced or not records[-1] < records[-4] / 10:
                return

    def _joined(self, point: DualPoint) -> Array:
        return np.concatenate([point.v[j].ravel() for j in self.moving])

    def _step(self, point: DualPoint, held: Array, stuck: Array) -> Array:
        v, size = self._joined(point), point.size
        # No multiplier should move by more than all that its columns hold. That makes the
        # accuracy relative in every column, whatever the units of the rows and the columns.
        cap = 1 / (self.sizes @ (1 / np.maximum(size, 1e-290)))
        cap[~np.isfinite(cap) | (cap < 1e-250)] = 0
        least = np.minimum(self.affordable_moves, INWARD * cap) * ~stuck
        room, normals = np.empty(len(v)), []
        for term, start, stop in zip(self.terms, self.starts, self.starts[1:]):
            now, most, inward = (
                a[start:stop].reshape(term.operator.shape) for a in (v, cap, least)
            )
            own, normal = _room(term, now, most, inward, self.energy)
            room[start:stop] = np.broadcast_to(own, term.operator.shape).ravel()
            if normal is not None:
                normals.append((slice(start, stop), normal))

        # Many small groups belong in the matrix, so that its factors know of them.
        small = [(rows, normal) for rows, normal in normals if normal.shape[-1] <= SMALL_GROUP]
        large = [(rows, normal) for rows, normal in normals if normal.shape[-1] > SMALL_GROUP]

        def squeeze(u: Array, groups: list[tuple[slice, Array]] = large) -> Array:
            u = u.copy()
            for rows, normal in groups:
                part = u[rows].reshape(normal.shape)
                part -= normal * np.sum(normal * part, axis=-1, keepdims=True)
            return u

        matrix, rows = self.matrix, np.arange(len(v))
        if not held.all():
            rows = rows if normals else np.flatnonzero(self.sizes @ held.astype(float))
            matrix = matrix[rows][:, held]
        weighted = sp.csr_array(sp.diags_array(room[rows]) @ matrix)
        for rows_of_term, normal in small:
            at = np.arange(rows_of_term.start, rows_of_term.stop)
            spans = sp.csr_array(
                (normal.ravel(), (at, (at - at[0]) // normal.shape[-1])), (len(v), len(at))
            )
            weighted = sp.csr_array(weighted - spans @ (spans.T @ weighted))
        asked = -point.residual[held], BALANCED / 8 * size[held]
        u, solved = least_norm(weighted, *asked, squeeze if large else None)
        self.is_decisive |= solved and bool(held.all())
        before = np.abs(v)
        v[rows] += room[rows] * squeeze(u, normals)
        collapsed = self.sizes.T @ (np.abs(v) - COLLAPSED * before) < 0
        if collapsed.any():
            v[self.sizes @ collapsed.astype(float) > 0] = 0
        return v


def _room(
    term: Term, v: Array, cap: Array, least: Array, energy: float
) -> tuple[Array, Array | None]:
    """How far each multiplier may move. A group near its limit gets less along the normal n.

    Its room is then room * (I - n n'), with n no longer than one.
    """
    function = term.function
    if ends := interval(function):
        room = np.maximum(np.minimum(v - ends[0], ends[1] - v), least * (ends[0] < ends[1]))
        if isinstance(function, Piecewise) and function.q.any():
            room = np.fmin(room, np.sqrt(energy / function.q))
        return np.minimum(room, cap), None
    if isinstance(function, GroupNorm):
        radius, normal = function.weight, v
        margin = radius - np.linalg.norm(v, axis=-1, keepdims=True)
    elif isinstance(function, SecondOrderCone):
        radius, tail = -v[..., :1], np.linalg.norm(v[..., 1:], axis=-1, keepdims=True)
        margin, normal = radius - tail, np.concatenate([tail, v[..., 1:]], axis=-1)
    else:
        return np.zeros(()), None
    room = np.minimum(radius, cap.max(axis=-1, keepdims=True))
    squeezed = 1 - np.clip(np.nan_to_num(margin / room), 0, 1)
    lengths = np.linalg.norm(normal, axis=-1, keepdims=True)
    return room, normal * np.sqrt(squeezed) / np.where(lengths > 0, lengths, 1)
