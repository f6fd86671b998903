"""How far a split solve has come: all that the coordinator knows, and what a checkpoint holds.

The blocks' arrays stand here only as what `Annex.keep` returned. For a large problem that is the
name of a file, which the block wrote itself.
"""

from dataclasses import asdict
from typing import Any

import numpy as np

from tvopt.solvers.checkpoint import Annex, Checkpoint
from tvopt.splitting.agreement import Stiffness
from tvopt.splitting.layout import BlockLayout


class Ledger:
    def __init__(self, layout: BlockLayout, saver: Checkpoint, annex: Annex) -> None:
        self.saver, self.annex = saver, annex
        self.annex_if_saving = annex if saver.path else None
        saved = saver.load() or {}
        if "agreement" in saved:
            saved = _by_block(saved, layout)
        self.round: int = saved.get("round", 0)
        self.record: float = saved.get("record", np.inf)
        self.stiffness = Stiffness(**saved.get("stiffness", {}))
        self.agreements: dict[int, Any] = saved.get("agreements", {})
        self.answers: dict[int, Any] = saved.get("answers", {})
        """Of the windows or tiles that are done."""

        self._on_file = self._kept()
        annex.sweep(self._on_file)
        if (places := saver.places) is not None:
            whole = len(places) == len(layout.composite.terms)
            renumbered = (
                (k, self._renumbered(a, places)) for k, a in self.answers.items() if whole
            )
            self.answers = {k: answer for k, answer in renumbered if answer is not None}

    def _renumbered(self, kept: Any, places: dict[int, int]) -> Any:
        """A later compiler may order the terms otherwise. An answer needs all of its own."""
        answer = self.annex.fetch(kept)
        arrays = answer["arrays"]
        if not arrays["duals"].keys() <= places.keys():
            return None
        for name in ("duals", "off_kink"):
            arrays[name] = dict(sorted((places[j], v) for j, v in arrays[name].items()))
        return self.annex.keep(answer)

    def keep(self, k: int, answer: Any) -> None:
        """A block's first solve is most of the work, so each is saved as it finishes."""
        if answer is not None:
            self._on_file += [self.answers[k]] if k in self.answers else []
            self.answers[k] = answer
            if self.saver.is_due or self.annex.writes:
                self.save()

    def save(self, began: float | None = None) -> None:
        progress = {"round": self.round, "record": self.record, "stiffness": asdict(self.stiffness)}
        self.saver.save({**progress, "agreements": self.agreements, "answers": self.answers}, began)
        self.annex.discard(self._on_file, but=self._kept())
        self._on_file = self._kept()

    def _kept(self) -> list[Any]:
        return [*self.agreements.values(), *self.answers.values()]


def _by_block(saved: dict[str, Any], layout: BlockLayout) -> dict[str, Any]:
    """Formats 1 and 2 have one z for all blocks, in the order of the whole's shared columns."""
    old = saved["agreement"]
    stiffness = {name: old[name] for name in ("rho", "steps", "next_change")}
    if old["rho"] is None:
        return {**saved, "stiffness": stiffness}
    columns = [layout.columns(k) for k in range(len(layout.boxes))]
    distinct, copies = np.unique(np.concatenate(columns), return_counts=True)
    shared = distinct[copies > 1]
    if len(shared) != len(old["agreed"]):
        return {}
    slots = [np.searchsorted(shared, held[np.isin(held, shared)]) for held in columns]
    agreements = {k: (old["agreed"][at], old["prices"][k]) for k, at in enumerate(slots)}
    return {**saved, "stiffness": stiffness, "agreements": agreements, "answers": {}}
