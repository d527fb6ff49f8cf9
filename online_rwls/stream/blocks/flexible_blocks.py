"""The lags, the sample and the bends of a FlexibleRWLS (kernels/flexible/)."""

from dataclasses import dataclass

import numpy as np

from online_rwls.kernels.age.snapshots import FIT_AT, SNAPSHOTS
from online_rwls.kernels.drift import kalman
from online_rwls.kernels.flexible import bends, lags, thinning
from online_rwls.kernels.flexible.thinning import COLUMN_SIZE, ROOM
from online_rwls.kernels.runtime.lanes import LANES, padded
from online_rwls.kernels.runtime.records import FINITE, NON_NEGATIVE, SHARE
from online_rwls.stream.blocks.block import (
    Block,
    Members,
    Numbers,
    View,
    require,
    scalars,
    strided,
    unsaved,
    vector,
)
from online_rwls.stream.blocks.drift_blocks import Filters, FilterSnapshots


@dataclass(frozen=True)
class Past(Block):
    inputs: int

    def declare(self) -> Members:
        return {
            **scalars(lags.PAST),
            "means": strided(FINITE, 0, (self.inputs, LANES), (LANES, 1)),
            "room": unsaved(self.inputs * LANES),
        }


@dataclass(frozen=True)
class Sample(Block):
    inputs: int

    def declare(self) -> Members:
        each = self.inputs, COLUMN_SIZE
        return {
            **scalars(thinning.SAMPLE),
            "readings": vector(FINITE, ROOM),
            "weights": vector(NON_NEGATIVE, ROOM),
            "keys": vector(SHARE, ROOM),
            "inputs": strided(FINITE, 0, (ROOM, 1), each),
            "lags": strided(FINITE, ROOM, (ROOM, LANES), each, (LANES, 1)),
            "room": unsaved(self.inputs * COLUMN_SIZE),
        }

    def validate(self, view: View) -> None:
        in_use = np.arange(ROOM) < view["count"][..., None]
        require((view["weights"] > 0) == in_use, "its sample has rows of no weight")
        require(view["refitted"] <= view["count"], "its last refit is yet to come")


def _bends(inputs: int, at: int, *stack: tuple[int, int]) -> dict[str, Numbers]:
    first, each = at + bends.INPUTS_AT, (inputs, bends.INPUT_SIZE)
    terms, found = bends.terms_before(inputs), {}
    for record, start, axes in ((bends.BENDS, at, stack), (bends.INPUT, first, (*stack, each))):
        for offset, (name, range_) in enumerate(record.metadata.items()):
            found[name] = strided(range_, start + offset, *axes)
    rows = (bends.WITHOUT_LAGS + 1, padded(terms)), (terms, 1)
    return found | {
        "per_lag": strided(NON_NEGATIVE, first + bends.SCALES_AT, *stack, each, (LANES, 1)),
        "term_weights": strided(FINITE, at + bends.weights_at(inputs, 0), *stack, *rows),
    }


@dataclass(frozen=True)
class Bends(Block):
    inputs: int

    def declare(self) -> Members:
        return {**_bends(self.inputs, 0), "room": unsaved(bends.bends_size(self.inputs))}


@dataclass(frozen=True)
class BentFilters(Filters):
    """Their first feature is the value of the bends."""

    def declare(self) -> Members:
        return {**super().declare(), "bends": Bends(self.features - 1)}


@dataclass(frozen=True)
class BentSnapshots(FilterSnapshots):
    @property
    def fit_size(self) -> int:
        return kalman.fit_size(self.p) + bends.bends_size(self.p - 1)

    def fit(self, stride: int) -> Members:
        own = _bends(self.p - 1, FIT_AT + kalman.fit_size(self.p), (SNAPSHOTS, stride))
        return {**super().fit(stride), **own}
