"""Choose lam where the fit depends on it least.

As lam falls, the fit first moves to take up the signal, then rests, and then moves again to take
up the noise. How far it moves for one step of lam is about its error there, whatever the noise's
correlation (the quasi-optimality rule of Tikhonov and Glasko). That needs no data held out and no
count of degrees of freedom, so it serves any builder. The constants were set on the simulations
of `benchmarks/signals.py`, with other seeds than the published ones.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.fft import dct, next_fast_len, rfft

from tvopt.arrays import Array, inner

STILL = 1e-3  # Of the residual: a smaller move is the solver's tolerance.
SAME_SHAPE = 0.9  # The cosine between two moves of which one only continues the other.
NEIGHBOURS = 0.15  # Of the moves on either side, which count too: one can be small by chance.
READABLE = 0.6  # Times the root of the length: more turns than this must earn their place.
POINTS_A_TURN, POINTS_A_QUANTILE_TURN = 5, 25  # The fewest: a quantile rests on few of the points.
GROWTH = 1.6  # Of the turns from one move to the next, at the least, where the fit takes up noise.
SLOW_TURNS = 22  # What turns less often than this over the whole record is not noise.
FEWEST_CYCLES, SEASON_SHARE = 12, 0.3
CLEAR = 1.6  # How much larger the moves between two rests must be, to tell them apart.
# The moves also shrink where correlated noise runs out, at a few points a turn. There they must
# have been larger by more: if they then rise again, and if they only level off.
POINTS_A_DENSE_TURN, CLEAR_IF_DENSE, CLEAR_IF_LEVEL = 20, 2.0, 3.0
CLOSER = 0.8  # What the later rest must leave of the residual, to be the better one.
DRIFT = 20.0  # The fall in the moves after which a baseline has clearly taken up its drift.
TOO_FAR, TOO_FAR_BELOW = 1.3, 2.5  # Times the residual of a fit that has taken up all that is slow.
LIFT = 1.5  # Times that residual again.
WAVES, SEASONAL_WAVES = 24, 3  # The noise is measured in so many, less the strongest few.
PRICE = 5.0  # Of a turn, in the mean power of those that remain: about 3 times that of all.
ONE_SIDED = 0.9  # A move's median over its median size, when it has hardly any other sign.
LOCAL = 11.0  # A move's root mean square over its median size, when it is only a few peaks.
CARRIED = 0.5  # Times residual * sqrt(turns / length): the least noise in a fit.


@dataclass(frozen=True)
class Move:
    """From one fit to a more flexible one."""

    size: float
    turns: int
    """How often it changes sign, or the most that any move before it did."""

    continues: bool
    """Whether it has the shape of the move before."""

    climbs: bool
    """Whether it is confined to a few peaks."""

    residual: float
    """The typical distance from the data, halfway through the move."""

    loss: float
    """A quantile's check loss there, also on the values that a sample leaves out."""

    lift: float
    """How far the data stay clear of a baseline in the worst sixth of the record."""

    is_white: bool
    """Whether neighbouring residuals are then not correlated, so that no signal is left."""

    seasonal: bool
    """Whether the residual is then mostly a season."""


class Rest(NamedTuple):
    move: int
    """The one halfway through which to stop, or -1 for the stiffest fit itself."""

    is_clear: bool
    """False if the moves only go on shrinking, as on a random walk."""

    scores: Array
    """Of the stiffest fit and then of all the moves: infinite for those that were passed over."""


class Path:
    """The moves of one estimate of y, from its stiffest fit on.

    With `level` the estimate is that quantile, and unless it is near the median, a baseline with
    peaks on one side. With `seasons`, a season counts as part of the estimate. The fits may
    come from one value in `thinning`, and if `is_sample` there are more values to fit. The
    stiffest is a polynomial of this `degree`.
    """

    def __init__(
        self,
        y: Array,
        level: float | None = None,
        seasons: bool = False,
        thinning: float = 1,
        degree: int = 0,
        is_sample: bool = False,
    ) -> None:
        self._seen, self._level, self._seasons = ~np.isnan(y), level, seasons
        self._y, self._is_sample = y[self._seen], is_sample
        self._most_turns = len(self._y) / thinning / POINTS_A_TURN
        if level is not None:
            fewer = len(self._y) / thinning / POINTS_A_QUANTILE_TURN
            self._most_turns = min(self._most_turns, max(fewer, 2 * SLOW_TURNS))
        self._side = 0 if level is None or 0.35 < level < 0.65 else np.sign(0.5 - level)
        self._direction = np.zeros(len(self._y))
        self._degree, self._slow_residuals = degree, list[Array]()
        self.moves: list[Move] = []

    def is_still(self, stiffer: Array, freer: Array) -> bool:
        step, residual = (freer - stiffer)[self._seen], self._y - freer[self._seen]
        return _rms(step) < STILL * max(self._distance(residual), 1e-5 * _rms(residual))

    def add(self, stiffer: Array, freer: Array) -> None:
        step, residual = (freer - stiffer)[self._seen], self._y - (stiffer + freer)[self._seen] / 2
        if not any(move.size for move in self.moves) and self.is_still(stiffer, freer):
            step = np.zeros(len(step))
        size, typical = _rms(step), _quantile(np.abs(step), 0.5)
        turns = _sign_changes(step, typical / 5 + STILL * size)
        # An extreme quantile takes up noise by moving all of one piece towards the middle.
        if self._level is not None and abs(shift := _quantile(step, 0.5)) > ONE_SIDED * typical:
            turns = max(turns, _sign_changes(step - shift, typical / 5 + STILL * size))
        direction = step / (inner(step, step) ** 0.5 or 1.0)
        # A rise at either end of the record is as likely drift as half a peak.
        is_inside = 0.02 < np.argmax(self._side * step) / len(step) < 0.98
        move = Move(
            size,
            max(turns, self.moves[-1].turns if self.moves else 0),
            inner(direction, self._direction) > SAME_SHAPE,
            bool(self._side * step.sum() > 0 and size > LOCAL * typical and is_inside),
            self._distance(residual),
            inner(residual, self._level - (residual < 0)) if self._level else 0.0,
            _lift(self._side * residual),
            self._level is None and inner(residual[1:], residual[:-1]) < 0,
            not self._seasons and _is_seasonal(residual, self._seen),
        )
        if self._level is None and move.turns <= SLOW_TURNS:
            if not self.moves:
                self._slow_residuals.append(self._y - stiffer[self._seen])
            self._slow_residuals.append(residual)
        self.moves.append(move)
        self._direction = direction

    @property
    def is_complete(self) -> bool:
        """Whether no more flexible fit could be chosen."""
        last, largest = self.moves[-1], max(move.size for move in self.moves)
        if last.turns > self._most_turns or last.residual <= 1e-7 * largest:
            return True
        is_noise = last.is_white and last.turns > 8
        is_noise |= self._is_last_to_count and not self._is_sample
        if is_noise and last.size > 1.1 * self._each("size")[-2:][0]:
            return True
        dies_away = last.continues and last.size < self._each("size")[-2:][0] / 2
        if dies_away and last.size < max(1e-5 * largest, STILL * last.residual):
            return True
        return last.turns > self._slow_turns and self._end(self._eligible()) < len(self.moves)

    @property
    def outgrows_sample(self) -> bool:
        """Whether it is clear, a move before the end, that the fits need more of the values."""
        return self._is_sample and self._is_last_to_count and self.has_more_to_find(self.choice())

    @property
    def _is_last_to_count(self) -> bool:
        """Whether a quantile's next move will have too many turns to be chosen."""
        return self._level is not None and GROWTH * self.moves[-1].turns > self._most_turns

    def _scores(self) -> Array:
        sizes = self._each("size")
        padded = np.pad(sizes, 1, "edge")
        scores = np.hypot(sizes, NEIGHBOURS * np.hypot(padded[:-2], padded[2:]))
        scores = np.maximum(scores, self._carried())
        return scores * np.maximum(self._each("turns") / self._readable_turns, 1)

    def _carried(self) -> Array:
        """The least noise in each fit, which stays if a constraint or a penalty holds it still."""
        return CARRIED * self._each("residual") * np.sqrt(self._each("turns") / len(self._y))

    def choice(self) -> Rest:
        scores, sizes, residuals = self._eligible(), self._each("size"), self._each("residual")
        end = self._end(scores)
        if not np.isfinite(scores[:end]).any():
            # No noise: the fit closes in on the data.
            return Rest(len(scores) - 1, True, np.append(np.inf, scores))
        best = int(np.argmin(scores[:end]))
        # A fast signal with no slow part also lets a stiff fit rest, far from the data.
        for k in range(best + 2, min(end, len(sizes) - 1)):
            closer = residuals[k] < CLOSER * residuals[best] and not self.moves[best].seasonal
            climbs_on = self._side and residuals[k + 1] < CLOSER * residuals[k]
            rests = np.isfinite(scores[k]) and self._rests(scores, best, k)
            if rests and closer and not (climbs_on or self._has_its_drift(best)):
                best = k
        scores[end:], scores[scores < scores[best]] = np.inf, np.inf
        is_clear = sizes[best:].max() > 1.1 * sizes[best] or sizes[-1] > 0.7 * sizes[best]
        scores, kept = np.append(np.inf, scores), self._last_that_pays(best)
        score, scores[kept + 1 : best + 2] = scores[best + 1], np.inf
        scores[kept + 1] = score
        return Rest(kept, bool(is_clear), scores)

    def _has_its_drift(self, rest: int) -> bool:
        """Whether a baseline has clearly taken up its drift here, so that only peaks follow."""
        sizes = self._each("size")
        return bool(self._side and sizes[: rest + 1].max() > DRIFT * sizes[rest])

    def _rests(self, scores: Array, earlier: int, k: int) -> bool:
        """Whether the fit comes to rest again at this move, after clearly larger ones."""
        sizes, turns, near = self._each("size"), self._each("turns"), slice(k - 1, k + 2)
        hump, is_trend = earlier + int(np.argmax(sizes[earlier:k])), self._level is None
        is_dense = is_trend and turns[k] * POINTS_A_DENSE_TURN > len(self._y)
        if sizes[k] == sizes[near].min():
            return bool(sizes[hump] >= (CLEAR_IF_DENSE if is_dense else CLEAR) * sizes[k])
        # Under correlated noise the moves only level off. Steps still show, since the fit takes
        # them up with hardly a new turn. A smooth signal cannot be told from such noise.
        is_steps = is_trend and self._degree == 0 and turns[k - 1] <= 2 * turns[hump]
        is_clear = sizes[hump] >= (CLEAR_IF_LEVEL if is_dense else CLEAR) * sizes[k]
        return bool(is_steps and is_clear and scores[k] == scores[near].min())

    def _last_that_pays(self, rest: int) -> int:
        """Go back from a slow rest past the moves that explain no more than noise would.

        A move with few turns is small by chance too often. This is Mallows' Cp, with the noise
        measured in the waves just faster than the fit, so that its correlation is allowed for.
        """
        turns, residuals = self.moves[rest].turns, self._slow_residuals[: rest + 2]
        if len(residuals) < rest + 2 or turns + WAVES >= len(self._y) / 2:
            return rest
        waves = dct(residuals[-1], n=next_fast_len(len(self._y), True), norm="ortho")
        noise = np.sort(waves[turns + 1 :][:WAVES] ** 2)[:-SEASONAL_WAVES].mean()
        freedom = np.maximum(np.append(0, self._each("turns")[: rest + 1]), self._degree)
        return int(np.argmin(PRICE * noise * freedom + [inner(r, r) for r in residuals])) - 1

    @property
    def starts_stiff(self) -> bool:
        """Whether the first move is one that a nearly polynomial fit makes."""
        return self.moves[0].turns <= 5 and not self.moves[0].climbs

    def has_more_to_find(self, rest: Rest) -> bool:
        """Whether fits to more of the values could do better than this rest."""
        chosen, later = self.moves[rest.move], self.moves[rest.move : self._end(self._eligible())]
        if chosen.turns > 0.7 * self._most_turns:
            return True
        if self._has_its_drift(rest.move):
            return False
        # A large move that brings the fit closer to the data is taking up a signal.
        is_large = max(move.size for move in later) > 3 * chosen.size
        is_closer = later[-1].residual < CLOSER * chosen.residual
        # So does one that follows a sample's noise, but it loses on the other values.
        is_closer &= min(move.loss for move in later) < chosen.loss or self._level is None
        return later[-1] is self.moves[-1] and is_large and is_closer and not chosen.seasonal

    def _eligible(self) -> Array:
        """The scores, with infinity where a small move does not mean a small error."""
        scores, sizes, turns = self._scores(), self._each("size"), self._each("turns")
        rises = scores[1:] > scores[:-1]
        first = 0  # The path's two ends are still too: a move grows from nothing, and dies away.
        while first + 1 < len(sizes) and (
            not sizes[first]
            or (self.moves[first + 1].continues and sizes[first + 1] > sizes[first])
        ):
            first += 1
        scores[:first] = np.inf
        scores[first + 1 :][turns[first + 1 :] > self._most_turns] = np.inf
        falling = sizes[1:] < sizes[:-1] / 2
        scores[np.append(falling, falling[-1:].any())] = np.inf
        residuals = self._each("residual")
        slow = max(int(np.searchsorted(turns, self._slow_turns, "right")) - 1, 0)
        scores[
            residuals > (TOO_FAR if self._level is None else TOO_FAR_BELOW) * residuals[slow]
        ] = np.inf
        scores[self._each("lift") > LIFT * residuals[slow]] = np.inf
        # A quantile's residual understates its noise, so a rough one that is only held still gives
        # way to the last rest after which the scores rose. A trend may be held at true steps.
        if self._level is not None:
            best, is_held = int(np.argmin(scores)), sizes < self._carried()
            rests = np.flatnonzero(np.isfinite(scores[:best]) & rises[:best] & ~is_held[:best])
            if is_held[best] and turns[best] > self._readable_turns and len(rests):
                scores[rests[-1] + 1 :] = np.inf
        return scores

    def _end(self, scores: Array) -> int:
        """The first move that leaves a rest to climb the peaks."""
        for k, move in enumerate(self.moves):
            if k and move.climbs and move.size > scores[:k].min():
                return k
        return len(scores)

    @property
    def _readable_turns(self) -> float:
        return READABLE * len(self._y) ** 0.5

    @property
    def _slow_turns(self) -> float:
        # Under peaks the residual is judged by its lower part, which correlation hardly moves.
        length = len(self._y)
        return min(SLOW_TURNS if self._level is None else length**0.5, length / 16)

    def _distance(self, residual: Array) -> float:
        sizes = np.abs(residual)
        return float(sizes.mean() if self._level is None else _quantile(sizes, 0.3))

    def _each(self, name: str) -> Array:
        return np.array([getattr(move, name) for move in self.moves], float)


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _sign_changes(values: Array, least: float) -> int:
    is_positive = values[np.abs(values) > least] > 0
    return int(np.count_nonzero(is_positive[1:] != is_positive[:-1]))


def _lift(excess: Array) -> float:
    if len(excess) < 60 or not excess.any():
        return 0.0
    each, longer = divmod(len(excess), 12)
    cuts = [k * each + min(k, longer) for k in range(13)]
    return max(_quantile(excess[start:stop], 0.02) for start, stop in zip(cuts, cuts[2:]))


def _quantile(values: Array, level: float) -> float:
    """`np.quantile` partitions at four places, which takes ten times as long as at one."""
    below, share = divmod(level * (len(values) - 1), 1)
    upper = np.partition(values, int(below))[int(below) :]
    return float(upper[0] + share * (upper[1:].min() - upper[0]) if share else upper[0])


def _is_seasonal(residual: Array, seen: Array) -> bool:
    filled = np.zeros(len(seen))
    filled[seen] = residual
    power = np.abs(rfft(filled, next_fast_len(len(seen), True))) ** 2
    lines = np.convolve(power, np.ones(3), "same")  # A season need not fit the record whole.
    return bool(lines.argmax() >= FEWEST_CYCLES and lines.max() > SEASON_SHARE * power.sum())
