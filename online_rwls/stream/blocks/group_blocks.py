"""The rows whose weights a refit can revise (kernels/weights/groups.py)."""

from dataclasses import dataclass

import numpy as np

from online_rwls.kernels.linalg.packed_factor import pivot_at
from online_rwls.kernels.runtime.jit import Ints
from online_rwls.kernels.runtime.records import FINITE, NON_NEGATIVE, SENSOR_NUMBER
from online_rwls.kernels.weights.groups import GROUP, MOST_GROUPS, MOST_RECENT, RECENT, REVISION
from online_rwls.stream.blocks.block import (
    Block,
    Listing,
    Members,
    Numbers,
    Repeated,
    scalars,
    vector,
)
from online_rwls.stream.blocks.factor_block import above_diagonal


@dataclass(frozen=True)
class Revision(Block):
    def declare(self) -> Members:
        return scalars(REVISION)


@dataclass(frozen=True)
class RecentRow(Block):
    n_features: int
    has_sensor: bool
    aligned = False

    def declare(self) -> Members:
        given = {name: Numbers(range_) for name, range_ in RECENT.items()}
        sensor = {"sensor": Numbers(SENSOR_NUMBER)} if self.has_sensor else {}
        return given | {"features": vector(FINITE, self.n_features), **sensor}


@dataclass(frozen=True)
class Group(Block):
    p: int
    aligned = False

    def declare(self) -> Members:
        p, index = self.p, np.arange(self.p)

        def cells(rows: Ints, columns: Ints | int) -> Ints:
            return pivot_at(p, rows) + columns - rows

        return {
            **scalars(GROUP),
            # These three share the packed triangle, whose last number follows.
            "pivots": Numbers(NON_NEGATIVE, (p,), 0, lambda: cells(index, index)),
            "upper": Numbers(FINITE, (p * (p - 1) // 2,), 0, lambda: cells(*above_diagonal(p))),
            "right": Numbers(FINITE, (p,), pivot_at(p, p), lambda: cells(index, p)),
            "residual": Numbers(FINITE),
            "carries": vector(FINITE, max(p - 1, 0)),
            "right_carry": Numbers(FINITE if p else None, size=min(p, 1)),
        }


def groups(p: int, count: int = MOST_GROUPS) -> Repeated:
    return Repeated(Group(p), count)


def recent_rows(n_features: int, has_sensors: bool = False) -> Listing:
    """With few features memory matters most. With more, grouping many rows at once saves time."""
    room = min(56 + 28 * max(n_features - 3, 0), MOST_RECENT)
    return Listing(RecentRow(n_features, has_sensors), room, spare=1)
