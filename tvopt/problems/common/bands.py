"""Pointwise bands for any builder, by a block bootstrap.

A more flexible fit stands in for the truth, so that the smoothing's bias counts as error. Runs of
the residuals, each from near its own place, are added to it, and the model is fitted to that. The
band is the estimate, plus and minus a normal quantile times the root mean square of those errors.
The constants were set on the simulations of `benchmarks/signals.py`.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.special import ndtri

from tvopt.arrays import Array
from tvopt.errors import InputError
from tvopt.problems.common.builders import Build, name_of
from tvopt.problems.common.inputs import check_count, check_number
from tvopt.problems.common.model import Answer, Model, Setting
from tvopt.problems.common.search import warn_of_rough_trials

REPLICATES = 40
FREER = 6.0  # The stand-in for the truth has the penalties divided by this.
RUN = 4  # The length of a run, for each step of the noise's memory.
NEAR = 0.1  # Of the record: how far a run may move, since the noise may change along it.
SHARED = 0.25  # Of the mean squared error, added everywhere: a bend that was missed shows nowhere.
MOST_WIDENING = 3.0


class Refittable:
    """A fit that keeps the user's builder while it is in memory. No file or pickle gets it."""

    builder: str | None
    _build: ClassVar[Any] = None

    def remembering(self, build: Build | None) -> Self:
        if build is not None:
            vars(self)["_build"] = build
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_build"}

    def _builder_again(self, build: Build | None, is_whole: bool) -> Build | None:
        if not is_whole:
            raise InputError("This fit was saved without all that a band needs. Fit it again.")
        build = build or self._build
        if (build is None) != (self.builder is None):
            raise InputError(
                f"A band needs refits, and a saved fit holds no code. Give build={self.builder}."
                if build is None
                else f"This fit is of the stock builder, not of {name_of(build)}. Drop `build`."
            )
        return build


@dataclass(frozen=True)
class Bootstrap:
    level: float
    seed: int
    replicates: int

    def __post_init__(self) -> None:
        if check_number(self.level, "level", positive=True) >= 1:
            raise InputError(f"`level` must be between 0 and 1, such as 0.95, not {self.level!r}.")
        check_count(self.seed, "seed")
        check_count(self.replicates, "replicates", 2)

    def freer(self, model: Model, setting: Setting) -> Answer:
        lower = {name: lam / FREER for name, lam in setting.items()}
        return next(model.solve_each([lower], quiet=True))

    def half_width(
        self,
        model: Model,
        setting: Setting,
        pulls: Array,
        simulate: Callable[[Array], Array],
        judge: Callable[[Answer], tuple[Array, Array]],
    ) -> Array:
        """`pulls` has the derivative of the loss at the fit, for each observed row in time order.

        `simulate` makes data in which each of those rows has the noise of the one given.
        `judge` takes the answer on such data, and returns its error and its own pulls.
        """
        count, rng = len(pulls), np.random.default_rng(self.seed)
        if count < 10:
            raise InputError(f"A band needs at least 10 values to show the noise, not {count}.")
        run = int(np.clip(RUN * _memory(pulls), 1, max(count // 10, 1)))

        def settings() -> Iterator[Setting]:
            for _ in range(self.replicates):
                yield {**setting, model.data: simulate(_shuffled_runs(count, run, rng))}

        squares, power, gaps = np.zeros(()), np.zeros(()), []
        for answer in model.solve_each(settings(), quiet=True):
            error, own = judge(answer)
            squares, power = squares + error**2, power + _slow_power(own, run)
            gaps.append(answer.solution.gap)
        warn_of_rough_trials(gaps)
        # A fit takes up some of the slow noise, and cutting runs loses more. The replicates lose
        # it a second time, which shows how much.
        lost = self.replicates * _slow_power(pulls, run) / power if power else 1.0
        widening = np.clip(lost**0.5, 1, MOST_WIDENING)
        squares = squares + SHARED * squares.mean(axis=0)
        return ndtri((1 + self.level) / 2) * widening * np.sqrt(squares / self.replicates)


def _memory(pulls: Array) -> float:
    """The sum of the autocorrelations on both sides, as far as they are positive."""
    columns = pulls.reshape(len(pulls), -1)
    length = next_fast_len(2 * len(pulls), True)
    spectrum = np.abs(rfft(columns[:, :: columns.shape[1] // 100 + 1], length, axis=0)) ** 2
    products = irfft(spectrum.sum(axis=1), length)[: len(pulls)]
    if not products[0]:
        return 1.0
    return float(2 * products[: max(np.argmax(products <= 0), 1)].sum() / products[0] - 1)


def _shuffled_runs(count: int, run: int, rng: np.random.Generator) -> Array:
    """For each row, the row whose noise it gets."""
    offset, reach = rng.integers(run), max(int(NEAR * count), 2 * run, 10)
    starts = np.arange(-offset, count, run)
    drawn = rng.integers(np.maximum(starts - reach, 0), np.minimum(starts + reach, count - run) + 1)
    return np.add.outer(drawn, np.arange(run)).ravel()[offset : offset + count]


def _slow_power(pulls: Array, run: int) -> float:
    """The mean square of the sums over a run."""
    sums = np.cumsum(pulls, axis=0)
    return float(np.mean((sums[run:] - sums[:-run]) ** 2))
