"""Linear maps between arrays, kept matrix-free for as long as possible."""

from tvopt.operators.base import Operator
from tvopt.operators.combinations import Chain, Sum
from tvopt.operators.matrices import AxisMatrix, SparseMatrix
from tvopt.operators.stencil import Stencil, Tap

__all__ = ["AxisMatrix", "Chain", "Operator", "SparseMatrix", "Stencil", "Sum", "Tap"]
