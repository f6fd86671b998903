"""Centre and equilibrate a conic form, so that a solver's tolerances mean the same in every row."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from tvopt.arrays import Array
from tvopt.compiler.conic import ConicForm

FAR = 1e6  # Lengths. An inequality with more slack than this only spoils the solver's accuracy.
PASSES = 30


@dataclass(frozen=True, eq=False)
class Posing:
    """The solver sees u, with x = centre + length * columns * u, and the objective in `value`s."""

    form: ConicForm
    centre: Array
    rows: Array
    columns: Array
    length: float
    value: float
    left_out: Array
    """Far inequalities. The answer is checked against them all the same."""

    @classmethod
    def plain(cls, form: ConicForm) -> Self:
        """One factor for all of x, which any solver can take."""
        return cls.around(form, np.zeros(form.size), np.ones(len(form.b), bool))

    @classmethod
    def around(
        cls,
        form: ConicForm,
        centre: Array,
        needed: Array,
        equilibrate: bool = False,
        zoom: bool = False,
    ) -> Self:
        """The length is that of the data as seen from `centre`, or with `zoom` of its violations.

        The rows that are `needed` stay, however far they are.
        """
        rows, columns = np.ones(len(form.b)), np.ones(form.size)
        if equilibrate:
            rows, columns = _geometric_scales(form)
        slack = rows * (form.b - form.matrix @ centre)
        is_slack = form.inequalities & (slack > 0)
        length = _typical(slack[~is_slack], 0.5) or _typical(slack, 0.2) or 1.0
        if zoom:
            linear = np.arange(len(slack)) < form.linear_rows
            length = 1e3 * np.abs(slack[linear & ~is_slack]).max(initial=0) or 1e-3 * length
        # Integers cannot be scaled, and these cones hold a 1 that has no unit.
        dims = form.data["dims"]
        if form.problem.is_mixed_integer() or ((dims.exp or dims.p3d) and not centre.any()):
            length = 1.0
        widths = rows * (abs(form.matrix) @ columns)
        left_out = is_slack & (slack > FAR * length * np.maximum(widths, 1)) & ~needed

        bend = _typical(form.curvature.diagonal() * columns**2, 0.5) * length**2
        pull = _typical((form.cost + form.curvature @ centre) * columns, 0.2) * length
        value = (max(bend, pull) if centre.any() else bend or pull) or 1.0
        return cls(form, centre, rows, columns, length, value, left_out)

    @property
    def data(self) -> dict[str, Any]:
        """What cvxpy's interface to the solver takes."""
        form, data = self.form, dict(self.form.data)
        stretch = sp.diags_array(self.length * self.columns)
        b = np.where(
            self.left_out, 1.0, self.rows * (form.b - form.matrix @ self.centre) / self.length
        )
        matrix = sp.diags_array(self.rows * ~self.left_out) @ form.matrix
        matrix = sp.csr_array(matrix @ sp.diags_array(self.columns))
        count = len(data["b"])
        data["A"], data["b"] = sp.csc_array(matrix[:count]), b[:count]
        if "F" in data:
            data["F"], data["G"] = sp.csc_array(matrix[count:]), b[count:]
        for key in ("lower_bounds", "upper_bounds"):
            if data.get(key) is not None:
                data[key] = (data[key] - self.centre) / (self.length * self.columns)
        data[form.cost_key] = stretch @ (form.cost + form.curvature @ self.centre) / self.value
        if data.get("P") is not None:
            data["P"] = sp.csc_array(stretch @ form.curvature @ stretch / self.value)
        return data

    def step(self, u: Any) -> Array:
        return self.length * self.columns * np.asarray(u)

    def multipliers(self, z: Any) -> Array:
        return self.value / self.length * self.rows * ~self.left_out * np.asarray(z)

    def slacks(self, s: Any) -> Array:
        return self.length * np.asarray(s) / self.rows


def _geometric_scales(form: ConicForm) -> tuple[Array, Array]:
    """Powers of two that bring the entries near one (Curtis and Reid, 1972), one for each cone."""
    entries = sp.coo_array(form.matrix)
    cones, at, logs = form.cone_of_row[entries.row], entries.col, np.log2(np.abs(entries.data))
    count = int(form.cone_of_row.max(initial=0)) + 1
    rows, columns = np.zeros(count), np.zeros(form.size)
    in_cone = np.maximum(np.bincount(cones, minlength=count), 1)
    in_column = np.maximum(np.bincount(at, minlength=form.size), 1)
    for _ in range(PASSES):
        rows = -np.bincount(cones, logs + columns[at], count) / in_cone
        columns = -np.bincount(at, logs + rows[cones], form.size) / in_column
    return 2 ** np.rint(rows)[form.cone_of_row], 2 ** np.rint(columns)


def _typical(values: Array, quantile: float) -> float:
    sizes = np.abs(values[(values != 0) & np.isfinite(values)])
    if not sizes.size:
        return 0.0
    sizes = sizes[sizes > 1e-12 * np.quantile(sizes, 0.75)]  # Smaller ones are rounded zeros.
    return float(np.quantile(sizes, quantile, method="lower"))
