"""Bring what earlier versions of the format stored into today's form."""

from typing import Any

import numpy as np
import pandas as pd

from tvopt.problems.common.selection import Selection

# Version 1 had a record of the search for each model. These two were classes of their own.
SEARCHES_OF_VERSION_1 = ("trend.cross_validation", "quantile_trend.selection")


def upgraded(name: str, fields: dict[str, Any]) -> dict[str, Any]:
    """The fields of the object stored under `name`. Those of today's version pass unchanged."""
    old = fields.get("selection")
    if isinstance(old, Selection):
        return fields
    selection = None
    if name == "trend.fit" and old is not None:
        curves = {key: old.pop(key) for key in ("score", "standard_error")}
        lams = old.pop("lams")
        is_chosen = lams == np.asarray(fields["lam"]).reshape(lams.shape[1:])
        chosen = np.where(is_chosen.any(axis=0), is_chosen.argmax(axis=0), -1)
        selection = Selection.of_curves(lams, curves, chosen, "cross-validation", **old)
    elif name == "quantile_trend.fit" and old is not None:
        curves, lams = {key: old.pop(key) for key in ("score", "df")}, old.pop("lams")
        chosen, levels = lams.searchsorted(fields["lam"]), fields["quantiles"]
        selection = Selection.of_curves(lams, curves, chosen, quantiles=levels, **old)
    elif name == "volatility.fit" and old is not None:
        selection = Selection.of(old, fields["criterion"], ["lam_time", "lam_space"], [0])
    elif name == "graph_regression.fit" and (old := fields.pop("scores", None)) is not None:
        table = old.rename(columns={"rmse": "score"})
        best, details = [table["score"].idxmin()], {"measure": "validation RMSE"}
        selection = Selection.of(table, "validation", table.columns[:3], best, "", details)
    elif name == "sparse_ar.path":
        tried = [fit.sparsity for fit in fields["fits"]]
        table = pd.DataFrame({"sparsity": tried, "score": fields["scores"]})
        selection = Selection.of(table, fields["criterion"], ["sparsity"], [fields["chosen"]])
    return fields if selection is None else fields | {"selection": selection}
