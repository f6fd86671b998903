"""The default search for lam: walk from the stiffest fit to the noise, and stop where it rests."""

from collections.abc import Callable, Iterable, Iterator
from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np

from tvopt.arrays import Array
from tvopt.errors import InputError
from tvopt.problems.common.model import Answer, Model, Setting
from tvopt.problems.common.search import Measures, Search, warn_of_rough_trials
from tvopt.problems.common.steadiness import Path
from tvopt.runtime.machine import cores

STEADINESS = "steadiness"
REACH = 1e30  # How far above and below its first guess the search may go.
UNDECIDED = "the data do not tell trend from noise, so lam was set for a trend that reads well"
STIFFEST = "no more flexible fit was steadier than the stiffest"


class Walk(NamedTuple):
    """Arrays have a row for each lam and a column for each path."""

    lams: Array
    """Halfway between those that were fitted, ascending, and then the stiffest if it is chosen."""

    curves: dict[str, Array]
    chosen: Array
    notes: list[str]
    has_more_to_find: bool


def unit_of(model: Model, size: float, **weight: float) -> float:
    """The builder's value of this one penalty weight for the stock builder's 1."""
    model.calibrate(size, **weight)
    (name,) = weight
    if name not in model.builder.units:
        raise InputError(
            f"To be chosen, `{name}` must weigh a penalty in the objective, and in the builder "
            f"{model.builder.name} a larger one does not raise it. Give `{name}` as a number."
        )
    return model.builder.units[name]


def walk(
    solve: Callable[..., Iterator[Answer]],
    paths: list[Path],
    top: float,
    ratio: float,
    columns: Callable[[Answer], Array] = lambda answer: answer.value,
    progress: Any = None,
    tol: float | None = None,
) -> Walk:
    """Fit at top, top / ratio and so on, after going up if `top` proves too flexible.

    `solve` is a model's `solve_each`, and `columns` has an estimate for each of the `paths`.
    """
    steps = int(np.log(REACH) / np.log(ratio))
    lams = top * ratio ** np.arange(steps, -steps, -1.0)

    def judge(settings: Iterable[Setting]) -> Iterator[Measures]:
        for answer in solve(settings, ahead=max(cores(), 2), tol=tol, quiet=True):
            fits = columns(answer)
            yield {"fits": fits.reshape(len(fits), -1).T, "gap": answer.solution.gap}

    def follow(k: int) -> None:
        for path, *fits in zip(walked, *(search.trials[(j,)]["fits"] for j in (k, k + 1))):
            path.add(*fits)

    search, first = Search({"lam": lams}, judge, progress), steps
    while True:
        search.scan([(first,), (first + 1,)])
        walked = deepcopy(paths)
        follow(first)
        if first == 0 or all(path.starts_stiff for path in walked):
            break
        first -= 1

    def enough(_: Measures | None = None) -> bool:
        while ((k := first + len(walked[0].moves)) + 1,) in search.trials:
            follow(k)
            del search.trials[(k,)]["fits"]
        return all(path.is_complete for path in walked) or any(p.outgrows_sample for p in walked)

    if not enough():
        search.scan([(k,) for k in range(first, len(lams))], enough)
    warn_of_rough_trials(trial["gap"] for trial in search.trials.values())

    count, rests = len(walked[0].moves), [path.choice() for path in walked]
    curves = {"score": [rest.scores for rest in rests]}
    curves["change"] = [np.array([0, *(move.size for move in path.moves)]) for path in walked]
    curves["turns"] = [np.array([0, *(move.turns for move in path.moves)]) for path in walked]
    notes = [
        UNDECIDED if not rest.is_clear else STIFFEST * (not changes[: rest.move + 1].any())
        for rest, changes in zip(rests, curves["change"])
    ]
    rows = count + any(rest.move < 0 for rest in rests)
    return Walk(
        np.append(lams[first], lams[first : first + count] / ratio**0.5)[::-1][:rows],
        {key: np.column_stack(values)[::-1][:rows] for key, values in curves.items()},
        np.array([count - 1 - rest.move for rest in rests]),
        notes,
        any(path.has_more_to_find(rest) for path, rest in zip(walked, rests)),
    )


def summed_up(notes: list[str], of: str) -> str:
    """Each distinct note once, with how many series or quantiles it is about."""
    return "; ".join(
        note + f" ({notes.count(note):,} of {len(notes):,} {of})" * (len(notes) > 1)
        for note in dict.fromkeys(filter(None, notes))
    )
