"""The careful way for a row into a factor: new pivots, dependent columns and great leverage."""

import math

import numpy as np

from online_rwls.kernels.linalg import triangle
from online_rwls.kernels.linalg.triangle import as_factor, cell, panels_of, pivots_of, width
from online_rwls.kernels.runtime.jit import compact
from online_rwls.kernels.runtime.lanes import LANES, load, spread, store
from online_rwls.kernels.runtime.memory import Pointer, clear, copy, scratch

# What is left of a column counts as rounding below this share of the terms that cancelled. The
# first rows of a hard problem come as close as that, and dropping their remainders costs digits, so
# a young factor uses the strict bound and keeps the new pivot on trial.
_ROUNDING, _STRICT_ROUNDING = 1e-13, 4e-16
_PLAINLY_NEW = 1e-6  # of a column's own square: no need then to work out what cancelled
_PLAINLY_CLEAR = 1e-10  # the same for a pivot on trial
# In rows, beyond so many for each column: how long a factor is young, and a pivot on trial.
_YOUTH_PER_COLUMN, _YOUTH, _TRIAL_PER_COLUMN, _TRIAL = 4, 20, 2, 10


@compact
def deficient_leverage(factor: Pointer, p: int, x: Pointer, z: Pointer) -> float:
    """The leverage where some pivots are zero. Entries of z that are mere rounding become 0."""
    head, pivots = as_factor(factor), pivots_of(factor)
    young = head.count < _YOUTH_PER_COLUMN * p + _YOUTH and not head.dissolved
    rounding = _STRICT_ROUNDING if young else _ROUNDING
    leverage = 0.0
    for i in range(p):
        if pivots[i] > 0.0:
            leverage += z[i] * z[i] / pivots[i]
            continue
        if abs(z[i]) > rounding * abs(x[i]):
            own = x[i] * x[i] + triangle.squared_norm(factor, p, i) * leverage
            if z[i] * z[i] > _PLAINLY_NEW * own:
                return np.inf
            here, past = _cancelled(factor, p, i, x, scratch(triangle.MAX_WIDTH))
            if abs(z[i]) > rounding * (here + past * math.sqrt(leverage)):
                return np.inf
        z[i] = 0.0
    return leverage


@compact
def _cancelled(
    factor: Pointer, p: int, column: int, x: Pointer, mix: Pointer
) -> tuple[float, float]:
    """The size of the terms that cancel when earlier columns explain one: in x, and in the past."""
    triangle.regress_padded(factor, p, column, mix)
    here, past = abs(x[column]), math.sqrt(triangle.squared_norm(factor, p, column))
    for j in range(column):
        if mix[j] != 0.0:
            here += abs(mix[j] * x[j])
            past += abs(mix[j]) * math.sqrt(triangle.squared_norm(factor, p, j))
    return here, past


@compact
def absorb_carefully(
    factor: Pointer, p: int, x: Pointer, z: Pointer, y: float, weight: float
) -> None:
    head, pivots = as_factor(factor), pivots_of(factor)
    rest = scratch(triangle.MAX_WIDTH)
    store(rest, width(p) - LANES, spread(0.0))
    copy(rest, x, p)
    rest[p] = y
    rank = head.rank
    rotate(factor, p, rest, z, weight)
    if head.rank > rank:
        head.trial = _TRIAL_PER_COLUMN * p + _TRIAL
    if head.trial and (head.rank == p or head.trial == 1.0):
        _try_pivots(factor, p, x, rest)
    head.trial = max(head.trial - 1.0, 0.0)
    if head.rank == p and p and not head.trial:
        head.full = panels_of(factor, p)[cell(p, p)] = 1.0
        for i in range(p, width(p)):
            pivots[i] = np.inf  # so that the target and the padding drop out of z/d


@compact
def _try_pivots(factor: Pointer, p: int, x: Pointer, rest: Pointer) -> None:
    """End the trial if every pivot is clear of rounding. When time is up, dissolve the others.

    `rest` is room for a row. This is the deepest of all calls, so it adds nothing to the stack.
    """
    head, pivots = as_factor(factor), pivots_of(factor)
    panels = panels_of(factor, p)
    for i in range(p):
        pivot = pivots[i]
        if pivot == 0.0 or pivot > _PLAINLY_CLEAR * triangle.squared_norm(factor, p, i):
            continue
        if math.sqrt(pivot) > _ROUNDING * _cancelled(factor, p, i, x, rest)[1]:
            continue
        if head.trial > 1.0:
            return
        clear(rest, width(p))
        for k in range(i + 1, p + 1):
            rest[k], panels[cell(i, k)] = panels[cell(i, k)], 0.0
        pivots[i] = panels[cell(i, i)] = 0.0
        head.rank -= 1.0
        head.dissolved = 1.0
        rotate(factor, p, rest, pivots, pivot)
    head.trial = 0.0


@compact
def rotate(factor: Pointer, p: int, rest: Pointer, active: Pointer, weight: float) -> None:
    """Gentleman's rotation of a padded row [x y] into the columns where `active` is not zero.

    It is stable for any row, and the only way a pivot comes to be.
    """
    head, pivots = as_factor(factor), pivots_of(factor)
    panels = panels_of(factor, p)
    for i in range(p):
        if weight == 0.0:
            break
        value = rest[i]
        pivot = pivots[i] + weight * value * value
        if active[i] == 0.0 or pivot < triangle.LEAST_PIVOT or value == 0.0:
            rest[i] = 0.0
            continue
        if pivots[i] == 0.0:
            head.rank += 1.0
            panels[cell(i, i)] = 1.0
        keep, gain = pivots[i] / pivot, weight * value / pivot
        weight *= keep
        pivots[i] = pivot
        for k in range(i & -LANES, p + 1, LANES):
            old, before = load(panels, cell(i, k)), load(rest, k)
            after = before - value * old
            store(rest, k, after)
            new = keep * old + gain * before
            if i == 0:
                carry = spread(0.0)
                if keep > 0.5:
                    change = gain * after + load(triangle.carries_of(factor, p), k)
                    new, carry = triangle.carried_sum(old, change)
                store(triangle.carries_of(factor, p), k, carry)
            store(panels, cell(i, k), new)
        panels[cell(i, i)] = 1.0
    head.rss += weight * rest[p] * rest[p]
