"""What a `Monitor` keeps beside its model (kernels/alarms/)."""

from dataclasses import dataclass

from online_rwls.kernels.alarms.baseline import BASELINE, LAG, WAITING
from online_rwls.kernels.alarms.charts import CHART, LIMIT
from online_rwls.kernels.alarms.episodes import ALARM
from online_rwls.kernels.alarms.repeats import REPEATS
from online_rwls.kernels.alarms.watching import WATCH
from online_rwls.kernels.linalg.triangle import width
from online_rwls.kernels.runtime.records import FINITE, UNBOUNDED
from online_rwls.stream.blocks.block import Block, Members, Repeated, as_block, vector
from online_rwls.stream.blocks.factor_block import Factor


@dataclass(frozen=True)
class Watch(Block):
    """For a baseline with p coefficients. The parts are the first arguments of `watch_rows`."""

    p: int

    def declare(self) -> Members:
        records = {"alarm": as_block(ALARM), "repeats": as_block(REPEATS)}
        charts, limits = Repeated(as_block(CHART), 3), Repeated(as_block(LIMIT), 2)
        padded = width(self.p)
        measured = vector(UNBOUNDED, self.p, padded)
        baseline = as_block(BASELINE, measured=measured, factor=Factor(self.p))
        return {
            "head": as_block(WATCH, **records, charts=charts, limits=limits),
            "live": baseline,
            "held": baseline,
            "ring": Repeated(as_block(WAITING, inputs=vector(FINITE, self.p, padded)), LAG),
        }
