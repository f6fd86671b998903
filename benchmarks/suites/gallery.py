"""Plain cvxpy models against general solvers, and the agreement of the two paths on them."""

import warnings

import pandas as pd

import tvopt
from benchmarks.gallery import GALLERY
from benchmarks.registry import Context, case, study

for _name, _model in GALLERY.items():
    case("speed", f"gallery: {_name}", group="gallery", time_limit=30)(
        lambda context, model=_model: model(context.size(100_000, quick=100))
    )


@study("agreement", "the gallery on both paths")
def agreement(context: Context) -> pd.DataFrame:
    rows = []
    for name, model in GALLERY.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            report = tvopt.verify(model(context.size(1000, quick=100))())
        rows.append(
            {
                "model": name,
                "method": report.fast.method,
                "gap": report.fast.gap,
                "reference": report.reference.status,
                "difference": abs(report.fast.objective / report.reference.objective - 1),
                "distance": report.distance,
                "agrees": report.agrees,
            }
        )
    return pd.DataFrame(rows)
