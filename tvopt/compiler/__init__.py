"""From a cvxpy problem to a Composite, and from an answer back into the problem.

Nothing outside this package knows cvxpy's node classes.
"""

from tvopt.compiler.pipeline import Compiled, compile_problem

__all__ = ["Compiled", "compile_problem"]
