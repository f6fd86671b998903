"""Errors that are both tvopt's and cvxpy's, so that an `except` clause for either catches them."""

from cvxpy import error

from tvopt.errors import InputError


class NotConvexError(InputError, error.DCPError):
    """cvxpy's rules cannot prove the problem convex."""


class UnsetParameterError(InputError, error.ParameterError):
    """A parameter has no value."""


class UnusableSolverError(InputError, error.SolverError):
    """The solver that was named is not installed, or cannot take the problem."""
