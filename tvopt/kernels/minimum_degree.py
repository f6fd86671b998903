"""Order a symmetric pattern by approximate minimum degree, and factorise it as L D L'.

The pivots stop where what is left is nearly dense. That rest, the core, is for LAPACK.
"""

import numpy as np

from tvopt.arrays import Array
from tvopt.kernels.elimination_tree import Pattern
from tvopt.kernels.jit import kernel, lean_kernel, lean_part

NEARLY_DENSE = 0.3  # A pivot tied to this share of the rest costs as much here as in LAPACK.
ALIVE, ELEMENT, ABSORBED, DENSE = 0, 1, 2, 3
START, LENGTH, DEGREE, STATE, NEXT, BEFORE, FIRST, SEEN, OUTSIDE, NUMBER = range(10)


@lean_part
def _enlist(nodes: Array, i: int) -> None:
    """The nodes of each degree are a linked list, which starts at that row's FIRST."""
    head = nodes[nodes[i, DEGREE], FIRST]
    nodes[i, NEXT], nodes[i, BEFORE], nodes[nodes[i, DEGREE], FIRST] = head, -1, i
    if head >= 0:
        nodes[head, BEFORE] = i


@lean_part
def _delist(nodes: Array, i: int) -> None:
    before, after = nodes[i, BEFORE], nodes[i, NEXT]
    if before >= 0:
        nodes[before, NEXT] = after
    else:
        nodes[nodes[i, DEGREE], FIRST] = after
    if after >= 0:
        nodes[after, BEFORE] = before


def table(indptr: Array, is_dense: Array) -> Array:
    """A row for each node, as `eliminate` takes it. The dense ones are kept for the core."""
    nodes = np.full((len(is_dense), 10), -1)
    nodes[:, START], nodes[:, STATE] = indptr[:-1], DENSE * is_dense
    nodes[:, LENGTH] = nodes[:, DEGREE] = np.diff(indptr)
    return nodes


@lean_kernel
def eliminate(nodes: Array, ties: Array, most: float, order: Array, columns: Pattern) -> int:
    """Write the pivots and their columns of L. Return their number, or -1 past `most` products.

    A pivot becomes an element, which stands for the clique of its column (Amestoy, Davis and Duff,
    1996). Each node's `ties` are its elements and those neighbours that share none with it.
    """
    (start, members), size = columns, len(nodes)
    for i in range(size):
        if nodes[i, STATE] == ALIVE:
            _enlist(nodes, i)
    least, end, products = 0, 0, 0.0
    for count in range(size):
        while least < size and nodes[least, FIRST] < 0:
            least += 1
        if least > NEARLY_DENSE * (size - count):
            return count
        if products > most or end + size - count > len(members):
            return -1
        pivot, begin = nodes[least, FIRST], end
        _delist(nodes, pivot)
        order[count], nodes[pivot, NUMBER], nodes[pivot, SEEN] = pivot, count, count
        for k in range(nodes[pivot, START], nodes[pivot, START] + nodes[pivot, LENGTH]):
            other, source, first, stop = ties[k], ties, k, k + 1
            if nodes[other, STATE] == ELEMENT:
                number, nodes[other, STATE] = nodes[other, NUMBER], ABSORBED
                source, first, stop = members, start[number], start[number + 1]
            for at in range(first, stop):
                if nodes[source[at], SEEN] != count and nodes[source[at], NUMBER] < 0:
                    nodes[source[at], SEEN], members[end] = count, source[at]
                    end += 1
        start[count + 1], nodes[pivot, STATE] = end, ELEMENT
        products += (end - begin) ** 2 / 2

        for at in range(begin, end):
            if nodes[members[at], STATE] == ALIVE:
                _count_outside(nodes, ties, start, members[at], pivot)
        for at in range(begin, end):
            i = members[at]
            if nodes[i, STATE] == ALIVE:
                _delist(nodes, i)
                grown = min(_prune(nodes, ties, i, pivot), nodes[i, DEGREE] - 1) + end - begin - 1
                nodes[i, DEGREE] = max(min(grown, size - count - 2), 0)
                least = min(least, nodes[i, DEGREE])
                _enlist(nodes, i)
    return size


@lean_part
def _count_outside(nodes: Array, ties: Array, start: Array, i: int, pivot: int) -> None:
    """Take i, a member of the new element, off what its other elements hold beyond that one."""
    for k in range(nodes[i, START], nodes[i, START] + nodes[i, LENGTH]):
        other = ties[k]
        if nodes[other, STATE] == ELEMENT:
            if nodes[other, SEEN] != nodes[pivot, NUMBER]:
                number, nodes[other, SEEN] = nodes[other, NUMBER], nodes[pivot, NUMBER]
                nodes[other, OUTSIDE] = start[number + 1] - start[number]
            nodes[other, OUTSIDE] -= 1


@lean_part
def _prune(nodes: Array, ties: Array, i: int, pivot: int) -> int:
    """Put the new element in place of the ties that it covers. Return the degree beyond it."""
    kept, degree = nodes[i, START], 0
    for k in range(kept, kept + nodes[i, LENGTH]):
        other = ties[k]
        if other == pivot or nodes[other, STATE] == ABSORBED:
            continue
        if nodes[other, STATE] == ELEMENT:
            degree += nodes[other, OUTSIDE]
        elif nodes[other, SEEN] == nodes[pivot, NUMBER]:
            continue
        else:
            degree += 1
        ties[kept] = other
        kept += 1
    ties[kept], nodes[i, LENGTH] = pivot, kept + 1 - nodes[i, START]
    return degree


@kernel
def factor(
    lower: tuple[Array, Array, Array], pivots: Array, floors: Array, plan: tuple[Pattern, Pattern],
    values: Array, core: Array,
) -> None:  # fmt: skip
    """Fill L's `values` and the `core`'s upper triangle, and turn the diagonal into the `pivots`.

    `lower` is the rest of the matrix by columns, and `plan` is L by columns and by rows. A pivot
    has the sign of its floor and at least its size.
    """
    (start, rows), (row_start, row_columns) = plan
    count, column, ahead = len(start) - 1, np.zeros(len(pivots)), start.copy()
    for j in range(len(pivots)):
        for k in range(lower[0][j], lower[0][j + 1]):
            column[lower[1][k]] = lower[2][k]
        column[j] = pivots[j]
        for at in range(row_start[j], row_start[j + 1]):
            k = row_columns[at]
            weight = values[ahead[k]] * pivots[k]
            for i in range(np.uint64(ahead[k]), np.uint64(start[k + 1])):
                column[np.uint32(rows[i])] -= weight * values[i]
            ahead[k] += 1
        pivots[j] = floors[j] * max(column[j] / floors[j], 1.0)
        if j < count:
            for k in range(start[j], start[j + 1]):
                values[k], column[rows[k]] = column[rows[k]] / pivots[j], 0.0
        else:
            column[j] = pivots[j]
            for k in range(j, len(pivots)):
                core[j - count, k - count], column[k] = column[k], 0.0


@lean_kernel
def forward(columns: Pattern, values: Array, pivots: Array, x: Array) -> None:
    """Solve with L and then D, up to the core."""
    start, rows = columns
    for j in range(len(start) - 1):
        for k in range(np.uint64(start[j]), np.uint64(start[j + 1])):
            x[np.uint32(rows[k])] -= values[k] * x[j]
        x[j] /= pivots[j]


@lean_kernel
def back(columns: Pattern, values: Array, x: Array) -> None:
    start, rows = columns
    for j in range(len(start) - 2, -1, -1):
        total = x[j]
        for k in range(np.uint64(start[j]), np.uint64(start[j + 1])):
            total -= values[k] * x[np.uint32(rows[k])]
        x[j] = total
