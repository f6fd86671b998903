"""Save a figure from the command line."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from tvopt.errors import InputError
from tvopt.io.atomic import PathLike, replacing

PICTURES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")


def check_picture(path: PathLike | None, option: str) -> None:
    if path is not None and Path(path).suffix.casefold() not in PICTURES:
        raise InputError(f"{option} must end in one of {', '.join(PICTURES)}, unlike {path}.")


def save_picture(draw: Callable[[], Any], path: PathLike) -> None:
    """Save the figure of the axes that `draw` returns, with no need for a screen."""
    import matplotlib.pyplot as plt

    from tvopt.problems.common.plots import keep_text_literal

    plt.switch_backend("Agg")
    with plt.rc_context({"agg.path.chunksize": 20_000}):
        figure = np.ravel(keep_text_literal(draw()))[0].figure
        with replacing(path) as draft:
            figure.savefig(draft, dpi=130)
    plt.close(figure)
