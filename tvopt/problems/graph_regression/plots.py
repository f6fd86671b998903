"""Pictures of a fit."""

from typing import Any

import numpy as np
import pandas as pd

from tvopt.arrays import Array
from tvopt.errors import InputError
from tvopt.problems.common.labels import Labels
from tvopt.problems.common.plots import axes, draw_data, legend, time_axis

SHADES = {"validation": "tab:orange", "test": "tab:green"}


def draw_nodes(
    ax: Any,
    y: Array,
    fitted: Array,
    labels: Labels,
    names: pd.Index,
    starts: dict[str, int],
    chosen: Array | None,
) -> Any:
    errors = pd.DataFrame((y - fitted) ** 2).mean().to_numpy() ** 0.5
    if chosen is None:
        ranked = np.argsort(errors)[: np.isfinite(errors).sum()]
        count = min(3, len(ranked)) if ax is None else np.size(ax)
        chosen = ranked[np.linspace(0, len(ranked) - 1, count + 2 * (count == 1)).astype(int)]
        chosen = chosen[1:2] if count == 1 else chosen
    ax = axes(ax, len(chosen), sharex=True)
    if np.size(ax) != len(chosen):
        raise InputError(f"`ax` holds {np.size(ax)} axes for {len(chosen)} nodes. Give one each.")

    for panel, node in zip(np.ravel(ax), chosen):
        x = time_axis(panel, labels, len(y))
        draw_data(panel, x, y[:, node])
        panel.plot(x, fitted[:, node], lw=1 if len(y) < 2_000 else 0.4, label="fitted mean")
        for (part, start), stop in zip(starts.items(), [*list(starts.values())[1:], len(y) - 1]):
            if part in SHADES:
                panel.axvspan(x[start], x[stop], color=SHADES[part], alpha=0.12, lw=0, label=part)
        panel.set_ylabel(labels.name or "response")
        panel.set_title(f"node {names[node]}, RMSE {errors[node]:.3g}", loc="left")
    for panel in np.ravel(ax)[:-1]:
        panel.set_xlabel("")
    legend(np.ravel(ax)[0])
    return ax
