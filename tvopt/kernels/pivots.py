"""Choose equalities that can each be solved for one unknown, all at once."""

import numpy as np

from tvopt.arrays import Array
from tvopt.kernels.jit import kernel
from tvopt.kernels.sparse_rows import Csr

LEAST_PIVOT = 1e-3  # Of its row's largest entry.
SPARE_FILL = 2  # Entries that a substitution may add beyond those of the row that it removes.


@kernel
def choose_pivots(rows: Csr, order: Array, in_rows: Array, elsewhere: Array) -> Array:
    """For each row the position of its pivot among the entries, or -1.

    No pivot is in another chosen row. A column is in `in_rows` of the rows in `order`, and in
    `elsewhere` other rows. A row of three or more only defines an unknown that no other defines,
    since substituting one state into the next would fill in the whole of a dynamical system.
    """
    indptr, indices, data = rows
    chosen = np.full(len(indptr) - 1, -1)
    is_pivot, is_used = np.zeros(len(in_rows), np.bool_), np.zeros(len(in_rows), np.bool_)
    for i in order:
        length, largest, free = indptr[i + 1] - indptr[i], 0.0, True
        for k in range(indptr[i], indptr[i + 1]):
            largest, free = max(largest, abs(data[k])), free and not is_pivot[indices[k]]
        if not free:
            continue
        best = -1
        for k in range(indptr[i], indptr[i + 1]):
            j = indices[k]
            sparse = in_rows[j] == 1 and (length - 2) * elsewhere[j] <= length + SPARE_FILL
            usable = (length <= 2 or sparse) and abs(data[k]) >= LEAST_PIVOT * largest
            if usable and not is_used[j] and (best < 0 or in_rows[j] < in_rows[indices[best]]):
                best = k
        if best >= 0:
            chosen[i], is_pivot[indices[best]] = best, True
            for k in range(indptr[i], indptr[i + 1]):
                is_used[indices[k]] = True
    return chosen
