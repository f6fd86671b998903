"""Change points on the Turing Change Point Dataset, beside ruptures.

The true changes are the work of that dataset's human annotators, and the two scores are those of
its authors, van den Burg and Williams (2020).
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from benchmarks.registry import Context, study
from tvopt.arrays import Array
from tvopt.problems import varying_regression as vr

MARGIN = 5
Marks = Sequence[Sequence[int]]


def matches(marked: Sequence[int], found: Sequence[int]) -> int:
    """How many marks have a found point of their own within the margin."""
    unused = set(found)
    for mark in sorted(marked):
        near = sorted((abs(point - mark), point) for point in unused)
        if near and near[0][0] <= MARGIN:
            unused.remove(near[0][1])
    return len(found) - len(unused)


def f1(annotators: Marks, found: Sequence[int]) -> float:
    """Precision against all marks together, and mean recall. The start counts as a change."""
    found, marks = [0, *found], [sorted({0, *marked}) for marked in annotators]
    precision = matches(sorted(set().union(*marks)), found) / len(found)
    recall = np.mean([matches(marked, found) / len(marked) for marked in marks])
    return float(2 * precision * recall / (precision + recall))


def cover(annotators: Marks, found: Sequence[int], length: int) -> float:
    """The Jaccard overlap of each marked segment with its best match, averaged by length."""
    total = sum(
        (b - a)
        * max(
            (min(b, d) - max(a, c)) / (max(b, d) - min(a, c))
            for c, d in pairwise([0, *found, length])
        )
        for marked in annotators
        for a, b in pairwise(sorted({0, *marked, length}))
    )
    return total / length / len(annotators)


def annotated_series(context: Context) -> Iterator[tuple[str, Array, Marks]]:
    file = context.file("tcpd/annotations.csv")
    if file is None or context.quick:
        example = vr.simulate(200, 1, 3, seed=0)
        noise = np.random.default_rng(0).normal(0, 0.2, (200, 1))
        yield "simulated", example.coef + noise, [example.change_points.tolist()]
        return
    for name, rows in pd.read_csv(file).groupby("dataset"):
        table = pd.read_csv(file.with_name(f"{name}.csv"))
        marks = [
            group.dropna().astype(int).tolist() for _, group in rows.groupby("annotator")["index"]
        ]
        yield (
            str(name),
            table.drop(columns=["index", "time"], errors="ignore").to_numpy(float),
            marks,
        )


def detections(y: Array) -> dict[str, list[int]]:
    """Every method at one setting for all series, on standardised columns."""
    import ruptures

    steps, outputs = y.shape
    line = np.column_stack([np.ones(steps), np.linspace(-1, 1, steps)])
    penalty = (outputs + 1) * np.log(
        steps
    )  # The BIC, with the series' own variance as the noise's.
    return {
        "tvopt, level": vr.fit(np.ones(steps), y).change_points.tolist(),
        "tvopt, line": vr.fit(line, y).change_points.tolist(),
        "tvopt, AR(1)": vr.fit(vr.autoregressive_features(y), y).change_points.tolist(),
        "ruptures PELT": ruptures.Pelt("l2", jump=1).fit_predict(y, penalty)[:-1],
        "ruptures binary": ruptures.Binseg("l2", jump=1).fit_predict(y, pen=penalty)[:-1],
        "no change": [],
    }


@study("papers", "varying_regression: change points on TCPD")
def change_points(context: Context) -> dict[str, pd.DataFrame]:
    rows = [
        (name, method, f1(marks, found), cover(marks, found, len(y)), len(found))
        for name, y, marks in annotated_series(context)
        for method, found in detections((y - y.mean(axis=0)) / y.std(axis=0)).items()
    ]
    scores = pd.DataFrame(rows, columns=["series", "method", "F1", "cover", "changes"])
    tables = {}
    for score in ("F1", "cover", "changes"):
        table = scores.pivot_table(score, "series", "method", sort=False)
        table.loc["mean"] = table.mean()
        tables[score] = table.reset_index()
    return tables
