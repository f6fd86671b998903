"""Numbers that stand for a missing value: those that a file declares, and those that look it."""

import re
from collections.abc import Iterable

import numpy as np

from tvopt.arrays import Array

SAMPLE, ENDS = 20_000, 64
VARIED = 5  # Distinct values, below which a far one may be just another level.

_CUSTOMARY = re.compile(r"-?(99+(\.9+)?|9\.99+|7777+|8888+|[67]999|3276[678]|65535|2147483\d+)")
_DECLARATION = re.compile(
    r"(?i)missing|fill.?value|no.?data|not available|invalid|undef|bad.?(flag|value)|fehl|manquant"
)
_NUMBER = re.compile(r"(?<![\w.])-?\d+(?:\.\d+)?(?:[eE][-+]?\d+)?(?![\w/%]|-\d)")


def declared_in(remarks: Iterable[str]) -> list[float]:
    """The numbers in lines such as "-99.99 marks missing data"."""
    lines = (line for line in remarks if _DECLARATION.search(line))
    return sorted({float(text) for line in lines for text in _NUMBER.findall(line)})[:50]


def equal_to(values: Array, marker: float) -> Array:
    """Single precision and packing move a marker in its seventh digit."""
    if np.isinf(marker):
        return values == marker
    return abs(values - marker) <= 1e-7 * abs(marker) * (abs(marker) > 1e15 or bool(marker % 1))


def confirmed(values: Array, declared: list[float]) -> list[float]:
    """The declared numbers that cannot be this column's data. A remark may mean another column."""
    present = [marker for marker in declared if equal_to(values, marker).any()]
    if not present:
        return []
    rest = values[~np.any([equal_to(values, marker) for marker in present], axis=0)]
    positive, far = not np.any(rest < 0), suspects(digest(values))
    return [
        marker
        for marker in present
        if (_is_customary(marker) and not -99 < marker <= np.fmax.reduce(rest, initial=998))
        or (marker < 0 and positive)
        or any(equal_to(np.array(far), marker))
    ]


def digest(values: Array) -> Array:
    """An even sample of the finite values, with the lowest and the highest of all."""
    values = values[np.isfinite(values)]
    if len(values) <= SAMPLE:
        return values
    ends = np.partition(values, (ENDS, -ENDS))
    inner = values[:: len(values) // SAMPLE]
    inner = inner[(inner >= ends[ENDS]) & (inner <= ends[-ENDS])]
    return np.concatenate([ends[:ENDS], inner, ends[-ENDS:]])


def suspects(values: Array) -> list[float]:
    """The values at either end that stand apart as a marker does, and as a peak does not."""
    levels, counts = np.unique(values.astype(float), return_counts=True)
    plain = np.ones(len(levels), bool)
    for k in (*range(len(levels))[:3], *range(len(levels))[-3:]):
        plain[k] = not _is_customary(levels[k])
    found: list[float] = []
    for sign in (1, -1):  # Each end is judged as the lowest.
        ordered, times, usual = sign * levels[::sign], counts[::sign], plain[::sign]
        for k in range(min(3, len(ordered))):
            rest = ordered[k + 1 :][usual[k + 1 :]]
            if not _stands_apart(sign * ordered[k], int(times[k]), rest - ordered[k]):
                break
            found.append(float(f"{sign * ordered[k]:.{7 if ordered[k] % 1 else 10}g}"))
    return list(dict.fromkeys(found))


def _stands_apart(value: float, count: int, distances: Array) -> bool:
    """`distances` lead to the other distinct values, nearest first."""
    if not len(distances):
        return _is_customary(value) and value < -99
    gap, spread = distances[0], distances[-1] - distances[0]
    fringe = distances[len(distances) // 10] - gap
    if _is_customary(value):
        return bool(gap > max(2 * fringe, 0.1 * min(spread, abs(value)), 0.05 * abs(value)))
    if value == 0 or len(distances) < VARIED:
        return False
    is_round = abs(value) >= 1 and float(f"{value:.2g}") == value
    if value < 0 and is_round and count > 1 and gap > max(fringe, 0.02 * spread):
        return bool((value + gap >= 0 and gap > 2) or gap > spread / 2)
    return bool(gap > 3 * spread and (count > 1 or (is_round and value < 0)))


def _is_customary(value: float) -> bool:
    return abs(value) >= 1e19 or bool(_CUSTOMARY.fullmatch(f"{value:.{7 if value % 1 else 10}g}"))


def warning_for(name: object, marker: float) -> str:
    return (
        f"{name!r} holds {marker:.10g}, far from its other values, which is taken as data; "
        f"--missing={marker:.10g} makes it a gap"
    )
