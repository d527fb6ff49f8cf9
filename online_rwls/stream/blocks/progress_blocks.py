"""How far a model has come: its counts of rows and refits, and its clock."""

from dataclasses import dataclass

import numpy as np

from online_rwls.kernels.tracking.layout import CLOCK, PROGRESS
from online_rwls.stream.blocks.block import Block, Join, Listing, Members, View, scalars


@dataclass(frozen=True)
class Progress(Block):
    def declare(self) -> Members:
        return scalars(PROGRESS)

    def merge(self, mine: View, theirs: View, join: Join) -> None:
        for name in ("seen", "skipped", "mistimed"):
            mine[name] += theirs[name]


@dataclass(frozen=True)
class Clock(Block):
    def declare(self) -> Members:
        return scalars(CLOCK)

    def merge(self, mine: View, theirs: View, join: Join) -> None:
        mine["age"], mine["since_leap"], mine["lateness"] = join.ages[0], 0.0, 0.0
        mine["latest_time"] = np.maximum(mine["latest_time"], theirs["latest_time"])


@dataclass(frozen=True)
class BeforeLeap(Listing):
    """All the other blocks as they were before a leap of the clock, while that is in doubt."""

    def merge(self, mine: View, theirs: View, join: Join) -> None:
        mine["count"] = 0.0  # going back would lose their rows
