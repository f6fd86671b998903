"""The rounds of a split solve, as the coordinator sees them: a few numbers from each block.

Every block is first solved alone. Exact windows then have their seams mended, and a seam that
stays open is widened and mended again. Tiles with a margin are blended, and mended while that
pays. All else goes on by consensus ADMM. The solve ends only on a checked gap for the whole.
"""

import logging
import time
from dataclasses import dataclass, replace

import numpy as np

from tvopt.arrays import Array
from tvopt.certificate import Verdict
from tvopt.certificate.trial import MARGIN
from tvopt.forms.solution import Status
from tvopt.solvers.base import Options, Outcome
from tvopt.splitting import seams
from tvopt.splitting.blending import Blending
from tvopt.splitting.block import Block, NoOptimumError, Reply, Request
from tvopt.splitting.ledger import Ledger
from tvopt.splitting.pool import WorkerLostError
from tvopt.splitting.team import Check, Team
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

    blends: bool
    """Whether the blocks are tiles."""

    with_duals: bool
    answer_on_disk: bool


class Rounds:
    def __init__(
        self, team: Team, settings: RoundSettings, options: Options, ledger: Ledger
    ) -> None:
        self.layout, self.pool, self.team = team.layout, team.pool, team
        self.settings, self.options, self.ledger = settings, options, ledger
        self.stiffness, self.wanted = ledger.stiffness, MARGIN * settings.tol
        self.deadline = time.time() + options.seconds_left
        self.mends = 0
        self.record_round = self.next_check = ledger.round
        self.blending = None
        if settings.blends and self.stiffness.rho is None:
            self.blending = Blending(team, ledger, self.wanted)
        self.is_in_step = False
        """Whether every block has come through the last round, and none is new."""

        self.last_count = ledger.round + (options.max_iter or MAX_ROUNDS)

    @property
    def count(self) -> int:
        return self.ledger.round + 1 + self.mends

    def run(self) -> Outcome:
        while True:
            mends = self.mends
            try:
                outcome = self._blend(self.blending) if self.blending else self._round()
            except WorkerLostError:
                self.mends, self.is_in_step = mends, False
                continue
            except NoOptimumError as proof:
                return self._no_point(proof.args[0], _ADVICE[proof.args[0]])
            if outcome is not None:
                return outcome
            self.ledger.round += 1
            if not self.blending and self.stiffness.rho is None:
                self.ledger.answers = {}

    def _save(self) -> None:
        """Called between a round's solves and its step, when z and u are those of that round."""
        ledger, began = self.ledger, time.monotonic()
        if ledger.saver.path is None:
            return
        if self.stiffness.rho is not None:
            kept = self.team.tell(Block.keep_agreement, ledger.annex)
            ledger.agreements, ledger.answers = dict(enumerate(kept)), {}
        ledger.save(began)

    def _blend(self, blending: Blending) -> Outcome | None:
        if not self.is_in_step:
            blending.gather()
            self.is_in_step = True
        if check := blending.advance(TILE_TOL * self.settings.tol, self.deadline):
            if status := self._ending(self._reported(check).verdict):
                return self._outcome(status, check)
            if blending.reopen(check):
                return None
            self._start_agreeing(self._first_rho(check))
        _log.info("The margins do not close the gap, so the tiles go on by consensus ADMM.")
        self.blending, self.is_in_step = None, False
        return None

    def _start_agreeing(self, rho: Array) -> None:
        self.stiffness.rho, self.is_in_step = rho, False

    @property
    def _is_rough(self) -> bool:
        """Whether windows are solved only as closely as the whole's gap should need."""
        mended = bool(self.settings.longest_seam) and not self.layout.repeats_variables
        return mended and self.ledger.round == 0

    def _round(self) -> Outcome | None:
        replies = self._solve_blocks()
        if not all(reply.has_point for reply in replies):
            return self._after_unbounded_block(replies)
        if self.ledger.saver.is_due:
            self._save()
        is_alone = self.stiffness.rho is None
        if is_alone or self.ledger.round >= self.next_check or self._limit():
            check = self._mend_seams() if self.settings.longest_seam else self._check()
            if check and (status := self._ending(check.verdict)):
                return self._outcome(status, check)
            if check and is_alone:
                self._start_agreeing(self._first_rho(check))
            elif check:
                self.stiffness.note(check.verdict.forecast)
        return None

    def _check(self) -> Check:
        return self._reported(self.team.check())

    def _solve_blocks(self) -> list[Reply]:
        ledger, stiffness, blocks = self.ledger, self.stiffness, self.team.blocks
        # A block that starts cold in a late round must catch up with the others.
        tol = min(self.settings.block_tol, max(ledger.record / 3, self.settings.tol))
        if self._is_rough:
            tol = max(tol, WINDOW_TOL * self.settings.tol)
        request = Request(ledger.round, tol, self.deadline)
        if not self.is_in_step:
            self._gather(request)
        if stiffness.rho is not None:
            steps = self.is_in_step
            request = replace(request, rho=stiffness.rho, iterations=stiffness.iterations)
            request = replace(request, steps=steps, measures=steps and stiffness.is_due)
        elif self.settings.longest_seam:
            request = replace(request, annex=ledger.annex_if_saving)
        replies: dict[int, Reply] = {}

        def take(k: int, reply: Reply) -> None:
            replies[k] = reply
            ledger.keep(k, reply.kept)

        self.pool.stream(Block.solve, dict.fromkeys(blocks, (request,)), take)
        if request.steps:
            stiffness.step([m for k in blocks if (m := replies[k].motion) is not None])
        self.is_in_step = True
        return [replies[k] for k in blocks]

    def _gather(self, alone: Request) -> None:
        """Bring blocks that are new, or were lost, to where the others are."""
        ledger, annex = self.ledger, self.ledger.annex
        if self.settings.blends:
            self.team.tell(Tile.retire)
        if self.stiffness.rho is not None:
            saved = {k: (alone, annex, ledger.agreements.get(k)) for k in self.team.blocks}
            self.pool.call(Block.propose, saved)
            self.team.tell(Block.join)
        elif self.settings.longest_seam:
            done = {k: (ledger.round, annex, kept) for k, kept in ledger.answers.items()}
            self.pool.call(Block.restore, done)

    def _mend_seams(self) -> Check | None:
        """Widen the open seams while memory allows, and then tile the axis with the longest.

        None says that the gap lies in the windows themselves, which need a closer solve.
        """
        length, longest = self.layout.grid.lengths[0], self.settings.longest_seam
        stretches = seams.first_stretches(self.layout, self.team.knot_spacing(), longest)
        rough = self._is_rough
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
        _log.info("Round %d leaves a gap of %.1e.", self.count, check.verdict.forecast)
        self.options.report(self.count, check.verdict.forecast)
        return check

    def _limit(self) -> Status | None:
        if self.options.seconds_left <= 0:
            return "time_limit"
        return "iteration_limit" if self.count >= self.last_count else None

    def _ending(self, verdict: Verdict) -> Status | None:
        if verdict.error <= self.wanted:
            return "optimal"
        if verdict.forecast < 0.9 * self.ledger.record:
            self.ledger.record, self.record_round = verdict.forecast, self.ledger.round
        wait = HALVING * np.log2(max(verdict.forecast / self.team.near, 1.0))
        self.next_check = self.ledger.round + int(
            min(max(wait, 2, self.ledger.round / 10), CHECK_EVERY)
        )
        mended_in_full = self.settings.longest_seam and not self.layout.repeats_variables
        stalled = mended_in_full or self.ledger.round - self.record_round > PATIENCE
        return self._limit() or ("inaccurate" if stalled else None)

    def _after_unbounded_block(self, replies: list[Reply]) -> Outcome | None:
        """A block may be unbounded for want of its neighbours, so tie it to them and go on."""
        if limit := self._limit():
            return self._no_point(limit, _ADVICE[limit])
        if self.stiffness.rho is None:
            self._start_agreeing(np.ones(len(self.layout.composite.variables)))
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
        self._save()
        x, rows = self.team.answer(self.settings.with_duals, self.settings.answer_on_disk)
        ended = check.verdict, status, x, self.count
        return Outcome.of(*ended, unit=check.unit, message=_ADVICE.get(status, ""), **rows)
