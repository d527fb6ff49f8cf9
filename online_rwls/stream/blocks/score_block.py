"""The batches of scores behind `errors="correlated"` (kernels/tracking/score_batches.py)."""

from dataclasses import dataclass

import numpy as np

from online_rwls.kernels.runtime.jit import Floats
from online_rwls.kernels.runtime.lanes import padded
from online_rwls.kernels.runtime.records import NON_NEGATIVE, UNBOUNDED
from online_rwls.kernels.tracking.score_batches import BATCHES, SCORES
from online_rwls.stream.blocks.block import (
    Block,
    Join,
    Members,
    View,
    scalars,
    strided,
    unsaved,
    vector,
)


@dataclass(frozen=True)
class Scores(Block):
    p: int

    def declare(self) -> Members:
        stride = padded(self.p)
        return {
            **scalars(SCORES),
            "counts": vector(NON_NEGATIVE, BATCHES),
            "sums": strided(UNBOUNDED, 0, (BATCHES, stride), (self.p, 1)),
            "room": unsaved(BATCHES * stride),
        }

    def merge(self, mine: View, theirs: View, join: Join) -> None:
        """The two sets of batches are independent, so each may be added to its namesake."""
        (counts, sums), (their_counts, their_sums) = faded_batches(mine), faded_batches(theirs)
        sums *= join.kept
        sums[:, join.columns] += join.their_kept * their_sums
        mine["counts"] = join.kept**2 * counts + join.their_kept**2 * their_counts
        mine["sums"], mine["lost"] = sums, 0.0
        for name in ("closed", "length"):
            mine[name] = np.maximum(mine[name], theirs[name])
        for name in ("products", "squares"):
            mine[name] = join.kept * mine[name] + join.their_kept * theirs[name]


def faded_batches(scores: View) -> tuple[Floats, Floats]:
    """Each batch's count of rows and its sum of scores, as of now."""
    kept = np.where(np.arange(BATCHES) < scores["closed"], 1.0 - scores["lost"], 1.0)
    return kept**2 * scores["counts"], kept[:, None] * scores["sums"]
