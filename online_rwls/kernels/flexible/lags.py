"""The recent past of each input: its running means, with half-lives of 1, 4, 16 and 64 rows.

A *lag* here is a running mean less the input itself, so it is 0 in a steady state. For a row that
comes Δ rows after the last, with k = 2^(−1/half-life):

    lag = k^Δ·(mean − x),    and once the row has passed,    mean = x + lag

If both rows have times, Δ is the time between them over the spacing of the stream's first rows.
That unit then stays, so that a change in the rate of logging leaves the lags their meaning.
A late row, from before the last, has no known past: its lags are 0, and it leaves the means alone.

Memory: the record, then a vector of four means for each input.
"""

import math

import numpy as np

from online_rwls.kernels.policies.extremes import LEAST_VALUE
from online_rwls.kernels.runtime.jit import inlined
from online_rwls.kernels.runtime.lanes import (
    LANES,
    gather,
    if_greater,
    load,
    magnitude,
    spread,
    store,
)
from online_rwls.kernels.runtime.memory import Pointer
from online_rwls.kernels.runtime.records import COUNT, FINITE, FLAG, Range, fields, record_view

HALF_LIVES = 4.0 ** np.arange(LANES)
_LOGARITHM = Range("the logarithm of a time", math.log(math.ulp(0.0)), math.log(FINITE.most))
PAST = fields(
    started=FLAG,
    unseen=COUNT,  # rows with a missing or wild input since the last that was whole
    dated=FLAG,  # whether that one had a time
    time=FINITE,
    late=COUNT,  # rows in succession from before that time
    spacings=COUNT,
    log_spacing=_LOGARITHM,  # the mean over those, in seconds
)
MEANS_AT = len(PAST)
as_past = record_view(PAST)

_FIRST_SPACINGS = 32.0
_LONGEST_BACKLOG = 8.0  # late rows; more show that the clock has gone back, and the lags start anew
_SLOWEST_RATE = math.log(2.0) / float(HALF_LIVES[-1])


@inlined
def rows_since(past: Pointer, time: float, unseen: float) -> float:
    """Δ for a row. Without a time, at least `unseen` rows are taken to have gone by before it."""
    record = as_past(past)
    if not record.started or (record.dated and time < record.time):
        return np.inf
    if record.dated and record.spacings and time - record.time < np.inf:
        return (time - record.time) / math.exp(record.log_spacing)
    return 1.0 + max(record.unseen, unseen)


@inlined
def lags_at(past: Pointer, features: int, x: Pointer, rows: float, lags: Pointer) -> None:
    slowest = math.exp(-_SLOWEST_RATE * rows)
    slow = slowest**4
    quick = slow**4
    kept = gather(quick**4, quick, slow, slowest)
    for j in range(features):
        lag = (load(past, MEANS_AT + j * LANES) - x[j]) * kept
        store(lags, j * LANES, if_greater(magnitude(lag), LEAST_VALUE, lag, spread(0.0)))


@inlined
def pass_inputs(past: Pointer, features: int, x: Pointer, lags: Pointer, time: float) -> None:
    """Move on to a row whose inputs are whole."""
    record, dated = as_past(past), abs(time) < np.inf
    if record.dated and time < record.time and record.late < _LONGEST_BACKLOG:
        record.late += 1.0
        return
    for j in range(features):
        store(past, MEANS_AT + j * LANES, load(lags, j * LANES) + x[j])
    spacing = abs(time - record.time)
    if record.dated and record.spacings < _FIRST_SPACINGS and 0.0 < spacing < np.inf:
        record.spacings += 1.0
        record.log_spacing += (math.log(spacing) - record.log_spacing) / record.spacings
    record.started, record.unseen, record.late = 1.0, 0.0, 0.0
    record.dated, record.time = 1.0 * dated, time if dated else 0.0
