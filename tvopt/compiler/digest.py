"""A digest of a problem as its user stated it, which no choice of the compiler can change."""

import hashlib
from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from tvopt.arrays.lazy import Lazy, lazy
from tvopt.compiler.nodes import Node, kind


def digest(problem: Node) -> str:
    """Of the tree, its shapes and its numbers. Names and ids are left out: they vary by run."""
    places = {variable.id: k for k, variable in enumerate(problem.variables())}
    done: dict[int, bytes] = {}

    def visit(node: Node) -> bytes:
        if id(node) not in done:
            if isinstance(node, cp.Variable):
                settings = [(name, value) for name, value in node.attributes.items() if value]
                parts = ["variable", places[node.id], sorted(settings, key=lambda item: item[0])]
            elif isinstance(node, cp.Constant | cp.Parameter):
                parts = ["data", node.data if kind(node) == "LazyConstant" else node.value]
            else:
                name = kind(node).removesuffix("Approx")
                parts = [name, _settings(node, name), [visit(arg) for arg in node.args]]
            done[id(node)] = _hashed([getattr(node, "shape", ()), parts])
        return done[id(node)]

    return _hashed([visit(part) for part in (problem.objective, *problem.constraints)]).hex()


def _settings(node: Node, name: str) -> Any:
    """As cvxpy 1.9 lists them, so that an upgrade of cvxpy keeps the digest."""
    if name in ("norm1", "norm_inf"):
        return [node.axis]
    if name == "GeoMean":
        return [node.p, *node.get_data()[1:]]
    return node.get_data() if isinstance(node, cp.Expression) else None


def _hashed(value: Any) -> bytes:
    total = hashlib.sha256()
    for part in _spelled(value):
        total.update(part)
    return total.digest()


def _spelled(value: Any) -> Iterator[Any]:
    if isinstance(value, cp.Expression):
        value = value.value
    if sp.issparse(value):
        matrix = sp.coo_array(value, copy=True)
        matrix.sum_duplicates()
        yield from _spelled([*matrix.coords, matrix.data])
    elif isinstance(value, np.ndarray | Lazy | int | float | np.number):
        value = value if isinstance(value, Lazy) else np.asarray(value)
        slabs = lazy(value).slabs() if value.ndim and value.size else [value]
        yield from (np.ascontiguousarray(slab, float).data for slab in slabs if slab.size)
    elif isinstance(value, tuple | list | slice):
        parts = (value.start, value.stop, value.step) if isinstance(value, slice) else value
        yield f"{len(parts)}(".encode()
        for part in parts:
            yield from _spelled(part)
    else:
        yield value if isinstance(value, bytes) else str(value).encode()
