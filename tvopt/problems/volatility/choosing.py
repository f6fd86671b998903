"""Choose the lams, with each trial starting from the one before."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from tvopt.arrays import Array
from tvopt.arrays.lazy import is_large
from tvopt.errors import InputError, warn
from tvopt.problems.common.builders import Builder
from tvopt.problems.common.labels import Labels
from tvopt.problems.common.model import Model, Setting
from tvopt.problems.common.search import Measures, Search, warn_of_rough_trials
from tvopt.problems.common.selection import Selection
from tvopt.problems.volatility.field import LEAST_YEARS, Field
from tvopt.problems.volatility.holding_out import FOLDS, folds_of, memory_of
from tvopt.problems.volatility.space import fullest

CRITERIA = ("held_out", "paper")
GRIDS = {
    "lam_time": 2.0 ** np.arange(-1, 21),
    "lam_space": np.append(0, 2.0 ** np.arange(-5, 6, 2)),
    "lam_year": np.append(0, 4.0 ** np.arange(-4, 4)),
}
FIRST_TIME, STRIDE = 4, 4  # The position of lam_time = 8, and the step of the scan from there.
POOLED = 3  # The position of lam_space = 0.5.
YEAR_STRIDE = 2

MOST_CELLS, LEAST_SIDE = 20_000, 6  # A larger grid is judged on a box of it.
MAP_CELLS = 250_000  # The box in which the choice must keep the differences between places.
SAMPLE_CELLS, STRETCHES = 500_000, 8  # Of an array on disk: what is read, from which of so many.
TRIAL: dict[str, Any] = {"tol": 1e-3, "max_iter": 1_000, "quiet": True, "rough": True}
ROUGH_GAP = 1e-2
CHANCE = 10.0  # Over the root of the number of cells: a rise in the score that is surely real.
FLATTENING = 1.2  # Standard errors by which the neighbours may pull the places' mean variances.
PAPER_WEIGHT = 2.0  # The authors' code doubles the penalty of the rule that the paper prints.


def choose(
    model: Model,
    field: Field,
    given: Mapping[str, Array | None],
    criterion: str,
    exhaustive: bool,
    progress: Any,
) -> Selection:
    """The trials, best first. `given` has the values to try for each lam, or None for the usual.

    A lam_year that is not in `given` is the model's.
    """
    is_sample = is_large(field.values) and bool(model.builder.name or not _has_small_box(field))
    if is_sample:
        model, field = _on_sample(model, field)
    model.calibrate(**{name: 1.0 for name, values in given.items() if values is None})
    units = {name: model.builder.units.get(name, 1.0) for name in given}
    part, sample, scale = _on_box(model, field, MOST_CELLS, units, is_sample)
    is_yearly = "lam_year" in given or model.arguments["lam_year"] > 0
    by_paper = criterion == "paper"
    judge = _by_paper(part, sample, is_yearly) if by_paper else _by_likelihood(part, sample)

    def judged(settings: Iterable[Setting]) -> Iterator[Measures]:
        return (judge({name: lam / scale[name] for name, lam in s.items()}) for s in settings)

    axes = {name: units[name] * GRIDS[name] if v is None else v for name, v in given.items()}
    search = Search(axes, judged, progress)
    if exhaustive:
        search.exhaust()
    elif by_paper:  # The rule is least at its own weight, and too flat to descend from far off.
        distances = (np.abs(axis - PAPER_WEIGHT * units[name]) for name, axis in axes.items())
        search.scan([tuple(int(np.argmin(each)) for each in distances)])
        search.refine()
    else:
        _descend(search, CHANCE / np.sqrt(sample.counts.sum()))
    if criterion == "held_out" and given["lam_space"] is None:
        _keep_the_map(search, *_on_box(model, field, MAP_CELLS, units, is_sample))
    table = search.table("score", "gap").sort_values("score", kind="stable", ignore_index=True)
    best, times, note = table.iloc[0], axes["lam_time"], ""
    warn_of_rough_trials([best.gap], ROUGH_GAP)
    if len(times) > 1 and best.lam_time == times[0] > 0:
        note = f"lam_time={best.lam_time:g} was chosen at the bottom of its grid"
        warn(
            f"{note}, so the variance may change faster than the model follows. Give a `grid` with "
            "smaller values."
        )
    elif len(times) > 1 and best.lam_time == table["lam_time"].max():
        note = "the largest lam_time that was tried did best"
    return Selection.of(table, criterion, list(axes), [0], note, {"box": sample.shape})


def _descend(search: Search, chance: float) -> None:
    """First lam_time with each place alone, which is cheap; then lam_space; then close in.

    Any lam_year comes last, since its trials cost the most.
    """
    times, spaces, *years = map(len, search.axes.values())
    off = (0,) * len(years)

    def is_past_the_best(latest: Measures, noise: float) -> bool:
        return not latest["score"] <= search.trials[search.best()[0]]["score"] + noise

    # A smaller rise may be chance, with a deeper dip behind it.
    upwards = [(k, 0, *off) for k in range(min(FIRST_TIME, times - 1), times, STRIDE)]
    search.scan(upwards, lambda latest: is_past_the_best(latest, chance) or latest["straight"])
    search.limit("lam_time", max(search.trials)[0] + 1)
    time = search.best()[0][0]
    pooling = [(time, k, *off) for k in range(spaces)]
    search.scan(pooling, lambda latest: is_past_the_best(latest, 0))
    # A season that no place shows alone may stand out once they are pooled.
    search.scan([(min(FIRST_TIME, time), min(POOLED, spaces - 1), *off)])
    if years:
        time, space, _ = search.best()[0]
        straighter = [(time, space, k) for k in range(1, years[0], YEAR_STRIDE)]
        search.scan(straighter, lambda latest: is_past_the_best(latest, chance))
    search.refine()


def _by_likelihood(model: Model, field: Field) -> Any:
    """The likelihood of steps that the fit has not seen, for each cell."""
    values, squares = np.asarray(field.values), np.asarray(field.squares)
    seen, folds = ~np.isnan(values), folds_of(values, memory_of(values))
    trainings = []
    for fold in folds:
        y = values.copy()
        y[fold.hidden] = np.nan
        trainings.append(replace(model, arguments={**model.arguments, "y": y}))

    def judge(setting: Setting) -> Measures:
        scores, gaps, bends = [], [], []
        for fold, training in zip(folds, trainings):
            # Less data pulls less against the penalties, so they shrink with it.
            share = seen[~fold.hidden].sum() / seen.sum()
            lams = {"lam_year": model.arguments["lam_year"], **setting}
            (answer,) = training.solve_each([{k: share * v for k, v in lams.items()}], **TRIAL)
            with np.errstate(over="ignore", invalid="ignore"):
                ratios = np.where(seen, squares * np.exp(-answer.value), np.nan)
                scores.append(np.nanmean((answer.value + ratios)[fold.scored]))
            gaps.append(np.inf if answer.solution.gap is None else answer.solution.gap)
            line = np.linspace(answer.value[0], answer.value[-1], len(values))
            bends.append(np.abs(answer.value - line).mean())
        return {"score": np.mean(scores), "gap": max(gaps), "straight": max(bends) < 0.01}

    return judge


def _keep_the_map(search: Search, model: Model, field: Field, scale: Setting) -> None:
    """Rule out a lam_space that moves the places' mean variances further than chance could have.

    Where places share their seasons, pooling them all wins on likelihood and leaves a blank map.
    """
    values, squares = np.asarray(field.values), np.asarray(field.squares)
    memory = memory_of(values)
    while (best := search.best()[0])[1]:
        setting = {name: lam / scale[name] for name, lam in search.setting(best).items()}
        (answer,) = model.solve_each([setting], **TRIAL)
        ratios = np.where(np.isnan(values), np.nan, squares * np.exp(-answer.value))
        if _pull(ratios, memory) <= FLATTENING:
            return
        search.limit("lam_space", best[1])
        search.refine()


def _pull(ratios: Array, memory: int) -> float:
    """In standard errors, how far the places' means of y^2 / variance are from 1."""
    counts = np.sum(~np.isnan(ratios), axis=0)
    ratios, counts = ratios[:, counts > 1], counts[counts > 1]
    if not counts.size:
        return 0.0
    means = np.nanmean(ratios, axis=0)
    errors = np.nanvar(ratios, axis=0) * (1 + memory / 3) / counts
    return float(np.sqrt(np.mean((means - 1) ** 2) / errors.mean()))


def _by_paper(model: Model, field: Field, is_yearly: bool) -> Any:
    """The loss plus the unweighted differences, which is the objective at a fixed lam."""
    is_on = {"lam_space": field.space.has_neighbours, "lam_year": is_yearly}
    weights = {name: PAPER_WEIGHT * bool(on) for name, on in {"lam_time": 1, **is_on}.items()}
    rule = model.problem(**weights)

    def judge(setting: Setting) -> Measures:
        (answer,) = model.solve_each([setting], **TRIAL)
        for name in rule.var_dict.keys() & answer.variables.keys():
            rule.var_dict[name].save_value(answer.variables[name])
        gap = np.inf if answer.solution.gap is None else answer.solution.gap
        return {"score": rule.objective.value / field.counts.sum(), "gap": gap}

    return judge


def _on_box(
    model: Model, field: Field, cells: int, units: Setting, is_sample: bool
) -> tuple[Model, Field, Setting]:
    """The model on a large grid's fullest box, its data, and the builder's lams for its 1."""
    box = _fullest_box(field, cells)
    if box is None or not (model.builder.is_plain or is_sample):
        return model, field, dict.fromkeys(units, 1.0)
    values = np.asarray(field.values[slice(None), *box])
    if not model.builder.is_plain:
        return *_own_part(model, field, values, box), dict.fromkeys(units, 1.0)
    arguments = {**model.arguments, "y": values, "wrap": False}
    part = replace(model.as_stock(), arguments=arguments, shape=values.shape)
    return part, Field.of(values, field.space.within(box), Labels()), units


def _fullest_box(field: Field, cells: int) -> tuple[slice, ...] | None:
    """The places of a grid that have about so many cells. None if there are hardly more."""
    places = max(cells // field.shape[0], LEAST_SIDE**2)
    if len(field.shape) < 3 or field.counts.size <= places:
        return None
    rows = min(field.shape[1], max(int(places**0.5), places // field.shape[2]))
    sides = rows, min(field.shape[2], places // rows)
    windows = np.lib.stride_tricks.sliding_window_view(field.counts, sides)
    corner = fullest(windows.sum(axis=(2, 3)))
    return tuple(slice(start, start + side) for start, side in zip(corner, sides))


def _has_small_box(field: Field) -> bool:
    return len(field.shape) == 3 and field.shape[0] * LEAST_SIDE**2 <= SAMPLE_CELLS


def _on_sample(model: Model, field: Field) -> tuple[Model, Field]:
    """The builder's own model on a part of an array on disk that fits in memory."""
    box = _fullest_box(field, MAP_CELLS)
    values = field.values[slice(None), *(box or ())]
    least = max(LEAST_YEARS * model.arguments.get("period", 1), 2 * FOLDS)
    steps = min(max(SAMPLE_CELLS * len(values) // values.size, least), len(values))
    starts = np.unique(np.linspace(0, len(values) - steps, STRETCHES).astype(int))
    stretches = (np.asarray(values[start : start + steps]) for start in starts)
    return _own_part(model, field, min(stretches, key=lambda y: np.isnan(y).sum()), box)


def _own_part(
    model: Model, field: Field, values: Array, box: tuple[slice, ...] | None
) -> tuple[Model, Field]:
    stated = model.builder
    arguments = {**model.arguments, "y": values} | (
        {"wrap": False} if box and field.space.ring else {}
    )
    own = Builder(stated.function if stated.name else None, stated.stock)
    part = replace(model, builder=own, arguments=arguments, shape=values.shape)
    try:
        part.filled({})
    except (ValueError, IndexError) as error:
        raise InputError(
            f"`y` is too large to choose lam on all of it, and the builder {stated.name} fails on "
            f"a part of shape {values.shape} ({error}). Give `lam_time` and `lam_space` as numbers."
        ) from error
    return part, Field.of(values, field.space.within(box) if box else field.space, Labels())
