"""What the coordinator asks of all the blocks together: a check, a mend, and the answer."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from tvopt.arrays import Array, lazy
from tvopt.arrays.scratch import Scratch
from tvopt.certificate import Effort, Verdict
from tvopt.certificate.trial import MARGIN
from tvopt.errors import warn
from tvopt.splitting import pricing
from tvopt.splitting.block import Block
from tvopt.splitting.layout import BlockLayout
from tvopt.splitting.points import Point
from tvopt.splitting.pool import Pool
from tvopt.splitting.seams import Seam, Stretch, mend
from tvopt.splitting.sheets import Sheets, opened

# A quick check that proves nothing overstates the gap: by 1.3 to 2.8 times on cubes.
OVERSTATED, LEAST_OVERSTATED = 2.0, 1.1


@dataclass(frozen=True, eq=False)
class Check:
    verdict: Verdict
    unit: float
    parts: tuple[Verdict, ...]
    """Each block's own verdict."""


class Team:
    def __init__(self, layout: BlockLayout, pool: Pool, tol: float) -> None:
        self.layout, self.pool, self.tol = layout, pool, tol
        self.blocks = range(len(layout.boxes))
        self.near = OVERSTATED * tol
        """The quick check's gap from which a proof is tried. One that fails corrects it."""

    def tell(self, action: Callable[..., Any], *arguments: Any) -> list[Any]:
        return self.pool.call(action, dict.fromkeys(self.blocks, arguments))

    def check(self, patches: dict[int, list[Point]] | None = None) -> Check:
        """Write in any mended seams, and have the blocks agree on x and judge it."""
        self.pool.call(Block.forces, {k: ((patches or {}).get(k, []),) for k in self.blocks})
        return self.verdict()

    def verdict(self) -> Check:
        """Add up the verdicts of blocks that have posted their forces."""

        def ask(effort: Effort, tols: list[float]) -> Check:
            ease = 0.0 if effort == "quick" else pricing.ease(self.layout.composite, self.tol)
            calls = {k: (tols[k], effort, ease) for k in self.blocks}
            parts, units = zip(*self.pool.call(Block.check, calls))
            verdict = replace(Verdict.total(parts, self.layout.composite.constant), tol=self.tol)
            return Check(verdict, max(units), parts)

        wanted, tols = MARGIN * self.tol, [self.tol] * len(self.blocks)
        check = ask("quick", tols)
        gap, least = check.verdict.forecast, LEAST_OVERSTATED * self.tol
        near = least if check.verdict.certified else self.near
        if check.verdict.error <= wanted or not gap <= near:
            return check
        # A block may hold more than its share of the gap. Only a proof counts at its looser tol.
        loose = ask("usual", [max(self.tol, min(part.forecast, 0.1)) for part in check.parts])
        if loose.verdict.certified and loose.verdict.error <= wanted:
            return replace(loose, parts=check.parts)
        self.near = max(least, gap * wanted / loose.verdict.error if loose.verdict.certified else 0)
        return ask("utmost", tols) if gap <= wanted else check

    def knot_spacing(self) -> float:
        """Of the term across the cuts that has the fewest. Zero if each row is off its kink."""
        rows, knots = np.sum(self.tell(Block.knots, self.layout.terms_across(0)), axis=0)
        return float(max(rows / (knots + 1) * (knots < rows), default=0.0))

    def mend(
        self, stretches: list[Stretch], tol: float, deadline: float, blend: bool
    ) -> tuple[Check, list[float]]:
        """Mend stretches that do not overlap. Return the check, and the gap left within each."""
        seams = [Seam.cut(self.layout, stretch) for stretch in stretches]
        met = {
            k: [s for s, (start, stop) in enumerate(stretches) if start < last and first < stop]
            for k, ((first, last),) in enumerate(self.layout.boxes)
        }
        points = [Point.blank(seam.part.columns, seam.part.rows) for seam in seams]
        wanted = {
            k: ([(points[s].columns, points[s].rows) for s in met[k]],) for k in met if met[k]
        }
        frames: dict[tuple[int, int], Point] = {}
        for k, excerpts in zip(wanted, self.pool.call(Block.excerpts, wanted)):
            for s, excerpt in zip(met[k], excerpts):
                points[s].take_primal(excerpt)
                points[s].add_duals(excerpt)
                frames[k, s] = excerpt

        calls = {s: (seam, points[s], tol, deadline, blend) for s, seam in enumerate(seams)}
        mended, gaps = zip(*self.pool.call(mend, calls))
        patches = {
            k: [mended[s].within(frames[k, s].columns, frames[k, s].rows) for s in met[k]]
            for k in wanted
        }
        return self.check(patches), list(gaps)

    def answer(self, with_duals: bool, on_disk: bool) -> tuple[Array, dict[str, Any]]:
        """The whole x, and the multipliers and knots as `Outcome` takes them."""
        sheets, knotted = Sheets.blank(self.layout.composite, with_duals, on_disk), set[int]()
        if with_duals:
            self.tell(Block.share_duals)
        if isinstance(sheets.x, Scratch) and self._can_write(sheets.x.path):
            knotted.update(*self.tell(Block.collect, with_duals, sheets))
        else:
            for k in self.blocks:
                knotted.update(sheets.write(*self.pool.call(Block.collect, {k: (with_duals,)})))
        flags = [opened(sheet) if j in knotted else None for j, sheet in enumerate(sheets.off_kink)]
        return opened(sheets.x), {"duals": list(map(opened, sheets.duals)), "off_kink": flags}

    def _can_write(self, path: Path) -> bool:
        if not (sees := self.pool.sees(path)) and self.layout.composite.size > lazy.LARGE:
            warn(
                f"The workers cannot see {path.parent}, so the answer passes through this process. "
                "Set TMPDIR to a folder that all machines share."
            )
        return sees
