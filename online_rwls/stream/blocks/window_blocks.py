"""The rows of a sliding window, and its lap of them (kernels/updates/window_update.py)."""

from dataclasses import dataclass

from online_rwls.kernels.linalg.triangle import width
from online_rwls.kernels.runtime.records import FINITE, NON_NEGATIVE
from online_rwls.kernels.updates.window_update import LAP, RING_ROW
from online_rwls.stream.blocks.block import (
    Block,
    Listing,
    Members,
    View,
    as_block,
    require,
    scalars,
    vector,
)
from online_rwls.stream.blocks.factor_block import Factor


@dataclass(frozen=True)
class Window(Block):
    p: int
    length: int

    def declare(self) -> Members:
        row = as_block(RING_ROW, features=vector(FINITE, self.p, width(self.p)))
        return {
            **scalars(LAP),
            "peaks": vector(NON_NEGATIVE, self.p, width(self.p)),
            "successor": Factor(self.p),
            "ring": Listing(row, self.length),
        }

    def validate(self, view: View) -> None:
        place, count = view["next"], view["ring"]["count"]
        in_step = (count == self.length) | (place == count)
        require((place < self.length) & in_step, "a window's next place is impossible")


@dataclass(frozen=True)
class ClockWindow(Window):
    """Its `length` is only the room that it has for now."""

    def validate(self, view: View) -> None:
        first, older, count = view["next"], view["older"], view["ring"]["count"]
        require((first <= older) & (older <= count), "a window's next place is impossible")
