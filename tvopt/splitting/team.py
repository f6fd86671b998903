"""What the coordinator asks of all the blocks together: a check, a mend, and the answer."""

from dataclasses import dataclass

from tvopt.arrays import Array
from tvopt.certificate import Effort, Verdict
from tvopt.certificate.trial import MARGIN
from tvopt.splitting.block import Block
from tvopt.splitting.layout import BlockLayout
from tvopt.splitting.points import Point
from tvopt.splitting.pool import Pool
from tvopt.splitting.seams import Seam, Stretch, mend
from tvopt.splitting.selection import Entries


@dataclass(frozen=True, eq=False)
class Check:
    verdict: Verdict
    unit: float
    agreed: Array
    pulls: list[Array]
    """Each block's A'v on its shared entries."""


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

        def ask(effort: Effort) -> Check:
            calls = {k: (*shares[k], self.tol, effort) for k in self.blocks}
            parts, units = zip(*self.pool.call(Block.check, calls))
            return Check(
                Verdict.total(parts, self.layout.composite.constant), max(units), agreed, pulls
            )

        check = ask("quick")
        is_near = check.verdict.forecast <= MARGIN * self.tol < check.verdict.error
        return ask("utmost") if is_near else check

    def mend(
        self, stretches: list[Stretch], tol: float, deadline: float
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

        calls = {s: (seam, points[s], tol, deadline) for s, seam in enumerate(seams)}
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
