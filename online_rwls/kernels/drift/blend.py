"""How to combine the filters' forecasts in each band of lags. docs/drift.md has the equations.

Each filter's forecast first gains a share of its last and recent errors, found by a running
regression on absolute error: real errors persist. The filters are then weighted by
exp(−sharpness·(loss / least loss − 1)), where the loss is a fading mean of absolute errors.

After a step, the losses of the past would mislead for long. So the evidence against a filter is
capped, which lets it return soon, and a filter that is far worse of late is dropped at once.
"""

import math

import numpy as np

from online_rwls.kernels.age.lag_bands import HEAD
from online_rwls.kernels.drift.kalman import FILTERS, LAST_ERRORS, RATES, RECENT_ERRORS
from online_rwls.kernels.policies.extremes import LARGEST_VALUE, LEAST_VALUE
from online_rwls.kernels.runtime import lanes
from online_rwls.kernels.runtime.jit import helper, inlined
from online_rwls.kernels.runtime.lanes import LANES, Lanes, load, multiply_add, spread, store
from online_rwls.kernels.runtime.memory import Pointer, at, start_of
from online_rwls.kernels.runtime.records import NON_NEGATIVE, fields, record_view

BLEND = fields(
    **HEAD,
    taught_at=NON_NEGATIVE,  # the clock's position at its last backtest
    late_loss=NON_NEGATIVE,  # the least of them
    # Mean squared errors without the trend, and with it: see trend.py.
    held_square=NON_NEGATIVE,
    carried_square=NON_NEGATIVE,
)
# After the record, these, each with a number for every filter.
VECTORS = (
    "weights",
    "last_shares",
    "recent_shares",
    "losses",
    "late_losses",
    # Sums for the regression that sets the shares.
    "last_squares",
    "recent_squares",
    "cross",
    "last_products",
    "recent_products",
)
(WEIGHTS, LAST_SHARES, RECENT_SHARES, LOSSES, _LATE_LOSSES, _AA, _BB, _AB, _AY, _BY) = range(
    len(BLEND), len(BLEND) + len(VECTORS) * FILTERS, FILTERS
)
BLEND_SIZE = len(BLEND) + len(VECTORS) * FILTERS
as_blend = record_view(BLEND)

# These were chosen on the benchmarks' streams and on simulations, and follow from no theory.
_LATE_MEMORY = 16.0  # spans
_SHARPNESS = 3.0  # times the root of the spans, by which the noise in a loss falls
_MOST_EVIDENCE = 16.0  # against a filter, in logarithms of its weight
_FAR_WORSE = 1.5  # a ratio of late losses that chance seldom reaches
_MOST_ABOVE_LATE = 8.0  # when errors shrink for good, as with new units, the old losses must too
_MOST_OF_ONE_ERROR = 30.0  # times the least late loss, so that a spike does not drown what follows
_DOUBT = 5.0  # spans that speak for shares of 0
_SOFTENING = 0.3  # of a usual error; smaller ones count by their square, or their weight would soar
# To save time, weights and shares are set only now and then, and later from a sample of the errors.
_SETTLE_EVERY, _PLENTY, _SAMPLE, _SAMPLE_OF = 4, 4096.0, 2, 7
_FORGETTING = np.minimum(np.sqrt(RATES), 1.0)  # the part of its past that a filter loses in a lag


@inlined
def blend_at(blends: Pointer, index: int) -> Pointer:
    return at(blends, index * BLEND_SIZE)


@inlined
def corrected(blend: Pointer, fit: Pointer, means: Pointer, k: int) -> Lanes:
    """Four filters' forecasts: their means, plus their shares of the fit's errors."""
    last = multiply_add(load(blend, LAST_SHARES + k), load(fit, LAST_ERRORS + k), load(means, k))
    return multiply_add(load(blend, RECENT_SHARES + k), load(fit, RECENT_ERRORS + k), last)


@inlined
def still_loss_ratio(blend: Pointer) -> float:
    """The late loss of the better filter that holds still, over the best filter's."""
    still = min(blend[_LATE_LOSSES], blend[_LATE_LOSSES + 1])
    return min(max(still / as_blend(blend).late_loss, 1.0), LARGEST_VALUE) if still else 1.0


@inlined
def _weight_for(evidence: Lanes) -> Lanes:
    """(1 + evidence / 16)⁻¹⁶, which is nearly exp(−evidence), and much cheaper."""
    weight = 1.0 / multiply_add(lanes.lesser(evidence, 1e9), 1.0 / 16.0, 1.0)
    for _ in range(4):
        weight = weight * weight
    return weight


@inlined
def bounded(error: Lanes) -> Lanes:
    """A wild filter's error may overflow."""
    return lanes.lesser(lanes.greater(error, -LARGEST_VALUE), LARGEST_VALUE)


@inlined
def _average(blend: Pointer, offset: int, value: Lanes, weight: float) -> Lanes:
    old = load(blend, offset)
    new = multiply_add(weight, value - old, old)
    store(blend, offset, new)
    return new


@helper
def score(
    blend: Pointer,
    fit: Pointer,
    means: Pointer,
    y: float,
    emphasis: float,
    depth: float,
    worth: tuple[float, float],
) -> float:
    """Learn from the means that a fit gave for a reading. Return the blend's error beforehand.

    `emphasis` is the root of the reading's precision, over that of a usual one. `worth` is what
    `count_backtest` has just said of it.
    """
    head, (span, weight) = as_blend(blend), worth
    late_weight, count = max(span / _LATE_MEMORY, weight), int(head.count)
    regresses = head.count < _PLENTY or count % _SAMPLE_OF < _SAMPLE
    most = _MOST_OF_ONE_ERROR * head.late_loss if head.count > _LATE_MEMORY else LARGEST_VALUE
    blended, least, least_late = spread(0.0), spread(np.inf), spread(np.inf)
    for k in range(0, FILTERS, LANES):
        error = bounded(y - corrected(blend, fit, means, k))
        blended = multiply_add(load(blend, WEIGHTS + k), error, blended)
        size = lanes.magnitude(error) + LEAST_VALUE
        if regresses:
            _regress(blend, fit, k, bounded(y - load(means, k)), size, weight * min(emphasis, 1.0))
        size = lanes.lesser(size * emphasis, most) + LEAST_VALUE
        least = lanes.lesser(least, _average(blend, LOSSES + k, size, weight))
        least_late = lanes.lesser(least_late, _average(blend, _LATE_LOSSES + k, size, late_weight))
    head.late_loss = lanes.least_of(least_late)
    is_due = count % _SETTLE_EVERY == 0
    if is_due or head.count < (_PLENTY if depth == 1.0 else _LATE_MEMORY):
        _set_weights(blend, lanes.least_of(least), depth)
    if is_due:
        _set_shares(blend, depth)
    return lanes.sum_of(blended) if count > 1 else math.nan


@inlined
def _regress(
    blend: Pointer, fit: Pointer, k: int, outcome: Lanes, size: Lanes, weight: float
) -> None:
    """Add to the sums of a re-weighted least squares, whose weights make it free of any scale."""
    a, b = load(fit, LAST_ERRORS + k), load(fit, RECENT_ERRORS + k)
    usual = load(blend, _LATE_LOSSES + k)
    reach = multiply_add(_SOFTENING, lanes.magnitude(a) + lanes.magnitude(b) + size, usual)
    unit = 1.0 / (multiply_add(_SOFTENING, reach, size) * reach)
    _average(blend, _AA + k, unit * a * a + LEAST_VALUE, weight)
    _average(blend, _BB + k, unit * b * b + LEAST_VALUE, weight)
    _average(blend, _AB + k, unit * a * b + LEAST_VALUE, weight)
    _average(blend, _AY + k, unit * a * outcome + LEAST_VALUE, weight)
    _average(blend, _BY + k, unit * b * outcome + LEAST_VALUE, weight)


@inlined
def _set_weights(blend: Pointer, least: float, depth: float) -> None:
    """While a band has few spans, a filter that forgets within one may just have been lucky."""
    head = as_blend(blend)
    sharpness, caution = _SHARPNESS * math.sqrt(head.spans), (depth - 1.0) / head.spans**2
    unit = min(least, _MOST_ABOVE_LATE * head.late_loss)
    most, total = 1.0 + _MOST_EVIDENCE / sharpness, spread(0.0)
    for k in range(0, FILTERS, LANES):
        ratio = lanes.lesser(load(blend, LOSSES + k) * (1.0 / least), most)
        store(blend, LOSSES + k, ratio * unit)
        late = load(blend, _LATE_LOSSES + k) * (1.0 / (_FAR_WORSE * head.late_loss))
        weight = _weight_for((lanes.greater(ratio, late) - 1.0) * sharpness)
        weight = weight / multiply_add(load(start_of(_FORGETTING), k), caution, 1.0)
        store(blend, WEIGHTS + k, weight)
        total = total + weight
    for k in range(0, FILTERS, LANES):
        store(blend, WEIGHTS + k, load(blend, WEIGHTS + k) * (1.0 / lanes.sum_of(total)))


@inlined
def _set_shares(blend: Pointer, depth: float) -> None:
    """The ridge has a floor, or errors that were tiny in the backtests would get huge shares."""
    doubt = _DOUBT / as_blend(blend).spans
    for k in range(0, FILTERS, LANES):
        aa = multiply_add(load(blend, _AA + k), 1.0 + doubt, doubt / depth)
        bb = multiply_add(load(blend, _BB + k), 1.0 + doubt, doubt / depth)
        ab, ay, by = load(blend, _AB + k), load(blend, _AY + k), load(blend, _BY + k)
        inverse = 1.0 / (aa * bb - ab * ab)
        store(blend, LAST_SHARES + k, (bb * ay - ab * by) * inverse)
        store(blend, RECENT_SHARES + k, (aa * by - ab * ay) * inverse)
