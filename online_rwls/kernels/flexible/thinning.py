"""A sample of the readings that is spread over the whole stream, and when it is due for a refit.

The nth reading's key is the fractional part of n times the golden ratio, and the sample holds those
with the least keys. They lie more evenly than chance would put them, and fall in step with no daily
or weekly cycle, as every kth reading would.

Memory: the record; the readings, their weights and their keys; then each input's values and lags.
"""

import math

from numba.extending import register_jitable

from online_rwls.kernels.runtime.jit import inlined
from online_rwls.kernels.runtime.lanes import LANES, load, store
from online_rwls.kernels.runtime.memory import Pointer, at
from online_rwls.kernels.runtime.records import (
    COUNT,
    FINITE,
    NON_NEGATIVE,
    Range,
    fields,
    record_view,
)

# Nearly two rows for each term of the widest model. A key's memory and a refit's time grow with it,
# and saved records depend on it.
ROOM = 1024
SAMPLE = fields(
    count=COUNT,  # of all the readings that it was offered
    next_place=Range("a place in the sample", 0.0, ROOM - 1, whole=True),
    refitted=COUNT,  # the count at the last refit
    # Recent mean absolute errors of the refits, each on readings that came after it.
    line_error=NON_NEGATIVE,
    bends_error=NON_NEGATIVE,  # of the line and the bends without lags
    lags_error=NON_NEGATIVE,  # and with them
    # The same for the line and the whole of the change from one error to the next, which drift
    # hardly touches; and the last errors.
    line_change=NON_NEGATIVE,
    lags_change=NON_NEGATIVE,
    line_last=FINITE,
    lags_last=FINITE,
    judged=COUNT,
)
_READINGS_AT, _WEIGHTS_AT, _KEYS_AT, _COLUMNS_AT = (len(SAMPLE) + k * ROOM for k in range(4))
COLUMN_SIZE = (1 + LANES) * ROOM
as_sample = record_view(SAMPLE)

_GOLDEN = (math.sqrt(5.0) - 1.0) / 2.0
# The first refit waits until there are rows enough for its line. Theory fixes no exact number.
_FIRST_READINGS, _READINGS_A_FEATURE = 40.0, 10.0
# A refit gains little until the readings have grown by some share. The shortest wait bounds the
# time that refits take, and the longest lets the bends of an old stream still follow its sample.
_GROWTH, _SHORTEST_WAIT, _LONGEST_WAIT = 0.125, 40.0, 400.0


@register_jitable(_nrt=False, forceinline=True)
def next_refit(refitted: float, features: int) -> float:
    """The count of readings at which a refit is due."""
    first = _FIRST_READINGS + _READINGS_A_FEATURE * features if features else math.inf
    wait = min(max(_GROWTH * refitted, _SHORTEST_WAIT), _LONGEST_WAIT)
    return refitted + wait if refitted else first


@inlined
def _place_of_greatest(keys: Pointer) -> float:
    place, greatest = 0, 0.0
    for i in range(ROOM):
        if keys[i] > greatest:
            place, greatest = i, keys[i]
    return float(place)


@inlined
def offer(sample: Pointer, features: int, x: Pointer, lags: Pointer, y: float, w: float) -> None:
    record, keys = as_sample(sample), at(sample, _KEYS_AT)
    record.count += 1.0
    place, key = int(record.next_place), record.count * _GOLDEN - math.floor(record.count * _GOLDEN)
    if record.count > ROOM and key >= keys[place]:
        return
    sample[_READINGS_AT + place], sample[_WEIGHTS_AT + place], keys[place] = y, w, key
    for j in range(features):
        column = at(sample, _COLUMNS_AT + j * COLUMN_SIZE)
        column[place] = x[j]
        store(column, ROOM + place * LANES, load(lags, j * LANES))
    record.next_place = record.count if record.count < ROOM else _place_of_greatest(keys)
