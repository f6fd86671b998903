"""Square-root-free Givens rotations on the rows of a band with a dense border.

The system is  A dx - diag(theta) dv = g,  A' dv = pull.  Rotating the rows of A one at a time
into a unit upper triangle R with variances e turns it into  R dx - diag(e) u = z,  R' u = pull.
Carrying variances, not weights, lets theta reach zero and keeps the division off the chain
of dependent operations.

Layout. Row i is `source[i]` of the system. Its entries are `start[i]:start[i + 1]`: the band
from column `first[i]`, then the border. Rows come in order of their last column, so a row meets
nothing in R beyond that column, and a short row costs only its own length. Past its unit
diagonal, row j of R has `count[j]` entries from `band[home[j]]`, then `border[j]`.

Indices are unsigned, so that numba does not test each one for wrapping around.
"""

import numpy as np

from tvopt.arrays import Array
from tvopt.kernels.jit import lean_kernel

U = np.uint64
Rows = tuple[Array, Array, Array]
"""source, first, start."""

Triangle = tuple[Array, Array, Array, Array, Array]
"""home, count, band, border, e."""

Rotations = tuple[Array, Array, Array, Array]
"""cosine, sine and leading entry of each rotation, and the weight left in each row."""


@lean_kernel
def factor(
    rows: Rows, values: Array, theta: Array, g: Array, prior: Array,
    triangle: Triangle, rotations: Rotations, z: Array, rest: Array,
) -> None:  # fmt: skip
    """Rotate every row, and g with it, into a triangle that starts with e = `prior`."""
    source, first, start = rows
    home, _, band, border, e = triangle
    cos, sin, lead, leftover = rotations
    columns, dense = U(len(home)), U(border.shape[1])
    band[:], border[:], z[:] = 0.0, 0.0, 0.0
    for k in range(U(len(e))):  # Assigning one array to another takes seconds to compile.
        e[k] = prior[k]
    for i in range(U(len(source))):
        begin, end = U(start[i]), U(start[i + U(1)])
        edge, j = end - dense, U(first[i])
        variance, remainder = theta[source[i]], g[source[i]]
        for a in range(begin, end):
            lead[a] = values[a]
        for a in range(begin, end):
            if a == edge:
                j = columns
            x = lead[a]
            gain = x * e[j]
            grown = variance + x * gain
            inverse = 1.0 / grown
            c, s, variance = variance * inverse, gain * inverse, grown
            cos[a], sin[a], e[j] = c, s, e[j] * c
            z[j], remainder = c * z[j] + s * remainder, remainder - x * z[j]
            if a < edge:
                shift = U(home[j]) - a - U(1)
                for b in range(a + U(1), edge):
                    old, entry = band[shift + b], lead[b]
                    band[shift + b], lead[b] = c * old + s * entry, entry - x * old
            for b in range(max(a + U(1), edge), end):
                old, entry = border[j, b - edge], lead[b]
                border[j, b - edge], lead[b] = c * old + s * entry, entry - x * old
            j += U(1)
        leftover[i], rest[i] = 1.0 / variance, remainder


@lean_kernel
def rotate(rows: Rows, dense: int, g: Array, rotations: Rotations, z: Array, rest: Array) -> None:
    """Apply the stored rotations to another g."""
    source, first, start = rows
    cos, sin, lead, _ = rotations
    z[:] = 0.0
    for i in range(U(len(source))):
        begin, end = U(start[i]), U(start[i + U(1)])
        edge, remainder = end - U(dense), g[source[i]]
        shift = U(first[i]) - begin
        for a in range(begin, edge):
            old = z[shift + a]
            z[shift + a], remainder = cos[a] * old + sin[a] * remainder, remainder - lead[a] * old
        shift = U(len(z)) - end
        for a in range(edge, end):
            old = z[shift + a]
            z[shift + a], remainder = cos[a] * old + sin[a] * remainder, remainder - lead[a] * old
        rest[i] = remainder


@lean_kernel
def rotate_back(
    rows: Rows, dense: int, rotations: Rotations, rest: Array, u: Array, dv: Array
) -> None:
    """Recover dv by undoing the rotations, which uses up u. (A dx - g) / theta would cancel."""
    source, first, start = rows
    cos, sin, lead, leftover = rotations
    count = U(len(source))
    for back in range(count):
        i = count - U(1) - back
        begin, end = U(start[i]), U(start[i + U(1)])
        edge, change = end - U(dense), -leftover[i] * rest[i]
        for k in range(U(dense)):
            a, j = end - U(1) - k, U(len(u)) - U(1) - k
            u[j], change = cos[a] * u[j] - lead[a] * change, change + sin[a] * u[j]
        shift = U(first[i]) - begin
        for k in range(edge - begin):
            a = edge - U(1) - k
            j = shift + a
            u[j], change = cos[a] * u[j] - lead[a] * change, change + sin[a] * u[j]
        dv[source[i]] = change


@lean_kernel
def substitute_forward(triangle: Triangle, own: int, u: Array) -> None:
    """Solve R' u = pull in place for the first `own` columns, and reduce the others."""
    home, count, band, border, _ = triangle
    columns, dense = U(len(home)), U(border.shape[1])
    for j in range(U(own)):
        known, k0 = u[j], U(0)
        if j < columns:
            for k in range(U(count[j])):
                u[j + k + U(1)] -= band[U(home[j]) + k] * known
        else:
            k0 = j - columns + U(1)
        for k in range(k0, dense):
            u[columns + k] -= border[j, k] * known


@lean_kernel
def substitute_back(
    triangle: Triangle, own: int, z: Array, u: Array, grid: Array | None, dx: Array
) -> None:
    """Solve R dx = z + e u for the first `own` columns, given the others.

    With `grid`, each dx[j] is rounded to a multiple of grid[j] before the next one is found, so
    that later entries make up for it (Babai's rounding).
    """
    home, count, band, border, e = triangle
    columns, dense = U(len(home)), U(border.shape[1])
    for back in range(U(own)):
        j = U(own) - U(1) - back
        total = z[j] + e[j] * u[j]
        for k in range(U(0) if j < columns else j - columns + U(1), dense):
            total -= border[j, k] * dx[columns + k]
        if j < columns:
            reach = U(count[j])
            for k in range(reach):  # The entry just found is used last.
                total -= band[U(home[j]) + reach - k - U(1)] * dx[j + reach - k]
        if grid is not None:
            total = np.rint(total / grid[j]) * grid[j] if grid[j] > 0 else total
        dx[j] = total


@lean_kernel
def combine_prior(variance: Array, stiffness: Array, indices: Array, out: Array) -> None:
    for j in range(U(len(indices))):
        out[j] = 1.0 / (1.0 / variance[indices[j]] + stiffness[indices[j]])


@lean_kernel
def gather(values: Array, indices: Array, out: Array) -> None:
    for j in range(U(len(indices))):
        out[j] = values[indices[j]]


@lean_kernel
def scatter(values: Array, indices: Array, out: Array) -> None:
    for j in range(U(len(indices))):
        out[indices[j]] = values[j]
