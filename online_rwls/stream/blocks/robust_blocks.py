"""What a robust model keeps: its first rows, its suspect regions, and the inputs' ranges."""

from dataclasses import dataclass

from online_rwls.kernels.linalg.triangle import factor_size, width
from online_rwls.kernels.runtime.records import FINITE
from online_rwls.kernels.tracking.robust_rule import SUSPECT, SUSPECTS
from online_rwls.kernels.tracking.screening import FIRST_ROW, rows_to_screen
from online_rwls.kernels.tracking.wild_inputs import RANGE
from online_rwls.stream.blocks.block import (
    Block,
    Listing,
    Members,
    Repeated,
    as_block,
    series,
    unsaved,
    vector,
)


@dataclass(frozen=True)
class Suspects(Block):
    p: int
    inputs: int

    def declare(self) -> Members:
        work = unsaved(factor_size(self.p))
        ranges = series(RANGE, self.inputs, len(RANGE))
        room = unsaved(self.inputs * len(RANGE))
        region = as_block(SUSPECT, direction=vector(FINITE, self.p, width(self.p)))
        return {"regions": Repeated(region, SUSPECTS), "work": work, **ranges, "ranges": room}


def first_rows(p: int) -> Listing:
    row = as_block(FIRST_ROW, features=vector(FINITE, p, width(p)))
    return Listing(row, rows_to_screen(p), spare=1)
