"""Forgetting that does not wind up.

When an input stops moving, its pivot decays with nothing to renew it, until rounding or last-digit
flicker sets its coefficient. So each pivot has a floor, a small share of the information that its
column steadily brought. Floors are reviewed about once a half-life, under two rules:

* Only information that arrives in two windows running sets a floor. A spike does not.
* A floor is given up when the trickle of information beneath it keeps predicting the errors: the
  input is then alive on a smaller scale, as after a change of units.

Five vectors follow the factor in memory: the floors, the information of this window and of the
last, the correlation with the errors, and the evidence against the floor.
"""

from numba.extending import register_jitable

from online_rwls.kernels.linalg import triangle
from online_rwls.kernels.linalg.triangle import as_factor, pivots_of, width
from online_rwls.kernels.policies.extremes import LEAST_SQUARE
from online_rwls.kernels.runtime.jit import compact, inlined
from online_rwls.kernels.runtime.lanes import (
    LANES,
    Lanes,
    greater,
    lesser,
    load,
    multiply_add,
    store,
)
from online_rwls.kernels.runtime.memory import Pointer, at

VECTORS = ("floors", "gains", "last_gains", "pulls", "evidence")
_N_VECTORS = len(VECTORS)
_FLOOR_SHARE = 1e-8  # half of float64's digits are then left for the coefficient
_LEAST_WINDOW = 32  # rows, or a short half-life would review the floors on too little
_RENEWING = 0.1  # of a pivot: a window that brings this much shows a column in ordinary use
_NEAR_FLOOR = 10.0  # times the floor
_STALL_PER_ROW = 4e-15  # a running mean stalls this far, relatively, from a stuck input's value
# A window's score test is χ²(1) when the floor is right. It adds its excess over the allowance,
# up to the cap, so it takes three telling windows in a row to reach the verdict.
_ALLOWANCE, _CAP, _VERDICT = 3.0, 10.0, 30.0


@register_jitable(_nrt=False, forceinline=True)
def guarded_size(p: int) -> int:
    return triangle.factor_size(p) + _N_VECTORS * width(p)


@inlined
def floors_of(factor: Pointer, p: int) -> Pointer:
    return at(factor, triangle.factor_size(p))


@inlined
def faded(pivots: Lanes, floors: Lanes, kept: float) -> Lanes:
    """Fading takes no pivot below its floor, and leaves alone one that is there already."""
    return greater(pivots * kept, lesser(floors, pivots))


@inlined
def fade(factor: Pointer, p: int, kept: float) -> None:
    """Multiply the weight of past rows by `kept`, except below the floors."""
    head, pivots = as_factor(factor), pivots_of(factor)
    floors = floors_of(factor, p)
    if head.guarded_rank != head.rank:
        for i in range(p):
            if floors[i] == 0.0 or pivots[i] == 0.0:
                floors[i] = _FLOOR_SHARE * pivots[i]
        head.guarded_rank = head.rank
    for k in range(0, p, LANES):
        store(pivots, k, faded(load(pivots, k), load(floors, k), kept))
    head.rss *= kept
    head.count *= kept
    head.lost = 1.0 - (1.0 - head.lost) * kept


@inlined
def watch(factor: Pointer, p: int, z: Pointer, error: float, weight: float) -> None:
    """Note what a row brought to each pivot, and review the floors when a window ends."""
    head = as_factor(factor)
    gains = at(floors_of(factor, p), width(p))
    pulls = at(gains, 2 * width(p))
    for k in range(0, p, LANES):
        part = load(z, k)
        store(gains, k, multiply_add(part * weight, part, load(gains, k)))
        store(pulls, k, multiply_add(part, weight * error, load(pulls, k)))
    head.window_rows += 1.0
    head.window_errors += weight * error * error
    if head.lost >= 0.5 and head.window_rows >= _LEAST_WINDOW:
        _review(factor, p)


@compact
def _review(factor: Pointer, p: int) -> None:
    head, pivots = as_factor(factor), pivots_of(factor)
    floors = floors_of(factor, p)
    gains, last_gains = at(floors, width(p)), at(floors, 2 * width(p))
    pulls, evidence = at(floors, 3 * width(p)), at(floors, 4 * width(p))
    noise = head.window_errors / head.window_rows
    rounding = _STALL_PER_ROW * head.window_rows
    for i in range(p):
        gain = gains[i]
        steady = gain > 0.5 * last_gains[i] > LEAST_SQUARE
        if steady and gain > _RENEWING * pivots[i] and pivots[i] > _NEAR_FLOOR * floors[i]:
            floors[i] = _FLOOR_SHARE * min(gain, last_gains[i], pivots[i])
        starved = steady and gain < _NEAR_FLOOR * floors[i] and noise > 0.0
        explained = triangle.squared_norm(factor, p, i) - pivots[i] if starved else 0.0
        if starved and gain > rounding * rounding * explained:
            score = pulls[i] / gain * pulls[i] / noise
            evidence[i] = max(0.0, evidence[i] + min(score - _ALLOWANCE, _CAP))
            if evidence[i] >= _VERDICT:
                floors[i] = _FLOOR_SHARE * gain
        else:
            evidence[i] = 0.0
        last_gains[i] = gain
    for i in range(width(p)):
        gains[i] = pulls[i] = 0.0
    head.lost = head.window_rows = head.window_errors = 0.0
