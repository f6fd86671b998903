"""Which smooth function stands for which cvxpy atom."""

import cvxpy as cp

from tvopt.compiler.nodes import Node, constant, kind
from tvopt.errors import InputError
from tvopt.functions.exponential import Exp, Logistic, NegativeEntropy, NegativeLog
from tvopt.functions.smooth import SmoothFunction

_FUNCTIONS: dict[tuple[object, ...], tuple[SmoothFunction, float]] = {}


def register_function(function: SmoothFunction) -> None:
    """Give every use of `function`'s cvxpy atom the fast path.

    A later registration for the same atom replaces an earlier one. `check_function` tests the
    formulas against cvxpy, and is worth running first.
    """
    if not isinstance(function, SmoothFunction):
        raise InputError(
            f"register_function takes an instance of a SmoothFunction subclass, not {function!r}."
        )
    probe = cp.Variable(3)
    atom, sign = function.expression(probe), 1.0
    if kind(atom) == "NegExpression":
        atom, sign = atom.args[0], -1.0
    of_probe = bool(atom.args) and atom.args[0] is probe and atom.shape == probe.shape
    if not of_probe or not all(arg.is_constant() for arg in atom.args[1:]):
        raise InputError(
            f"{type(function).__name__}.expression(r) must return one elementwise cvxpy atom of r "
            f"itself, or minus one, such as cp.power(r, 4) or -cp.sqrt(r). It returned {atom}."
        )
    _FUNCTIONS[_signature(atom)] = function, sign


def look_up(node: Node) -> tuple[SmoothFunction, float] | None:
    """The function f and the sign s with node = s f(argument), if one is registered."""
    if not all(arg.is_constant() for arg in node.args[1:]):
        return None
    return _FUNCTIONS.get(_signature(node))


def _signature(node: Node) -> tuple[object, ...]:
    """The atom's class with its settings, so that power 3 is not taken for power 4."""
    settings = [*node.args[1:], *(node.get_data() or ())]
    spelled = (constant(s).tobytes() if isinstance(s, cp.Expression) else repr(s) for s in settings)
    return type(node), *spelled


for _function in (Exp(), NegativeLog(), NegativeEntropy(), Logistic()):
    register_function(_function)
