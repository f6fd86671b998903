"""Linearised ADMM: only proxes and products with the maps, for any continuous Composite.

This is Algorithm 2 of Khodadadi and McDonald (2019), with a penalty for each term.
"""

from tvopt.forms.composite import Composite
from tvopt.solvers.base import Memory, Options, Plan, require_continuous
from tvopt.solvers.first_order.iterate import curved_rows
from tvopt.solvers.first_order.loop import offer
from tvopt.solvers.first_order.metrics import Diagonal


def plan(composite: Composite, options: Options, memory: Memory) -> Plan:
    require_continuous(composite)
    terms = curved_rows(composite)
    return offer("linearized_admm", composite, terms, Diagonal(composite, terms), options, memory)
