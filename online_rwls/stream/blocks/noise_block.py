"""The size and shape of the forecast errors (kernels/tracking/error_scale.py)."""

from dataclasses import dataclass

import numpy as np

from online_rwls.kernels.runtime.records import FINITE, NON_NEGATIVE
from online_rwls.kernels.tracking.error_scale import N_LEVELS, NOISE
from online_rwls.stream.blocks.block import Block, Join, Members, View, scalars, vector


@dataclass(frozen=True)
class Noise(Block):
    def declare(self) -> Members:
        levels = {"shifts": vector(FINITE, N_LEVELS), "misses": vector(NON_NEGATIVE, N_LEVELS)}
        levels |= {"centres": vector(FINITE, N_LEVELS), "below": vector(NON_NEGATIVE, N_LEVELS)}
        return scalars(NOISE) | levels

    def merge(self, mine: View, theirs: View, join: Join) -> None:
        """The average of the two, by their counts."""
        if count := theirs["count"]:
            total, last = mine["count"] + count, float(mine["last_reading"])
            mine.memory += count / total * (theirs.memory - mine.memory)
            mine["count"], mine["last_reading"] = total, last
            mine["repeats"] = mine["streak"] = 0.0


def restart_noise(noise: View, variance: float, dof: float) -> None:
    """Replace what past errors taught by a fit's variance. A run of one reading goes on."""
    run = float(noise["last_reading"]), float(noise["repeats"])
    noise.memory[:] = 0.0
    noise["last_reading"], noise["repeats"] = run
    if dof >= 1 and 0 < variance < np.inf:
        noise["count"] = np.floor(dof)
        for name in ("scale", "level", "slow", "fast", "latest"):
            noise[name] = np.sqrt(variance)
