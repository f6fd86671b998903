"""Tables 1 to 3 of Tayewo et al. (2023), on three public panels in place of their emissions."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.registry import Context, study
from tvopt.problems import graph_regression as gr

LAGS, SHARES = (1, 2, 3), (0.5, 0.6, 0.7)
PANELS = {
    "Irish wind": ("irish_wind_daily.csv", "irish_wind", "gaussian", ("week", "weekday", "trend")),
    "Molene": ("molene_temperature_hourly.csv", "molene", "gaussian", ("hour", "trend")),
    "chickenpox": ("chickenpox_weekly.csv", "chickenpox", "poisson", ("week", "trend")),
}


@dataclass(frozen=True)
class Network:
    y: pd.DataFrame
    coordinates: pd.DataFrame
    family: str
    shared: pd.DataFrame
    borders: pd.DataFrame | None = None
    ridge: Any = "auto"
    smooth: Any = "auto"
    search: str = "nelder-mead"

    def fit(self, graph: Any, train: float = 0.7, lags: bool = True, **terms: Any) -> Any:
        """All is learnt on the training steps, or chosen on the next."""
        training = gr.split(len(self.y), train).train
        past = gr.lagged(np.log1p(self.y) if self.family == "poisson" else self.y, LAGS * lags)
        shared, own = (gr.standardize(values, values[training]) for values in (self.shared, past))
        terms = {"ridge": self.ridge, "smooth": self.smooth, "search": self.search} | terms
        return gr.fit(
            shared,
            self.y,
            graph,
            family=self.family,
            node_features=own,
            intercept=True,
            train=train,
            **terms,
        )

    def row(
        self, model: str, graph: Any, train: float = 0.7, lags: bool = True, **terms: Any
    ) -> dict[str, Any]:
        """One line of a table."""
        fit = self.fit(graph, train, lags, **terms)
        setting = {"ridge": fit.ridge, "smooth": fit.smooth, "decay": fit.decay}
        return {
            "model": model,
            "share": train,
            **fit.rmse,
            **setting,
            "status": fit.solution.status,
        }

    def comparison(self, train: float, lags: bool = True) -> list[dict[str, Any]]:
        none = np.zeros((self.y.shape[1],) * 2)
        return [
            self.row("distance", gr.distance_graph(self.coordinates), train, lags),
            self.row("ridge", none, train, lags, smooth=0),
            self.row("unpenalised", none, train, lags, ridge=0, smooth=0),
        ]


def read_panel(context: Context, name: str) -> Network | None:
    values, stem, family, parts = PANELS[name]
    files = [context.file(f) for f in (values, f"{stem}_nodes.csv", f"{stem}_edges.csv")]
    if context.quick or not (files[0] and files[1]):
        return None
    y = pd.read_csv(files[0], index_col=0, parse_dates=True)
    borders = pd.read_csv(files[2]) if files[2] else None
    return Network(y, pd.read_csv(files[1]), family, gr.calendar(y.index, parts), borders)


def simulated_panel(context: Context) -> Network:
    s = gr.simulate(*context.size((300, 30, 20), quick=(60, 8, 5)), noise=2.0)
    few = context.size({}, quick={"ridge": 1.0, "smooth": [0, 0.3], "search": "grid"})
    return Network(s.y, s.coordinates, "gaussian", s.features, **few)


def tables(context: Context, name: str | None) -> dict[str, pd.DataFrame]:
    panel = simulated_panel(context) if name is None else read_panel(context, name)
    if panel is None:
        return {name or "": pd.DataFrame({"skipped": ["needs --data, and no --quick"]})}
    by_share = [row for share in SHARES for row in panel.comparison(share)]
    training = panel.y[gr.split(len(panel.y)).train]
    graphs = [
        by_share[-3],
        panel.row("correlation", gr.correlation_graph(training)),
        panel.row("correlation, as printed", gr.correlation_graph(training, form="printed")),
        panel.row("distance, differences", gr.distance_graph(panel.coordinates), differences=True),
    ]
    if panel.borders is not None:
        borders = gr.edge_graph(panel.borders)
        graphs += [panel.row(f"borders, {on}", borders, penalty=on) for on in ("predictor", "mean")]
    return {
        "Table 1: RMSE by graph": pd.DataFrame(graphs),
        "Table 2: RMSE by the share of training steps": pd.DataFrame(by_share),
        "Table 3: RMSE without lags": pd.DataFrame(panel.comparison(0.7, lags=False)),
    }


for _name in (*PANELS, None):
    study("papers", f"graph_regression tables, {_name or 'simulated'}")(partial(tables, name=_name))
