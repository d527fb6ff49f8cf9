"""What a reading should be: a slow regression that learns each row late, and its recent level.

A model absorbs a fault within a few rows. The baseline has not yet seen them.

Memory: the record, the coefficients at which drift was last measured, and a triangular factor.
"""

import math

from online_rwls.kernels.linalg.factor import PROJECTION, absorb, project
from online_rwls.kernels.linalg.triangle import as_factor, regress, rescale, rss_at, width
from online_rwls.kernels.policies.extremes import LARGEST_VALUE
from online_rwls.kernels.runtime.jit import compact, inlined
from online_rwls.kernels.runtime.memory import Pointer, at, scratch
from online_rwls.kernels.runtime.records import (
    COUNT,
    FINITE,
    NON_NEGATIVE,
    SHARE,
    UNBOUNDED,
    fields,
    record_view,
)

# These lengths are in readings. Theory fixes none of them: benchmarks/alarms.py judges a change.
LAG = 50  # most faults are found before the baseline learns their first reading
_KEPT = 0.5 ** (1 / 400)  # a half-life of many LAGs, so that the fit takes up a fault slowly
_LEVEL_ROWS = 35.0  # far shorter, so that the level follows the wander which the fit leaves
_SPARE_ROWS = 20  # beyond two for each coefficient: wilder first errors would set the usual sizes
DRIFT_ROWS = 200.0  # between measurements of drift: in half a half-life the fit has time to move
_DRIFT_MEMORY = 10.0  # such measurements are averaged, since one alone is noisy

BASELINE = fields(
    learned=COUNT,
    level=FINITE,  # the fading mean of the regression's errors
    products=UNBOUNDED,  # of an error and the level LAG readings before it
    squares=UNBOUNDED,  # of that level
    drift=NON_NEGATIVE,  # the root mean square by which forecasts move in DRIFT_ROWS readings
)
# A row that waits to be learned. Its inputs follow.
WAITING = fields(
    target=FINITE,
    precision=NON_NEGATIVE,
    trust=SHARE,
    level=FINITE,
    error=FINITE,
    roughness=NON_NEGATIVE,
)
_MEASURED_AT, INPUTS_AT = len(BASELINE), len(WAITING)
as_baseline, as_waiting = record_view(BASELINE), record_view(WAITING)


@inlined
def _factor_of(memory: Pointer, p: int) -> Pointer:
    return at(memory, _MEASURED_AT + width(p))


@inlined
def waiting_size(p: int) -> int:
    return INPUTS_AT + width(p)


@inlined
def waiting_row(ring: Pointer, p: int, number: float) -> Pointer:
    return at(ring, int(number) % LAG * waiting_size(p))


@compact
def expected(memory: Pointer, p: int, x: Pointer, w: float) -> tuple[float, float]:
    """The forecast, and the root of its error's precision, which is 0 until it can tell."""
    baseline = as_baseline(memory)
    mean, leverage = project(_factor_of(memory, p), p, x, scratch(PROJECTION))
    if 0.0 < baseline.products < math.inf:  # as much of the level counts as has tended to last
        mean += baseline.level * baseline.products / max(baseline.squares, baseline.products)
    if baseline.learned >= 2 * p + _SPARE_ROWS and abs(mean) + leverage < LARGEST_VALUE:
        return mean, math.sqrt(w / (1.0 + w * leverage))
    return 0.0, 0.0


@compact
def learn_late(memory: Pointer, p: int, waiting: Pointer) -> None:
    baseline, row, factor = as_baseline(memory), as_waiting(waiting), _factor_of(memory, p)
    x, z = at(waiting, INPUTS_AT), scratch(PROJECTION)
    weight = row.precision * row.trust
    rescale(factor, p, _KEPT)
    mean, leverage = project(factor, p, x, z)
    absorb(factor, p, x, z, row.target, weight)
    head, error = as_factor(factor), row.target - mean
    head.count = _KEPT * head.count + 1.0
    baseline.learned += 1.0
    if baseline.learned > 2 * p + _SPARE_ROWS and weight * leverage < 1.0:
        baseline.products = _KEPT * baseline.products + weight * row.level * error
        baseline.squares = _KEPT * baseline.squares + weight * row.level * row.level
        baseline.level += row.trust * (error - baseline.level) / _LEVEL_ROWS
    if baseline.learned % DRIFT_ROWS == 0.0:
        coefficients = at(memory, _MEASURED_AT)
        if baseline.learned > DRIFT_ROWS:
            moved = math.sqrt(max(rss_at(factor, p, coefficients) - head.rss, 0.0) / head.count)
            measurements = min(baseline.learned / DRIFT_ROWS - 1.0, _DRIFT_MEMORY)
            if moved < LARGEST_VALUE:
                baseline.drift += (moved - baseline.drift) / measurements
        regress(factor, p, p, coefficients)
