"""The filters of an AdaptiveRWLS, their blends and their snapshots (kernels/drift/)."""

from dataclasses import dataclass

from online_rwls.kernels.age.lag_bands import BANDS
from online_rwls.kernels.age.snapshots import FIT_AT
from online_rwls.kernels.drift import blend, kalman
from online_rwls.kernels.drift.feature_scales import FEATURE
from online_rwls.kernels.drift.filter_bank import BANK
from online_rwls.kernels.drift.kalman import FILTERS
from online_rwls.kernels.drift.stacking import STACK
from online_rwls.kernels.runtime.records import FINITE, NON_NEGATIVE
from online_rwls.stream.blocks.age_blocks import Snapshots
from online_rwls.stream.blocks.block import (
    Block,
    Members,
    Numbers,
    View,
    require,
    scalars,
    series,
    strided,
    unsaved,
    vector,
)

_EACH_FILTER = FILTERS, 1


def _fit(features: int, at: int, *stack: tuple[int, int]) -> dict[str, Numbers]:
    first, each = at + kalman.COEFFICIENTS_AT, (features + 1, kalman.COEFFICIENT_SIZE)
    return {
        "last_errors": strided(FINITE, at + kalman.LAST_ERRORS, *stack, _EACH_FILTER),
        "recent_errors": strided(FINITE, at + kalman.RECENT_ERRORS, *stack, _EACH_FILTER),
        "coefficients": strided(FINITE, first, *stack, each, _EACH_FILTER),
        "origin": strided(FINITE, first + kalman.ORIGIN, *stack, each),
    }


@dataclass(frozen=True)
class Stack(Block):
    def declare(self) -> Members:
        return {
            **scalars(STACK),
            "weights": vector(NON_NEGATIVE, FILTERS),
            "products": strided(FINITE, 0, (FILTERS, FILTERS), _EACH_FILTER),
            "room": unsaved(FILTERS * FILTERS),
        }


@dataclass(frozen=True)
class Filters(Block):
    features: int

    def declare(self) -> Members:
        room = unsaved(kalman.fit_size(self.features))
        each = vector(NON_NEGATIVE, FILTERS)
        return {
            **scalars(BANK),
            "error_sizes": each,
            "stack": Stack(),
            **_fit(self.features, 0),
            "room": room,
        }

    def validate(self, view: View) -> None:
        weighed = (view["weight"] > 0) & (view["precision"] > 0)
        require(weighed | (view["count"] == 0), "its filters have rows of no weight")


@dataclass(frozen=True)
class Covariances(Block):
    """Each filter's U and D, packed column by column: a new feature's comes last.

    The room has a column more, in which the kernels work.
    """

    features: int
    busy = True

    def declare(self) -> Members:
        cells = (self.features + 1) * (self.features + 2) // 2
        return {
            "factors": strided(FINITE, 0, (cells, FILTERS), _EACH_FILTER),
            "room": unsaved((cells + self.features + 1) * FILTERS),
        }

    def validate(self, view: View) -> None:
        diagonal = [j * (j + 3) // 2 for j in range(self.features + 1)]
        require(view["factors"][..., diagonal, :] >= 0, "a filter has a negative variance")


@dataclass(frozen=True)
class FeatureScales(Block):
    features: int

    def declare(self) -> Members:
        room = unsaved(self.features * len(FEATURE))
        return {**series(FEATURE, self.features, len(FEATURE)), "room": room}


@dataclass(frozen=True)
class Blends(Block):
    def declare(self) -> Members:
        each = BANDS, blend.BLEND_SIZE
        vectors = {
            name: strided(
                NON_NEGATIVE if name.endswith(("weights", "losses", "squares")) else FINITE,
                blend.WEIGHTS + index * FILTERS,
                each,
                _EACH_FILTER,
            )
            for index, name in enumerate(blend.VECTORS)
        }
        room = unsaved(BANDS * blend.BLEND_SIZE)
        return {**series(blend.BLEND, *each), **vectors, "room": room}


@dataclass(frozen=True)
class FilterSnapshots(Snapshots):
    """Here `p` counts the features alone."""

    @property
    def fit_size(self) -> int:
        return kalman.fit_size(self.p)

    def fit(self, stride: int) -> Members:
        return _fit(self.p, FIT_AT, (self.count, stride))
