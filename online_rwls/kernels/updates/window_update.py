"""Weighted least squares on the last n rows, or on those of the last so many seconds.

The rows lie in a ring. As one enters, the oldest leaves the estimate by being added again at minus
its weight (a downdate). That is quick, but subtraction keeps the rounding of what it removes, so
the estimate is also rebuilt from additions alone:

* A second factor, the successor, learns each row too, and starts afresh with each lap of the ring.
  At the end of a lap it holds exactly the window, and replaces the estimate.
* Within a lap, once a pivot or the residual sum of squares has lost most of its peak, as when a
  spike leaves, the estimate becomes the successor plus the older rows that remain.

Each early rebuild needs a fall by a fixed factor, so their number in a lap does not grow with n,
and neither does the mean time per row.

A window in clock time holds any number of rows, so they lie in a list that can grow, in order of
time. A lap ends when the last row that the successor lacks has left; the list then closes up.
"""

from online_rwls.kernels.linalg import triangle
from online_rwls.kernels.linalg.factor import absorb, add_row, eliminate, weigh
from online_rwls.kernels.linalg.triangle import as_factor, pivots_of, width
from online_rwls.kernels.online.model_kernels import entry_points
from online_rwls.kernels.policies.stuck import is_stuck
from online_rwls.kernels.runtime import records
from online_rwls.kernels.runtime.jit import compact, inlined
from online_rwls.kernels.runtime.lanes import LANES, load, store
from online_rwls.kernels.runtime.memory import Pointer, at, clear, copy
from online_rwls.kernels.runtime.records import COUNT, FINITE, NON_NEGATIVE, SHARE
from online_rwls.kernels.tracking import layout
from online_rwls.kernels.tracking.error_scale import NOISE_SIZE, as_noise, seed
from online_rwls.kernels.tracking.estimate import penalise
from online_rwls.kernels.tracking.layout import settings_of, step_of
from online_rwls.kernels.updates.wls_update import forecast_known, learn_known
from online_rwls.kernels.updates.wls_update import predict_one as predict_one

OWN_BLOCKS = ("window",)
# After this record come each pivot's peak since the last rebuild, the successor and the ring.
LAP = records.fields(
    next=COUNT,  # the place in the ring that the next row takes; in clock time, the next to leave
    peak_rss=NON_NEGATIVE,
    older=COUNT,  # in clock time: the successor has the rows from this place on
)
# A row in the ring is this record followed by its features.
RING_ROW = records.fields(target=FINITE, weight=NON_NEGATIVE, share=SHARE, time=FINITE)
_PEAKS_AT, _FEATURES_AT = len(LAP), len(RING_ROW)
_as_lap, _as_row = records.record_view(LAP), records.record_view(RING_ROW)

MOST_ROWS = 10_000_000
_LEAST_LEFT = 1.0 / 32.0  # of a peak: downdates may cost five bits
_ROUNDING = 1e-28  # of Σ w·y²: a smaller residual sum of squares means an exact fit
# Residuals this many times smaller than the errors are no chance. With fewer degrees of freedom
# than these, the same chance takes a greater ratio.
_STALE_NOISE, _AMPLE_DOF = 8.0, 8.0


@inlined
def _lap(state: Pointer) -> records.Record:
    return _as_lap(layout.own_block(state, 0))


@inlined
def _peaks(state: Pointer) -> Pointer:
    return at(layout.own_block(state, 0), _PEAKS_AT)


@inlined
def _successor(state: Pointer) -> Pointer:
    return at(_peaks(state), width(settings_of(state).p))


@inlined
def _ring(state: Pointer) -> Pointer:
    return at(_successor(state), triangle.factor_size(settings_of(state).p))


@inlined
def _ring_row(state: Pointer, place: int) -> Pointer:
    size = _FEATURES_AT + width(settings_of(state).p)
    return at(_ring(state), layout.ITEMS_AT + place * size)


@compact
def _add(factor: Pointer, p: int, kept_row: Pointer) -> None:
    row = _as_row(kept_row)
    add_row(factor, p, at(kept_row, _FEATURES_AT), row.target, row.weight)
    as_factor(factor).count += row.share


@inlined
def _leverage_within(factor: Pointer, p: int, z: Pointer) -> float:
    """The leverage of one of a factor's own rows. What it has beyond the pivots is rounding."""
    if as_factor(factor).full:
        return weigh(factor, p, z)
    pivots, leverage = pivots_of(factor), 0.0
    for i in range(p):
        if pivots[i] > 0.0:
            leverage += z[i] * z[i] / pivots[i]
        else:
            z[i] = 0.0
    return leverage


@inlined
def _downdate(state: Pointer, kept_row: Pointer, z: Pointer) -> bool:
    """Take a row out of the estimate. Return False if it must be rebuilt instead.

    `z` is room for a projection, such as that of the row which has just been learned.
    """
    p, factor, lap = settings_of(state).p, at(state, layout.ESTIMATE_AT), _lap(state)
    head, pivots, peaks = as_factor(factor), pivots_of(factor), _peaks(state)
    row, x = _as_row(kept_row), at(kept_row, _FEATURES_AT)
    lap.peak_rss = max(lap.peak_rss, head.rss)
    for i in range(p):
        peaks[i] = max(peaks[i], pivots[i])
    eliminate(factor, p, x, z)
    if not 1.0 - row.weight * _leverage_within(factor, p, z) > _LEAST_LEFT:
        return False
    absorb(factor, p, x, z, row.target, -row.weight)
    head.count, head.rss = max(head.count - row.share, 0.0), max(head.rss, 0.0)
    for i in range(p):
        if pivots[i] < _LEAST_LEFT * peaks[i]:
            return False
    if head.rss >= _LEAST_LEFT * lap.peak_rss:
        return True
    return lap.peak_rss < _ROUNDING * triangle.squared_norm(factor, p, p)


@compact
def _rebuild(state: Pointer) -> None:
    """Make the estimate from the successor and the rows of the last lap that have yet to leave."""
    settings, lap = settings_of(state), _lap(state)
    p, factor = settings.p, at(state, layout.ESTIMATE_AT)
    head = as_factor(factor)
    copy(factor, _successor(state), triangle.factor_size(p))
    for place in range(int(lap.next), settings.window or int(lap.older)):
        _add(factor, p, _ring_row(state, place))
    penalise(settings, factor, 1.0)
    # No more rows will come to show whether a small pivot is rounding, so its trial ends here.
    if head.trial:
        head.trial = 1.0
        add_row(factor, p, at(_ring_row(state, 0), _FEATURES_AT), 0.0, 0.0)
    head.dissolved = 1.0
    if head.rss < _LEAST_LEFT * lap.peak_rss:
        _drop_stale_noise(state)
    lap.peak_rss = 0.0
    clear(_peaks(state), p)


@inlined
def _drop_stale_noise(state: Pointer) -> None:
    """The errors that a spike caused say nothing of those to come, once it has left."""
    head, noise = as_factor(at(state, layout.ESTIMATE_AT)), at(state, layout.NOISE_AT)
    dof = head.count - head.rank
    if dof < 1.0 or is_stuck(as_noise(noise).repeats):
        return
    scale, ratio = (head.rss / dof) ** 0.5, _STALE_NOISE ** max(_AMPLE_DOF / dof, 1.0)
    if 0.0 < ratio * scale < as_noise(noise).slow:
        clear(noise, NOISE_SIZE)
        seed(noise, scale)
        as_noise(noise).count = int(dof)


@inlined
def _keep(state: Pointer, row: Pointer, kept_row: Pointer) -> None:
    kept, step = _as_row(kept_row), step_of(row)
    kept.target, kept.weight, kept.share = step.target, step.weight, step.share
    for k in range(0, width(settings_of(state).p), LANES):
        store(kept_row, _FEATURES_AT + k, load(row, layout.X_AT + k))


@inlined
def _time_at(state: Pointer, place: float) -> float:
    return _as_row(_ring_row(state, int(place))).time


@compact
def _begin_lap(state: Pointer) -> None:
    p, lap, rows = settings_of(state).p, _lap(state), layout.as_listing(_ring(state))
    _rebuild(state)
    clear(_successor(state), triangle.factor_size(p))
    size, first = _FEATURES_AT + width(p), _ring_row(state, 0)
    gone, end = int(lap.next) * size, int(rows.count) * size
    for k in range(end):
        first[k] = first[k + gone] if k + gone < end else 0.0
    rows.count -= lap.next
    lap.next, lap.older = 0.0, rows.count


@compact
def _slide_in_time(state: Pointer, row: Pointer) -> None:
    settings, lap, rows = settings_of(state), _lap(state), layout.as_listing(_ring(state))
    place, time, span = int(rows.count), step_of(row).time, settings.window_seconds
    # Rows a whole span ahead had a false time (see ageing.py), and are left in front, to go first.
    while place > lap.next and 0.0 < _time_at(state, place - 1) - time < span:
        copy(_ring_row(state, place), _ring_row(state, place - 1), _FEATURES_AT + width(settings.p))
        place -= 1
    _keep(state, row, _ring_row(state, place))
    _as_row(_ring_row(state, place)).time = time
    if place < lap.older:
        lap.older += 1.0
    else:
        _add(_successor(state), settings.p, _ring_row(state, place))
    latest, is_sound, z = _time_at(state, rows.count), True, at(row, layout.Z_AT)
    rows.count += 1.0
    while abs(latest - _time_at(state, lap.next)) >= span or rows.count - lap.next > MOST_ROWS:
        if lap.next == lap.older:
            _begin_lap(state)
            is_sound = True
        is_sound = is_sound and _downdate(state, _ring_row(state, int(lap.next)), z)
        lap.next += 1.0
    if not is_sound:
        _rebuild(state)


@inlined
def _forecast(state: Pointer, row: Pointer) -> int:
    settings, outcome = settings_of(state), forecast_known(state, row)
    is_full = not settings.window and layout.as_listing(_ring(state)).count >= settings.room
    return layout.NO_ROOM if is_full else outcome


@inlined
def _learn(state: Pointer, row: Pointer) -> None:
    learn_known(state, row)
    if settings_of(state).window:
        _slide_by_a_row(state, row)
    else:
        _slide_in_time(state, row)


@inlined
def _slide_by_a_row(state: Pointer, row: Pointer) -> None:
    settings, lap = settings_of(state), _lap(state)
    ring, kept_row = layout.as_listing(_ring(state)), _ring_row(state, int(lap.next))
    is_sound = ring.count < settings.window or _downdate(state, kept_row, at(row, layout.Z_AT))
    ring.count = min(ring.count + 1.0, settings.window)
    _keep(state, row, kept_row)
    _add(_successor(state), settings.p, kept_row)
    lap.next += 1.0
    if lap.next == settings.window or not is_sound:
        _rebuild(state)
    if lap.next == settings.window:
        lap.next = 0.0
        clear(_successor(state), triangle.factor_size(settings.p))


learn_one, forecast_one, run = entry_points(_forecast, _learn)
