"""What a model knows of a forecast's age (kernels/age/)."""

from dataclasses import dataclass

import numpy as np

from online_rwls.kernels.age.lag_bands import BANDS
from online_rwls.kernels.age.snapshots import FIT_AT, SCHEDULE, SNAPSHOTS, STAMP
from online_rwls.kernels.age.widening import BAND, BAND_SIZE
from online_rwls.kernels.policies.extremes import TINY
from online_rwls.kernels.runtime.lanes import padded
from online_rwls.kernels.runtime.records import FINITE
from online_rwls.kernels.tracking.elapsed import ELAPSED, SPACING
from online_rwls.stream.blocks.block import (
    Block,
    Join,
    Members,
    View,
    scalars,
    series,
    strided,
    unsaved,
)


@dataclass(frozen=True)
class Elapsed(Block):
    def declare(self) -> Members:
        spacings = {
            f"{unit}_{name}": numbers
            for unit in ("gaps", "seconds")
            for name, numbers in scalars(SPACING).items()
        }
        return scalars(ELAPSED) | spacings

    def merge(self, mine: View, theirs: View, join: Join) -> None:
        """The later reading counts. Without times, their rows are taken to follow these."""
        if not mine["dated"] or theirs["reading_time"] >= mine["reading_time"]:
            mine.memory[:] = theirs.memory


@dataclass(frozen=True)
class Snapshots(Block):
    """Of a model whose fit is its coefficients. A later feature's was 0, as it is here."""

    p: int
    count: int = SNAPSHOTS

    @property
    def fit_size(self) -> int:
        return padded(self.p)

    def fit(self, stride: int) -> Members:
        return {"coefficients": strided(FINITE, FIT_AT, (self.count, stride), (self.p, 1))}

    def declare(self) -> Members:
        stride = FIT_AT + self.fit_size
        return {
            **scalars(SCHEDULE),
            **series(STAMP, self.count, stride),
            **self.fit(stride),
            "room": unsaved(self.count * stride),
        }

    def merge(self, mine: View, theirs: View, join: Join) -> None:
        """The merged fit is no later state of the old ones, so they would show a false drift."""
        readings = mine["readings"] + theirs["readings"]
        usual_noise = max(mine["usual_noise"], theirs["usual_noise"]) + 0.0
        mine.memory[:] = 0.0
        mine["readings"], mine["usual_noise"] = readings, usual_noise


@dataclass(frozen=True)
class Widening(Block):
    def declare(self) -> Members:
        return {**series(BAND, BANDS, BAND_SIZE), "room": unsaved(BANDS * BAND_SIZE)}

    def merge(self, mine: View, theirs: View, join: Join) -> None:
        """Each band is the average of the two, by their spans."""
        sums = {name: mine[name] + theirs[name] for name in ("count", "spans")}
        share = theirs["spans"] / np.maximum(sums["spans"], TINY)
        mine.memory += share.repeat(BAND_SIZE) * (theirs.memory - mine.memory)
        for name, values in (sums | {"last_reading": 0.0}).items():
            mine[name] = values
