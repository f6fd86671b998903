"""Where the modules and names of earlier releases are now, so that their imports keep working."""

from functools import partial
from pkgutil import resolve_name
from types import ModuleType
from typing import Any

from tvopt.runtime.import_hooks import after_import, alias

MOVED_MODULES = {
    "tvopt._registration": "tvopt.runtime.import_hooks",
    "tvopt.batches": "tvopt.frontend.batches",
    "tvopt.composite": "tvopt.forms.composite",
    "tvopt.explanation": "tvopt.frontend.explanation",
    "tvopt.io.spacing": "tvopt.times.spacing",
    "tvopt.io.timeline": "tvopt.io.time_columns",
    "tvopt.lazy": "tvopt.arrays.lazy",
    "tvopt.machine": "tvopt.runtime.machine",
    "tvopt.problems.common.solves": "tvopt.problems.common.filters",
    "tvopt.problems.common.spacing": "tvopt.times",
    "tvopt.problems.common.timeline": "tvopt.times.timeline",
    "tvopt.problems.quantile_trend.selection": "tvopt.problems.quantile_trend.choosing",
    "tvopt.problems.quantile_trend.trials": "tvopt.problems.quantile_trend.thinning",
    "tvopt.problems.trend.validation": "tvopt.problems.trend.choosing",
    "tvopt.problems.graph_regression.selection": "tvopt.problems.graph_regression.choosing",
    "tvopt.problems.varying_regression.selection": "tvopt.problems.varying_regression.choosing",
    "tvopt.problems.volatility.selection": "tvopt.problems.volatility.choosing",
    "tvopt.progress": "tvopt.runtime.progress",
    "tvopt.solution": "tvopt.forms.solution",
    "tvopt.solvers.first_order.blas": "tvopt.runtime.blas",
    "tvopt.solvers.first_order.certificate": "tvopt.solvers.first_order.forecast",
    "tvopt.solvers.interior_point.certificate": "tvopt.certificate.judging",
    "tvopt.splitting.certificate": "tvopt.certificate.verdict",
    "tvopt.solving": "tvopt.frontend.solving",
    "tvopt.threads": "tvopt.runtime.threads",
    "tvopt.verification": "tvopt.frontend.verification",
}

# By today's module: a former name, and its name there now or its place as "module:name".
RENAMED = {
    "tvopt.certificate.judging": {"Certificate": "Judgement", "certify": "judge"},
    "tvopt.certificate.verdict": {"Evidence": "Verdict"},
    "tvopt.cli.graph_regression_inputs": {"Layout": "NodeTable"},
    "tvopt.io.layout": {"Layout": "TextLayout"},
    "tvopt.problems.graph_regression.data": {"Panel": "NodePanel"},
    "tvopt.problems.trend.choosing": {
        "CrossValidation": "tvopt.problems.common.selection:Selection"
    },
    "tvopt.problems.graph_regression.simulation": {"Simulation": "SimulatedPanel"},
    "tvopt.problems.quantile_trend.simulation": {"Simulation": "SimulatedSeries"},
    "tvopt.problems.varying_regression.simulation": {"Simulation": "SimulatedRegimes"},
    "tvopt.problems.volatility.simulation": {"Simulation": "SimulatedField"},
    "tvopt.problems.quantile_trend.choosing": {
        "Selection": "tvopt.problems.common.selection:Selection"
    },
    "tvopt.problems.sparse_ar.fitting": {"fit_path": "path"},
    "tvopt.problems.varying_regression.solves": {"Estimate": "Regimes"},
    "tvopt.problems.sparse_ar.tiles": {"Panel": "SeriesPanel"},
    "tvopt.solvers.branch_and_bound.search": {"Search": "TreeSearch"},
    "tvopt.solvers.conic_runs": {"Run": "ConicRun"},
    "tvopt.solvers.first_order.forecast": {"Certificate": "GapForecast", "certify": "forecast"},
    "tvopt.solvers.first_order.iterate": {"Iterate": "AdmmIterate"},
    "tvopt.solvers.first_order.start": {"Scales": "StartScales"},
    "tvopt.solvers.interior_point.band": {"Layout": "BandLayout"},
    "tvopt.solvers.interior_point.blocks": {"Block": "BarrierBlock", "Forecast": "StepForecast"},
    "tvopt.solvers.interior_point.iterate": {"Iterate": "BarrierIterate"},
    "tvopt.solvers.interior_point.scales": {"Scales": "BarrierScales"},
    "tvopt.solvers.interior_point.structure": {"Run": "TermRows"},
    "tvopt.solvers.newton.objective": {"Point": "NewtonPoint"},
    "tvopt.solvers.newton.panel": {"Panel": "CoefficientPanel"},
    "tvopt.solvers.newton.parts": {"Part": "KroneckerPart"},
    "tvopt.splitting.layout": {"Layout": "BlockLayout"},
    "tvopt.splitting.rounds": {"Settings": "RoundSettings"},
    "tvopt.splitting.selection": {"Selection": "Entries"},
    "tvopt.times.spacing": {"space": "tvopt.io.table:space"},
}


def keep_former_names() -> None:
    for former, present in MOVED_MODULES.items():
        alias(former, present)
    for module in RENAMED:
        after_import(module, _answer_to_former_names)


def _answer_to_former_names(module: ModuleType) -> None:
    vars(module)["__getattr__"] = partial(_renamed, module.__name__)


def _renamed(module: str, name: str) -> Any:
    if (present := RENAMED[module].get(name)) is None:
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    return resolve_name(present if ":" in present else f"{module}:{present}")
