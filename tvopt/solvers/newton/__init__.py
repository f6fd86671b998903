"""Newton's method for any smooth Composite without constraints.

Each step is solved by conjugate gradients on the terms' own operators. The structure that the
method finds only preconditions them, and where it is exact one iteration is enough.
"""

from dataclasses import replace

import numpy as np

from tvopt.forms.composite import Composite
from tvopt.solvers.base import SECOND_ORDER_TOL, Memory, Options, Outcome, Plan, require_continuous
from tvopt.solvers.newton import loop
from tvopt.solvers.newton.hessians import GeneralHessian, Hessian, PanelHessian
from tvopt.solvers.newton.objective import Objective, require_smooth
from tvopt.solvers.newton.panel import find_panel
from tvopt.solvers.newton.start import into_domain

BYTES_PER_ROW, BYTES_PER_COLUMN = 48, 100


def plan(composite: Composite, options: Options, memory: Memory) -> Plan:
    require_continuous(composite)
    composite = replace(composite, terms=tuple(t for t in composite.terms if not t.implied))
    require_smooth(composite)
    tol = options.tol or SECOND_ORDER_TOL
    objective = Objective(composite)
    operators = [term.operator for term in objective.terms]

    panel = memory["panel"] = find_panel(operators, composite.size, memory.get("panel"))
    hessian: Hessian = GeneralHessian(operators, composite.size)
    if panel is not None:
        hessian = PanelHessian(panel, memory.setdefault("factors", {}))

    def run() -> Outcome:
        starts = [memory["x"]] if "x" in memory else []
        points = (objective.at(x) for x in (*starts, np.zeros(composite.size)))
        start = next((p for p in points if p.is_finite), None) or into_domain(objective, options)
        if isinstance(start, Outcome):
            return start
        outcome = loop.run(objective, hessian, start, tol, options)
        if outcome.status == "optimal":
            memory["x"] = outcome.x
        return outcome

    rows = sum(operator.rows for operator in operators)
    needed = BYTES_PER_ROW * rows + BYTES_PER_COLUMN * composite.size + hessian.memory
    # A barrier deals better with the kinks of a Huber loss and with the edge of a domain.
    preferred = panel is not None and (objective.is_analytic or panel.nodes > 1)
    return Plan(run, tol, hessian.reason, needed, preferred, warm_starts=True)
