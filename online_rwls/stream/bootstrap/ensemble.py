"""The replicates of an online bootstrap. kernels/online/replicates.py explains them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from online_rwls.kernels.linalg.triangle import width
from online_rwls.kernels.online import replicates as kernels
from online_rwls.kernels.online.replicates import IDENTIFIED, PLAN
from online_rwls.kernels.runtime.jit import Floats, Ints
from online_rwls.kernels.runtime.lanes import padded
from online_rwls.kernels.runtime.records import FINITE, NON_NEGATIVE, SHARE
from online_rwls.stream.blocks.block import (
    Block,
    Join,
    Members,
    Numbers,
    View,
    scalars,
    shared,
    vector,
)
from online_rwls.stream.blocks.factor_block import Factor, above_diagonal
from online_rwls.stream.interrupts import Pace
from online_rwls.stream.state.inference import back_substitute, coefficients

_ROWS = PLAN.names.index("rows")


@dataclass(frozen=True)
class Replicates(Block):
    """So many randomly weighted copies of one linear problem with p columns."""

    p: int
    count: int

    @property
    def lanes(self) -> int:
        return padded(self.count)

    def declare(self) -> Members:
        p, n, index = self.p, self.count, np.arange(self.p)

        def cells(rows: Ints, columns: Ints | int) -> Ints:
            return np.add.outer((rows * (p + 1) + columns) * self.lanes, np.arange(n))

        return {
            **scalars(PLAN),
            "carried": vector(SHARE, p, width(p)),
            "reference": Factor(p, fades=True),
            # These three lie among the cells.
            "pivots": Numbers(NON_NEGATIVE, (p, n), 0, lambda: cells(index, index)),
            "upper": Numbers(FINITE, (p * (p - 1) // 2, n), 0, lambda: cells(*above_diagonal(p))),
            "right": Numbers(FINITE, (p, n), 0, lambda: cells(index, p)),
            "cells": vector(None, p * (p + 1) * self.lanes),
        }

    def cells(self, view: View) -> Floats:
        return view["cells"].reshape(self.p, self.p + 1, self.lanes)

    def merge(self, mine: View, theirs: View, join: Join) -> None:
        """Join each replicate with its namesake."""
        super().merge(mine, theirs, join)
        mine["pivots"] *= join.kept
        p, columns, their_cells = self.p, join.columns, theirs.block.cells(theirs)
        for i in reversed(range(len(columns))):
            work = np.zeros((p + 4, self.lanes))
            work[[*columns[i:], p]] = their_cells[i, i:]
            work[columns[i]], work[p + 1] = 1.0, join.their_kept * their_cells[i, i]
            kernels.add_replicate_rows(mine.memory, work)
        mine["rows"] += theirs["rows"]


class Ensemble:
    """Replicates that have learned nothing. `plan` has the other settings of the kernels' PLAN."""

    def __init__(self, p: int, count: int, **plan: float) -> None:
        self.p, self._plan = p, plan
        self.block: Replicates = shared(Replicates(p, count))
        self.view = View.blank(self.block)
        for name, value in {"p": p, "lanes": self.block.lanes, "replicates": count, **plan}.items():
            self.view[name] = value

    @classmethod
    def restored(cls, saved: Any, p: int, count: int, **plan: float) -> "Ensemble":
        block = shared(Replicates(p, count))
        saved = block.completed(saved, (), "replicates") if saved.get("migrated") else saved
        block.check(saved, (), "replicates")
        ensemble = cls(p, count, **plan)
        ensemble.block.restore(ensemble.view.memory, saved)
        return ensemble

    @property
    def rows(self) -> float:
        return self.view.memory.item(_ROWS)

    def blank(self, p: int) -> "Ensemble":
        return Ensemble(p, self.block.count, **self._plan)

    def copy(self, p: int) -> "Ensemble":
        """The same replicates, perhaps with more columns, which have been 0 so far."""
        new = self.blank(p)
        new.block.carry_over(new.view.memory, self.view)
        return new

    def grown(self, p: int) -> "Ensemble":
        return self if p == self.p else self.copy(p)

    def follow(self, trace: Floats, learning: bool, with_variances: bool) -> Floats:
        variances = np.empty(trace.shape[1] * with_variances)
        for start, stop in Pace(2 * self.block.size).slices(trace.shape[1]):
            kernels.follow(trace, start, stop, self.view.memory, variances, learning)
        return variances

    @np.errstate(all="ignore")
    def deviations(self) -> Floats:
        """Each identified replicate's parameters, less the reference's."""
        p, reference = self.p, self.view["reference"]
        cells = self.block.cells(self.view)[..., : self.block.count].transpose(2, 0, 1)
        least = IDENTIFIED * reference["pivots"]
        sound = ((cells[:, range(p), range(p)] > least) | (least == 0)).all(axis=1)
        params = back_substitute(cells[sound, :, :p], cells[sound, :, p:])[..., 0]
        return params - coefficients(reference)
