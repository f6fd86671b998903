"""What the methods for squares plus a piecewise linear cost on differences have in common."""

from tvopt.solvers.chains.answers import ChainAnswer, in_groups
from tvopt.solvers.chains.structure import Chains, read_chains

__all__ = ["ChainAnswer", "Chains", "in_groups", "read_chains"]
