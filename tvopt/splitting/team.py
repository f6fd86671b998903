"""What the coordinator asks of all the blocks together: a check, a mend, and the answer."""

from dataclasses import dataclass, replace

from tvopt.arrays import Array
from tvopt.certificate import Effort, Verdict
from tvopt.certificate.trial import MARGIN
from tvopt.splitting.block import Block
from tvopt.splitting.layout import BlockLayout
from tvopt.splitting.points import Point
from tvopt.splitting.pool import Pool
from tvopt.splitting.seams import Seam, Stretch, mend
from tvopt.splitting.selection import Entries

NEAR = 1.1  # A quick check overstates the gap by about this.


@dataclass(frozen=True, eq=False)
class Check:
    verdict: Verdict
    unit: float
    agreed: Array
    pulls: list[Array]
    """Each block's A'v on its shared entries."""

    parts: tuple[Verdict, ...]
    """Each block's own verdict."""


class Team:
    def __init__(self, layout: BlockLayout, pool: Pool, tol: float) -> None:
        self.layout, self.pool, self.tol = layout, pool, tol
        self.blocks = range(len(layout.boxes))

    def check(self, patches: dict[int, list[Point]] | None = None) -> Check:
        """Write in any mended seams, give every block the agreed x, and add up their verdicts."""
        sharing = self.layout.sharing
        mended = {k: ((patches or {}).get(k, []),) for k in self.blocks}
        copies, pulls, rooms = map(list, zip(*self.pool.call(Block.forces, mended)))
        agreed, residual, room = sharing.mean(copies), sharing.total(pulls), sharing.total(rooms)
        shares = [
            (agreed[at], residual[at] * (own / room[at])) for at, own in zip(sharing.slots, rooms)
        ]

        def ask(effort: Effort, tols: list[float]) -> Check:
            calls = {k: (*shares[k], tols[k], effort) for k in self.blocks}
            parts, units = zip(*self.pool.call(Block.check, calls))
            verdict = replace(Verdict.total(parts, self.layout.composite.constant), tol=self.tol)
            return Check(verdict, max(units), agreed, pulls, parts)

        wanted, tols = MARGIN * self.tol, [self.tol] * len(self.blocks)
        check = ask("quick", tols)
        if check.verdict.error <= wanted or not check.verdict.forecast <= NEAR * self.tol:
            return check
        # A block may hold more than its share of the gap. Only a proof counts at its looser tol.
        loose = ask("usual", [max(self.tol, min(part.forecast, 0.1)) for part in check.parts])
        if loose.verdict.certified and loose.verdict.error <= wanted:
            return replace(loose, parts=check.parts)
        return ask("utmost", tols) if check.verdict.forecast <= wanted else check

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

    def answer(self, with_duals: bool) -> Point:
        """The whole point, fetched a block at a time."""
        composite = self.layout.composite
        terms = composite.terms if with_duals else ()
        rows = {j: Entries.whole(term.operator.shape) for j, term in enumerate(terms)}
        whole = Point.blank([Entries.whole(v.shape) for v in composite.variables], rows)
        for k in self.blocks:
            (point,) = self.pool.call(Block.collect, {k: (with_duals,)})
            whole.take_primal(point)
            whole.add_duals(point)
        return whole
