"""A weighted least-squares problem held as a triangular factor: its memory, and reading it.

For rows x with targets y and weights w, Σ w·[x y]ᵀ[x y] = UᵀDU, with U unit upper triangular and D
diagonal (Gentleman 1973). The last column of U is the right-hand side of U·β = θ, and the last
pivot is the residual sum of squares.

Memory: the header, the pivots, U in panels four columns wide, then the rounding carries of U's
first row. All zeros is an empty factor, and a column that no row has yet told apart from the
earlier ones keeps a zero pivot.
"""

from typing import Any

from numba.extending import register_jitable

from online_rwls.kernels.runtime import records
from online_rwls.kernels.runtime.jit import compact, inlined
from online_rwls.kernels.runtime.lanes import LANES, load, multiply_add, spread, store, sum_of
from online_rwls.kernels.runtime.memory import Pointer, at, copy, scratch
from online_rwls.kernels.runtime.records import COUNT, FINITE, FLAG, NON_NEGATIVE, SHARE

MAX_FEATURES = 1000
MAX_WIDTH = MAX_FEATURES + 8
FACTOR = records.fields(
    "rank",
    "full",  # whether every column has a pivot, and none is on trial
    trial=COUNT,  # rows left for the newest pivot to rise clear of rounding
    dissolved=FLAG,  # whether a pivot has ever failed its trial
    rss=FINITE,
    count=NON_NEGATIVE,  # rows, each at the weight of its age
    penalised=COUNT,  # leading columns that already carry the ridge penalty
    # The rest belongs to windup.py.
    lost=SHARE,
    window_rows=COUNT,
    window_errors=records.UNBOUNDED,
    guarded_rank=COUNT,
)
HEADER = len(FACTOR)
as_factor = records.record_view(FACTOR)
LEAST_PIVOT = 1e-290  # below the least square that a row brings, and with a finite inverse


@register_jitable(_nrt=False, forceinline=True)
def width(p: int) -> int:
    """The length of a row: p columns and the target, padded to whole panels."""
    return (p + LANES) & -LANES


@register_jitable(_nrt=False, forceinline=True)
def cell(i: Any, k: Any) -> Any:
    """Where U[i, k] lies among the panels. Python also passes arrays of indices."""
    panel = k >> 2
    return 8 * panel * (panel + 1) + LANES * i + (k & 3)


@register_jitable(_nrt=False, forceinline=True)
def factor_size(p: int) -> int:
    return HEADER + 2 * width(p) + cell(0, width(p))


@inlined
def pivots_of(factor: Pointer) -> Pointer:
    return at(factor, HEADER)


@inlined
def panels_of(factor: Pointer, p: int) -> Pointer:
    return at(factor, HEADER + width(p))


@inlined
def carries_of(factor: Pointer, p: int) -> Pointer:
    return at(panels_of(factor, p), cell(0, width(p)))


@inlined
def carried_sum(value: Any, change: Any) -> tuple[Any, Any]:
    """The sum, and what rounding left out of it, to be added with the next change (Kahan 1965).

    With an intercept, U's first row is the running means. Of an input such as Unix time they move
    by a few hundred roundings a row, and the same part would be lost each time.
    """
    total = value + change
    return total, change - (total - value)


@compact
def squared_norm(factor: Pointer, p: int, column: int) -> float:
    """Σ w·x² of one column; column p is the target."""
    pivots, panels = pivots_of(factor), panels_of(factor, p)
    total = pivots[column] if column < p else as_factor(factor).rss
    for i in range(column):
        total += pivots[i] * panels[cell(i, column)] * panels[cell(i, column)]
    return total


@compact
def regress(factor: Pointer, p: int, column: int, coefficients: Pointer) -> None:
    """The coefficients of one column on those before it; column p gives the parameters."""
    solved = scratch(MAX_WIDTH)
    regress_padded(factor, p, column, solved)
    copy(coefficients, solved, column)


@compact
def regress_padded(factor: Pointer, p: int, column: int, solved: Pointer) -> None:
    """`regress`, into room for `width(column)` numbers. Those after the coefficients become 0."""
    panels, top = panels_of(factor, p), column & -LANES
    for first in range(top, -1, -LANES):  # a panel at a time: its corner needs the later ones only
        last = min(first + LANES, column)
        store(solved, first, spread(0.0))
        for i in range(last - 1, first - 1, -1):
            later = spread(0.0)
            for k in range(first + LANES, column, LANES):
                later = multiply_add(load(panels, cell(i, k)), load(solved, k), later)
            value = panels[cell(i, column)] - sum_of(later)
            for k in range(last - 1, i, -1):
                value -= panels[cell(i, k)] * solved[k]
            solved[i] = value


@compact
def rss_at(factor: Pointer, p: int, coefficients: Pointer) -> float:
    """The weighted sum of squared residuals of the factor's rows at any coefficients."""
    pivots, panels = pivots_of(factor), panels_of(factor, p)
    total = as_factor(factor).rss
    for i in range(p):
        residual = panels[cell(i, p)]
        for k in range(i, p):
            residual -= panels[cell(i, k)] * coefficients[k]
        total += pivots[i] * residual * residual
    return total


@compact
def rescale(factor: Pointer, p: int, multiplier: float) -> None:
    """Multiply the weight of every past row."""
    pivots = pivots_of(factor)
    for i in range(p):
        if pivots[i] > 0.0:
            pivots[i] = max(pivots[i] * multiplier, LEAST_PIVOT)
    as_factor(factor).rss *= multiplier
