"""The rounds of a split solve, as the coordinator sees them.

Every block is first solved alone. Windows then have their seams mended, and a seam that stays
open is widened and mended again. Sub-cubes, and windows that share a variable, go on by
consensus ADMM. Either way the solve ends only on a checked gap for the whole problem.
"""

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
from tvopt.splitting.block import Block, NoOptimumError, Reply, Request
from tvopt.splitting.layout import BlockLayout
from tvopt.splitting.pool import Pool, WorkerLostError
from tvopt.splitting.team import Check, Team

MAX_ROUNDS = 10_000
CHECK_EVERY = 10
PATIENCE = 500  # Rounds of ADMM in which the error must fall by a tenth.
TILING_GAIN = 0.8  # What two passes of tiles must cut the error to, for more to be worth it.
FIRST_RHO = 5.0  # Measured on cubes. It adapts, so a factor of ten costs few rounds.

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
        self.record_round = self.round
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
                outcome = self._round()
            except WorkerLostError:
                self.mends = mends
                continue
            except NoOptimumError as proof:
                return self._no_point(proof.args[0], _ADVICE[proof.args[0]])
            if outcome is not None:
                self.saver.save(self.state())
                return outcome
            self.round, self.answers = self.round + 1, {}
            self.saver.save_if_due(self.state)

    def _round(self) -> Outcome | None:
        """The agreement changes only after the last call on the blocks, so a round can repeat."""
        agreement, sharing = self.agreement, self.layout.sharing
        replies = self._solve_blocks()
        copies = [reply.shared for reply in replies if reply.shared is not None]
        if len(copies) < len(replies):
            return self._after_unbounded_block(replies)

        if agreement.rho is None or self.round % CHECK_EVERY == 0 or self._limit():
            check = self._reported(self.team.check())
            if self.settings.longest_seam:
                check = self._mend_seams(check)
            if status := self._ending(check.verdict):
                return self._outcome(status, check)
            if agreement.rho is None:
                agreement.start(sharing, check.agreed, check.pulls, self._first_rho(check))
                return None
        agreement.step(sharing, copies)
        return None

    def _solve_blocks(self) -> list[Reply]:
        # A block that starts cold in a late round must catch up with the others.
        tol = min(self.settings.block_tol, max(self.record / 3, self.settings.tol))
        common = self.round, tol, self.deadline
        calls = {
            k: (Request(*common, *self.agreement.coupling(self.layout.sharing, k)),)
            for k in self.team.blocks
        }
        if self.saver.path is None or not self.settings.longest_seam:
            return self.pool.call(Block.solve, calls)

        # One round of windows is most of the solve, so each window is saved as it finishes.
        replies: dict[int, Reply] = {}

        def keep(k: int, result: tuple[Reply, Any]) -> None:
            replies[k], answer = result
            if answer is not None:
                self.answers[k] = answer
                self.saver.save_if_due(self.state)

        self.pool.call(Block.restore, {k: (self.round, done) for k, done in self.answers.items()})
        self.pool.stream(Block.solve_and_export, calls, keep)
        return [replies[k] for k in calls]

    def _mend_seams(self, check: Check) -> Check:
        """Widen the open seams while memory allows, and then tile the axis with the longest."""
        length, longest = self.layout.grid.lengths[0], self.settings.longest_seam
        stretches = seams.first_stretches(self.layout)
        while stretches and max(stop - start for start, stop in stretches) <= longest:
            if check.verdict.error <= self.wanted or self._limit():
                return check
            check, gaps = self._mend(stretches)
            if stretches == [(0, length)]:
                return check
            allowed = self.wanted * check.verdict.size / (2 * len(self.team.blocks))
            still_open = [stretch for stretch, gap in zip(stretches, gaps) if not gap <= allowed]
            stretches = seams.widened(still_open or stretches, length)

        errors = [np.inf, np.inf, check.verdict.forecast]
        while not self.layout.repeats_variables and self.wanted < errors[-1] and not self._limit():
            if len(errors) > 4 and not errors[-1] < TILING_GAIN * errors[-3]:
                break
            check, _ = self._mend(seams.tiles(length, min(longest, length), len(errors) % 2 == 0))
            errors.append(check.verdict.forecast)
        return check

    def _mend(self, stretches: list[seams.Stretch]) -> tuple[Check, list[float]]:
        check, gaps = self.team.mend(stretches, self.settings.block_tol, self.deadline)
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
