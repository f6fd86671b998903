"""The rounds of a split solve, as the coordinator sees them.

Every block is first solved alone. Exact windows then have their seams mended, and a seam that
stays open is widened and mended again. Tiles with a margin are blended, and mended while that
pays. All else goes on by consensus ADMM. The solve ends only on a checked gap for the whole.
"""

import logging
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from tvopt.arrays import Array
from tvopt.certificate import Verdict
from tvopt.certificate.trial import MARGIN
from tvopt.forms.solution import Status
from tvopt.solvers.base import Options, Outcome
from tvopt.solvers.checkpoint import Checkpoint
from tvopt.splitting import seams
from tvopt.splitting.agreement import Agreement
from tvopt.splitting.blending import Blending
from tvopt.splitting.block import Block, NoOptimumError, Reply, Request
from tvopt.splitting.layout import BlockLayout
from tvopt.splitting.margins import Margins
from tvopt.splitting.pool import Pool, WorkerLostError
from tvopt.splitting.team import NEAR, Check, Team
from tvopt.splitting.tile import Tile

MAX_ROUNDS = 10_000
CHECK_EVERY, HALVING = 10, 4  # The most rounds between checks, and the fewest that halve the gap.
PATIENCE = 500  # Rounds of ADMM in which the error must fall by a tenth.
TILING_GAIN = 0.8  # What two passes of tiles must cut the error to, for more to be worth it.
FIRST_RHO = 12.0  # Measured on cubes. It adapts, so a factor of ten costs few rounds.
WINDOW_TOL = 0.6  # Of the tolerance, for the first solve of exact windows. The rest is the seams'.
ROUGH_MENDS = 2  # The passes over the seams that go by that tolerance too, and blend x.
TILE_TOL = 0.8  # The same for tiles. The rest is the blend's.

_log = logging.getLogger("tvopt.splitting")
_ADVICE = {
    "inaccurate": "The blocks have stopped coming closer: the answer is too stiff across the cuts. "
    "Use fewer `blocks`, on a machine with more memory if need be, or accept a larger `tol`.",
    "iteration_limit": "Raise `max_iter`, which counts rounds.",
    "time_limit": "Raise `time_limit`.",
    "infeasible": "The constraints on one part of the problem already admit no point.",
    "unbounded": "The objective improves without end along a feasible direction.",
}


@dataclass(frozen=True)
class RoundSettings:
    tol: float
    block_tol: float
    longest_seam: int
    """The most that memory allows, or zero where seams are not mended."""

    with_duals: bool
    margins: Margins | None
    """Given if the blocks are tiles to be blended."""


class Rounds:
    def __init__(
        self,
        layout: BlockLayout,
        pool: Pool,
        settings: RoundSettings,
        options: Options,
        saver: Checkpoint,
    ) -> None:
        self.layout, self.pool, self.team = layout, pool, Team(layout, pool, settings.tol)
        self.settings, self.options, self.saver = settings, options, saver
        self.wanted = MARGIN * settings.tol
        self.deadline = time.time() + options.seconds_left

        saved = saver.load()
        self.agreement = Agreement.blank(layout.sharing)
        self.round, self.mends = 0, 0
        self.answers: dict[int, Any] = {}
        """The windows that are done in this round, kept only for a checkpoint."""
        self.record = np.inf
        if saved is not None and saver.places is not None:
            saved = self._salvaged(saved, saver.places)
        if saved is not None:
            self.agreement = Agreement(**saved["agreement"])
            self.round, self.record, self.answers = (
                saved["round"],
                saved["record"],
                saved["answers"],
            )
        self.record_round = self.next_check = self.round
        self.blending = None
        if settings.margins and self.agreement.rho is None:
            self.blending = Blending(settings.margins, pool, self.wanted)
        self.may_lack_answers = True
        self.last_count = self.round + (options.max_iter or MAX_ROUNDS)

    def _salvaged(self, saved: dict[str, Any], places: dict[int, int]) -> dict[str, Any] | None:
        """The agreement is about unknowns alone. A window's answer needs all of its terms."""
        prices, slots = saved["agreement"]["prices"], self.layout.sharing.slots
        if list(map(len, prices)) != list(map(len, slots)):
            return None
        answers, count = {}, len(self.layout.composite.terms)
        for k, answer in saved["answers"].items():
            arrays = answer["arrays"]
            if len(places) == count and arrays["duals"].keys() <= places.keys():
                for name in ("duals", "off_kink"):
                    arrays[name] = dict(sorted((places[j], v) for j, v in arrays[name].items()))
                answers[k] = answer
        return {**saved, "answers": answers}

    def state(self) -> dict[str, Any]:
        progress = {"round": self.round, "record": self.record}
        return {**progress, "agreement": self.agreement.state(), "answers": self.answers}

    @property
    def count(self) -> int:
        return self.round + 1 + self.mends

    def run(self) -> Outcome:
        while True:
            mends = self.mends
            try:
                outcome = self._blend(self.blending) if self.blending else self._round()
            except WorkerLostError:
                self.mends, self.may_lack_answers = mends, True
                continue
            except NoOptimumError as proof:
                return self._no_point(proof.args[0], _ADVICE[proof.args[0]])
            if outcome is not None:
                self.saver.save(self.state())
                return outcome
            self.round, self.answers = self.round + 1, self.answers if self.blending else {}
            self.saver.save_if_due(self.state)

    def _blend(self, blending: Blending) -> Outcome | None:
        if self.may_lack_answers:
            self.pool.call(Tile.resume, {k: (saved,) for k, saved in self.answers.items()})
            self.may_lack_answers = False
        check, keep = None, self._keep if self.saver.path else None
        if blending.advance(TILE_TOL * self.settings.tol, self.deadline, keep):
            check = self._check()
            if status := self._ending(check.verdict):
                return self._outcome(status, check)
            if blending.reopen(check):
                return None
        _log.info("The margins do not close the gap, so the tiles go on by consensus ADMM.")
        self.pool.call(Tile.retire, dict.fromkeys(self.team.blocks, ()))
        self.blending = None
        if check is not None:
            self._start_agreeing(check)
        return None

    def _keep(self, k: int, answer: Any) -> None:
        """A block's first solve is most of the work, so each is saved as it finishes."""
        self.answers[k] = answer
        self.saver.save_if_due(self.state)

    def _start_agreeing(self, check: Check) -> None:
        rho = self._first_rho(check)
        self.agreement.start(self.layout.sharing, check.agreed, check.pulls, rho)

    @property
    def _is_rough(self) -> bool:
        """Whether windows are solved only as closely as the whole's gap should need."""
        mended = bool(self.settings.longest_seam) and not self.layout.repeats_variables
        return mended and self.round == 0

    def _round(self) -> Outcome | None:
        """The agreement changes only after the last call on the blocks, so a round can repeat."""
        agreement, sharing = self.agreement, self.layout.sharing
        replies = self._solve_blocks()
        copies = [reply.shared for reply in replies if reply.shared is not None]
        if len(copies) < len(replies):
            return self._after_unbounded_block(replies)

        if agreement.rho is None or self.round >= self.next_check or self._limit():
            check = self._mend_seams() if self.settings.longest_seam else self._check()
            if check is None:
                return None
            if status := self._ending(check.verdict):
                return self._outcome(status, check)
            if agreement.rho is None:
                self._start_agreeing(check)
                return None
        agreement.step(sharing, copies)
        return None

    def _check(self) -> Check:
        return self._reported(self.team.check())

    def _solve_blocks(self) -> list[Reply]:
        # A block that starts cold in a late round must catch up with the others.
        tol = min(self.settings.block_tol, max(self.record / 3, self.settings.tol))
        if self._is_rough:
            tol = max(tol, WINDOW_TOL * self.settings.tol)
        common = self.round, tol, self.deadline
        calls = {
            k: (Request(*common, *self.agreement.coupling(self.layout.sharing, k)),)
            for k in self.team.blocks
        }
        if self.saver.path is None or not self.settings.longest_seam:
            return self.pool.call(Block.solve, calls)

        replies: dict[int, Reply] = {}

        def keep(k: int, result: tuple[Reply, Any]) -> None:
            replies[k], answer = result
            if answer is not None:
                self._keep(k, answer)

        self.pool.call(Block.restore, {k: (self.round, done) for k, done in self.answers.items()})
        self.pool.stream(Block.solve_and_export, calls, keep)
        return [replies[k] for k in calls]

    def _mend_seams(self) -> Check | None:
        """Widen the open seams while memory allows, and then tile the axis with the longest.

        None says that the gap lies in the windows themselves, which need a closer solve.
        """
        length, longest = self.layout.grid.lengths[0], self.settings.longest_seam
        stretches, rough = seams.first_stretches(self.layout), self._is_rough
        # Windows that were solved alone hardly ever meet, so their first check is left out.
        check = None if rough and self.layout.reach[0] and not self._limit() else self._check()
        while stretches and max(stop - start for start, stop in stretches) <= longest:
            if check and (check.verdict.error <= self.wanted or self._limit()):
                return check
            check, gaps = self._mend(stretches, rough)
            if stretches == [(0, length)] and not rough:
                return check
            allowed = self.wanted * check.verdict.size / (4 * len(self.team.blocks))
            still_open = [stretch for stretch, gap in zip(stretches, gaps) if not gap <= allowed]
            is_over = check.verdict.error <= self.wanted or self._limit()
            if self._is_rough and not still_open and not is_over:
                return None
            stretches = seams.widened(still_open or stretches, length)
            rough = rough and self.mends < ROUGH_MENDS

        check = check or self._check()
        errors = [np.inf, np.inf, check.verdict.forecast]
        while not self.layout.repeats_variables and self.wanted < errors[-1] and not self._limit():
            if len(errors) > 4 and not errors[-1] < TILING_GAIN * errors[-3]:
                break
            check, _ = self._mend(seams.tiles(length, min(longest, length), len(errors) % 2 == 0))
            errors.append(check.verdict.forecast)
        return check

    def _mend(
        self, stretches: list[seams.Stretch], rough: bool = False
    ) -> tuple[Check, list[float]]:
        tol = max(self.settings.block_tol, rough * WINDOW_TOL * self.settings.tol)
        check, gaps = self.team.mend(stretches, tol, self.deadline, blend=rough)
        self.mends += 1
        return self._reported(check), gaps

    def _reported(self, check: Check) -> Check:
        self.options.report(self.count, check.verdict.forecast)
        return check

    def _limit(self) -> Status | None:
        if self.options.seconds_left <= 0:
            return "time_limit"
        return "iteration_limit" if self.count >= self.last_count else None

    def _ending(self, verdict: Verdict) -> Status | None:
        if verdict.error <= self.wanted:
            return "optimal"
        if verdict.forecast < 0.9 * self.record:
            self.record, self.record_round = verdict.forecast, self.round
        wait = HALVING * np.log2(max(verdict.forecast / (NEAR * self.settings.tol), 1.0))
        self.next_check = self.round + int(min(max(wait, 2, self.round / 10), CHECK_EVERY))
        mended_in_full = self.settings.longest_seam and not self.layout.repeats_variables
        stalled = mended_in_full or self.round - self.record_round > PATIENCE
        return self._limit() or ("inaccurate" if stalled else None)

    def _after_unbounded_block(self, replies: list[Reply]) -> Outcome | None:
        """A block may be unbounded for want of its neighbours, so tie it to them and go on."""
        if limit := self._limit():
            return self._no_point(limit, _ADVICE[limit])
        if self.agreement.rho is None:
            self.agreement.restart(np.ones(len(self.layout.composite.variables)))
            return None
        # Tied, it runs off only along entries of its own. So can the whole, if it is feasible.
        free = not any(term.is_constraint for term in self.layout.composite.terms)
        if free and any(reply.status == "unbounded" for reply in replies):
            return self._no_point("unbounded", _ADVICE["unbounded"])
        return self._no_point("inaccurate", "A block has no finite answer: it may be unbounded.")

    def _no_point(self, status: Status, message: str) -> Outcome:
        return Outcome(status, None, np.nan, None, self.count, message=message)

    def _first_rho(self, check: Check) -> Array:
        """The objective's size for each unknown, over the square of how far x varies."""
        composite = self.layout.composite
        rho = FIRST_RHO * check.verdict.size / composite.size / (check.unit or 1.0) ** 2
        return np.full(len(composite.variables), rho)

    def _outcome(self, status: Status, check: Check) -> Outcome:
        point = self.team.answer(self.settings.with_duals)
        rows: dict[str, Any] = {
            "duals": list(point.duals.values()),
            "off_kink": [point.off_kink.get(j) for j in point.rows],
        }
        ended = check.verdict, status, point.x, self.count
        return Outcome.of(*ended, unit=check.unit, message=_ADVICE.get(status, ""), **rows)
