"""The triangular factor of kernels/linalg/triangle.py, and an estimate made of one or two."""

from dataclasses import dataclass, replace

import numpy as np

from online_rwls.kernels.linalg.factor import add_rows
from online_rwls.kernels.linalg.triangle import FACTOR, cell, width
from online_rwls.kernels.linalg.windup import VECTORS
from online_rwls.kernels.runtime.jit import Floats, Ints
from online_rwls.kernels.runtime.records import FINITE, NON_NEGATIVE, UNBOUNDED
from online_rwls.stream.blocks.block import (
    Block,
    Join,
    Members,
    Numbers,
    View,
    require,
    scalars,
    vector,
)


def above_diagonal(p: int) -> tuple[Ints, Ints]:
    """The rows and columns of a triangle's entries, column by column: a new column comes last."""
    columns, rows = np.tril_indices(p, -1)
    return rows, columns


@dataclass(frozen=True)
class Factor(Block):
    """Σ w·[x y]ᵀ[x y] = UᵀDU. If it `fades`, it has floors against wind-up."""

    p: int
    fades: bool = False

    def declare(self) -> Members:
        p, padded, index = self.p, width(self.p), np.arange(self.p)
        floors = {name: vector(UNBOUNDED, p, padded) for name in VECTORS} if self.fades else {}
        return {
            **scalars(FACTOR),
            "pivots": vector(NON_NEGATIVE, p),
            "padding_pivots": vector(None, padded - p),
            # These four share the panels.
            "upper": Numbers(FINITE, (p * (p - 1) // 2,), 0, lambda: cell(*above_diagonal(p))),
            "diagonal": Numbers(None, (p,), 0, lambda: cell(index, index)),
            "corner": Numbers(None, (1,), 0, lambda: np.array([cell(p, p)])),
            "right": Numbers(FINITE, (p,), cell(0, padded), lambda: cell(index, p)),
            "carries": vector(FINITE, p),
            "right_carry": Numbers(FINITE, size=padded - p),
            **floors,
        }

    def complete(self, view: View) -> None:
        view["diagonal"] = present = view["pivots"] > 0
        view["rank"] = rank = present.sum(axis=-1)
        view["full"] = full = (rank == self.p) & (view["trial"] == 0) & (self.p > 0)
        view["corner"] = full[..., None]
        view["padding_pivots"] = np.where(full, np.inf, 0.0)[..., None]

    def validate(self, view: View) -> None:
        most = np.maximum(view["penalised"], view["guarded_rank"])
        require(most <= self.p, "a factor counts more columns than it has")

    def merge(self, mine: View, theirs: View, join: Join) -> None:
        """A factor's p rows, weighted by its pivots, stand for all the rows that made it."""
        p, columns = self.p, join.columns
        mine["pivots"] *= join.kept
        for name in ("rss", "count"):
            mine[name] = join.kept * mine[name] + join.their_kept * theirs[name]
        rows = np.zeros((len(columns), p + 1))
        rows[:, columns], rows[:, p] = unit_triangle(theirs), theirs["right"]
        learn_rows(mine, rows[::-1], join.their_kept * theirs["pivots"][::-1])
        if mine["penalised"] or theirs["penalised"]:
            # Both carry the ridge penalty, and the result must carry it once.
            carried = join.kept * (np.arange(p) < mine["penalised"])
            carried[columns[: int(theirs["penalised"])]] += join.their_kept
            learn_rows(mine, np.eye(p, p + 1), join.ridge * (1.0 - carried))
            mine["penalised"] = p


def unit_triangle(factor: View) -> Floats:
    """U, as a square matrix."""
    p = factor.block.p
    upper = np.zeros((*factor.memory.shape[:-1], p, p))
    upper[..., *above_diagonal(p)] = factor["upper"]
    return upper + np.eye(p)


def learn_rows(factor: View, rows: Floats, weights: Floats) -> None:
    """Add rows [x y] to a factor."""
    add_rows(factor.memory, factor.block.p, np.ascontiguousarray(rows), weights.copy())


@dataclass(frozen=True)
class Estimate(Block):
    """A factor; with forgetting, also that of the squared weights (see kernels' estimate.py)."""

    p: int
    fades: bool
    busy = True

    def declare(self) -> Members:
        factor = Factor(self.p, self.fades)
        return {"factor": factor, "squared": factor} if self.fades else {"factor": factor}

    def merge(self, mine: View, theirs: View, join: Join) -> None:
        for power, name in enumerate(self.members, 1):
            faded = replace(join, kept=join.kept**power, their_kept=join.their_kept**power)
            mine[name].block.merge(mine[name], theirs[name], faded)
