"""Many randomly weighted least-squares problems, updated together.

`cells` is an array of shape (p, p + 1, replicates): row i holds pivot i on the diagonal, then row i
of the triangle and its right-hand side (see factor.py). Replicates are the last axis, so every
step is SIMD. A reference factor learns the same rows at weight 1. It says which columns are
dependent, where forgetting must stop, and what the replicates scatter around.

A weight is a hash of the seed, the row's number and the replicate's, so it does not depend on how
the rows arrive.
"""

import math

import numpy as np

from online_rwls.kernels.linalg.factor import add_row
from online_rwls.kernels.linalg.triangle import LEAST_PIVOT, MAX_WIDTH, as_factor, pivots_of, width
from online_rwls.kernels.linalg.windup import faded, floors_of, guarded_size
from online_rwls.kernels.online.driver import DESIGN, KEPT, TARGET, WEIGHT, unpack
from online_rwls.kernels.runtime.jit import Floats, Matrix, compact, inlined, kernel
from online_rwls.kernels.runtime.lanes import LANES, if_greater, load, multiply_add, spread, store
from online_rwls.kernels.runtime.memory import Pointer, at, clear, scratch, start_of
from online_rwls.kernels.runtime.records import COUNT, fields, record_view
from online_rwls.kernels.tracking.estimate import learn_fading
from online_rwls.kernels.tracking.layout import ROW_SIZE, X_AT, progress_of, step_of

# The replicates' memory: this record, the share of the ridge penalty that each column now carries,
# the reference factor, and the cells.
PLAN = fields(
    "p",
    "lanes",
    "replicates",
    "exponential",
    "seed",
    "l2",
    "first_penalised",
    rows=COUNT,
)
_CARRIED = len(PLAN)
_as_plan = record_view(PLAN)

# A replicate's pivot below this share of the reference's is rounding.
IDENTIFIED = 1e-10
LEAST_REPLICATES = 5
_LARGEST_DRAW = 10  # a larger Poisson count has probability 1e-8
_POISSON_CDF = np.cumsum([math.exp(-1.0) / math.factorial(k) for k in range(_LARGEST_DRAW)])
_MANTISSA_BITS = 52
_LAST_PLACE = 2.0**-_MANTISSA_BITS
_EXTRA_WORK_ROWS = 4.0  # beside one for each column: see `_rotate`
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@inlined
def _reference_of(plan: Pointer) -> Pointer:
    return at(plan, _CARRIED + width(int(_as_plan(plan).p)))


@inlined
def _cells_of(plan: Pointer) -> Pointer:
    return at(_reference_of(plan), guarded_size(int(_as_plan(plan).p)))


@inlined
def _mix(bits: np.uint64) -> np.uint64:
    """The finaliser of SplitMix64 (Steele, Lea and Flood 2014)."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@compact
def _draw(plan: Pointer, weights: Pointer, scale: float) -> None:
    """This row's random weights, of mean 1 and variance 1, times `scale`."""
    head = _as_plan(plan)
    counter = _mix(_mix(np.uint64(head.seed) + _GOLDEN) + np.uint64(head.rows) * _GOLDEN)
    for b in range(int(head.lanes)):
        counter += _GOLDEN
        weights[b] = (np.int64(_mix(counter) >> np.uint64(64 - _MANTISSA_BITS)) + 0.5) * _LAST_PLACE
    if head.exponential:
        for b in range(int(head.lanes)):
            weights[b] = -scale * math.log(weights[b])
        return
    for b in range(0, int(head.lanes), LANES):
        uniform, count = load(weights, b), spread(0.0)
        for k in range(_LARGEST_DRAW):
            count = count + if_greater(uniform, _POISSON_CDF[k], 1.0, 0.0)
        store(weights, b, count * scale)


@inlined
def _spread_row(plan: Pointer, work: Pointer, x: Pointer, y: float) -> None:
    p, lanes = int(_as_plan(plan).p), int(_as_plan(plan).lanes)
    for k in range(p + 1):
        value = spread(x[k] if k < p else y)
        for b in range(0, lanes, LANES):
            store(work, k * lanes + b, value)


@compact
def _rotate(plan: Pointer, work: Pointer, kept: float) -> None:
    """Gentleman's rotation in every replicate. The target's row of `work` ends as the errors.

    `work` has a row for each column and the target, then the weights and two rows of scratch.
    """
    p, lanes = int(_as_plan(plan).p), int(_as_plan(plan).lanes)
    reference, cells, weights = _reference_of(plan), _cells_of(plan), at(work, (p + 1) * lanes)
    keeps, gains = at(weights, lanes), at(weights, 2 * lanes)
    for i in range(p):
        if pivots_of(reference)[i] == 0.0:
            continue
        row, values = at(cells, i * (p + 1) * lanes), at(work, i * lanes)
        pivots, floor = at(row, i * lanes), floors_of(reference, p)[i]
        for b in range(0, lanes, LANES):
            old = faded(load(pivots, b), spread(floor), kept)
            value, weight = load(values, b), load(weights, b)
            pivot = multiply_add(weight * value, value, old)
            inverse = if_greater(pivot, LEAST_PIVOT, 1.0 / pivot, 0.0)
            keep = if_greater(pivot, old, if_greater(pivot, LEAST_PIVOT, old * inverse, 1.0), 1.0)
            store(pivots, b, pivot)
            store(keeps, b, keep)
            store(gains, b, weight * value * inverse)
            store(weights, b, weight * keep)
        for k in range(i + 1, p + 1):
            upper, rest = at(row, k * lanes), at(work, k * lanes)
            for b in range(0, lanes, LANES):
                old, left = load(upper, b), load(rest, b)
                store(upper, b, multiply_add(load(keeps, b), old, load(gains, b) * left))
                store(rest, b, left - load(values, b) * old)


@compact
def _learn(plan: Pointer, work: Pointer, x: Pointer, y: float, weight: float, kept: float) -> None:
    head = _as_plan(plan)
    p, lanes = int(head.p), int(head.lanes)
    reference, weights = _reference_of(plan), at(work, (p + 1) * lanes)
    learn_fading(reference, p, x, y, weight, kept)
    as_factor(reference).count += 1.0
    _spread_row(plan, work, x, y)
    _draw(plan, weights, weight)
    _rotate(plan, work, kept)
    head.rows += 1.0
    # Fading wears the penalty down; the columns take turns to have it restored.
    for column in range(int(head.first_penalised), p if head.l2 else 0):
        carried = plan[_CARRIED + column] = plan[_CARRIED + column] * kept
        if carried == 0.0 or (carried < 1.0 and int(head.rows) % p == column):
            unit = scratch(MAX_WIDTH)
            clear(unit, width(p))
            unit[column] = plan[_CARRIED + column] = 1.0
            add_row(reference, p, unit, 0.0, head.l2 * (1.0 - carried))
            _spread_row(plan, work, unit, 0.0)
            for b in range(lanes):
                weights[b] = head.l2 * (1.0 - carried)
            _rotate(plan, work, 1.0)


@compact
def _mean_variance(plan: Pointer, work: Pointer, x: Pointer) -> float:
    """The variance of the prediction among the replicates that are identified."""
    head = _as_plan(plan)
    p, lanes = int(head.p), int(head.lanes)
    reference, cells = _reference_of(plan), _cells_of(plan)
    errors, sound = at(work, p * lanes), at(work, (p + 1) * lanes)
    _spread_row(plan, work, x, 0.0)
    for b in range(0, lanes, LANES):
        store(sound, b, spread(1.0))
    for i in range(p):
        least = IDENTIFIED * pivots_of(reference)[i]
        row, values = at(cells, i * (p + 1) * lanes), at(work, i * lanes)
        for b in range(0, lanes if least else 0, LANES):
            store(sound, b, if_greater(load(row, i * lanes + b), least, load(sound, b), 0.0))
        for k in range(i + 1, p + 1):
            upper, rest = at(row, k * lanes), at(work, k * lanes)
            for b in range(0, lanes, LANES):
                store(rest, b, load(rest, b) - load(values, b) * load(upper, b))
    count = total = squares = origin = 0.0
    for b in range(int(head.replicates)):
        if sound[b]:
            origin = origin if count else errors[b]
            count += 1.0
            total += errors[b] - origin
            squares += (errors[b] - origin) ** 2
    if count < min(LEAST_REPLICATES, head.replicates):
        return np.inf
    return max(squares - total * total / count, 0.0) / (count - 1.0)


@inlined
def _work_size(plan: Pointer) -> int:
    return int((_as_plan(plan).p + _EXTRA_WORK_ROWS) * _as_plan(plan).lanes)


@kernel
def learn_last_row(state: Floats, row_bytes: bytes, memory: Floats) -> None:
    """Learn the row that a linear model has just learned, at the weight it was given."""
    row, progress = scratch(ROW_SIZE), progress_of(start_of(state))
    unpack(start_of(state), row, row_bytes)
    work, y = np.empty(_work_size(start_of(memory))), step_of(row).target
    _learn_kept_alive(memory, work, at(row, X_AT), y, progress.weight, progress.kept)


@compact
def _learn_kept_alive(
    memory: Floats, work: Floats, x: Pointer, y: float, weight: float, kept: float
) -> None:
    """`_learn` on arrays, which the caller then holds until it returns."""
    _learn(start_of(memory), start_of(work), x, y, weight, kept)


@kernel
def follow(
    trace: Matrix, start: int, stop: int, memory: Floats, variances: Floats, learning: bool
) -> None:
    """Go along a model's trace: note each prediction's variance if asked, then learn the row."""
    plan, x = start_of(memory), scratch(MAX_WIDTH)
    p, work = int(_as_plan(plan).p), np.empty(_work_size(plan))
    clear(x, width(p))
    for index in range(start, stop):
        for k in range(p):
            x[k] = trace[DESIGN + k, index]
        if len(variances):
            variances[index] = _mean_variance(plan, start_of(work), x)
        weight = trace[WEIGHT, index]
        if learning and weight >= 0.0:
            _learn_kept_alive(memory, work, x, trace[TARGET, index], weight, trace[KEPT, index])


@kernel
def add_replicate_rows(memory: Floats, work: Matrix) -> None:
    """Add one row to each replicate; `work` holds the rows and weights as `_rotate` takes them."""
    _rotate(start_of(memory), start_of(work), 1.0)
