"""Match nodes and features by name, never by position, wherever both sides have names."""

from typing import Any

import numpy as np
import pandas as pd

from tvopt.arrays import Array
from tvopt.errors import InputError, unknown_name
from tvopt.io.cells import as_seen


def real_names(index: pd.Index | None) -> pd.Index | None:
    """The index, unless it only counts from zero."""
    counts = isinstance(index, pd.RangeIndex) and index.equals(pd.RangeIndex(len(index)))
    return None if counts else index


def positions(wanted: Any, among: Any, what: str) -> Array:
    """Where each of `wanted` is in `among`. Names are compared as text, so 7 finds "7"."""
    known = pd.Index([as_seen(name) for name in among])
    if known.has_duplicates:
        name = known[known.duplicated()][0]
        raise InputError(f"The name {name!r} occurs twice, so it cannot be matched. Rename one.")
    found = known.get_indexer([as_seen(name) for name in wanted])
    if (found < 0).any():
        raise unknown_name(what, str(list(wanted)[np.argmax(found < 0)]), known)
    return found


def aligned(
    values: Array, names: pd.Index | None, wanted: pd.Index | None, what: str, axis: int = 1
) -> Array:
    """`values`, whose `axis` has `names`, in the order `wanted`."""
    names, wanted = real_names(names), real_names(wanted)
    if names is None or wanted is None or names.equals(wanted):
        return values
    found = positions(names, wanted, what)
    if len(absent := np.setdiff1d(np.arange(len(wanted)), found)):
        raise InputError(f"{str(wanted[absent[0]])!r} is missing as a {what}. Add it there.")
    return values.take(positions(wanted, names, what), axis)
