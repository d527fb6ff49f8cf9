"""What the passing of rows, or of time, leaves of each row's weight.

When the clock leaps, it cannot be told at once whether the stream had a gap or the time is wrong.
The leap is taken as true, but the state from before it is kept until a few rows have agreed. If the
next rows go on from the old time instead, that state comes back.
"""

import math

from online_rwls.kernels.policies.extremes import HUGE
from online_rwls.kernels.runtime.jit import compact, inlined
from online_rwls.kernels.runtime.memory import Pointer, at, copy
from online_rwls.kernels.tracking import layout
from online_rwls.kernels.tracking.layout import block, progress_of, settings_of, step_of

LEAST_KEPT = 1e-12  # however long a gap, the old fit stands until new rows replace it
TOO_OLD = -math.log2(LEAST_KEPT)  # half-lives; an older row can teach nothing
_LEAP = 4.0  # half-lives; after a shorter one, time soon catches up
_AGREEING_ROWS = 8.0  # after which a leap is no longer in doubt
_BURST_OF_LEAPS = 3.0  # rows; wrong times can come a few together, and the state before all is kept
_OUTVOTES = 20.0  # half-lives of lateness, summed over rows, for each row since the leap


@inlined
def half_lives_on(state: Pointer, row: Pointer) -> float:
    """From the latest time to a row's; negative for a late row."""
    elapsed = step_of(row).time - layout.clock_of(state).latest_time
    return elapsed / settings_of(state).half_life_seconds if progress_of(state).seen else 0.0


@inlined
def _before_leap(state: Pointer) -> Pointer:
    return block(state, settings_of(state).before_leap_at)


@compact
def undo_false_leap(state: Pointer, row: Pointer) -> bool:
    """Weigh a row against a leap that is in doubt. Return whether the state has gone back."""
    clock, progress, kept = layout.clock_of(state), progress_of(state), _before_leap(state)
    lateness, time, listing = -half_lives_on(state, row), step_of(row).time, layout.as_listing(kept)
    if listing.count:
        slack = _LEAP * settings_of(state).half_life_seconds
        contradicts = (
            clock.leapt_from - slack <= time < 0.5 * (clock.leapt_from + clock.latest_time)
        )
    else:  # the first time of all is in doubt too, with nothing before it
        contradicts = lateness > TOO_OLD
    clock.lateness = clock.lateness + min(lateness, _OUTVOTES) if contradicts else 0.0
    if clock.lateness < _OUTVOTES * clock.since_leap:
        return False
    if listing.count:
        seen, skipped, mistimed = progress.seen, progress.skipped, progress.mistimed
        copy(at(state, layout.PROGRESS_AT), layout.item(kept, 0), int(listing.item_size))
        lost = max(seen - progress.seen, 0.0)
        progress.skipped, progress.mistimed = skipped + lost, mistimed + lost
        layout.empty(kept)
    else:
        clock.latest_time = time
    clock.since_leap = clock.lateness = 0.0
    return True


@compact
def _watch_leap(state: Pointer, half_lives: float) -> None:
    clock, kept = layout.clock_of(state), _before_leap(state)
    listing = layout.as_listing(kept)
    if half_lives > _LEAP and not (listing.count and clock.since_leap < _BURST_OF_LEAPS):
        copy(layout.item(kept, 0), at(state, layout.PROGRESS_AT), int(listing.item_size))
        listing.count, clock.leapt_from = 1.0, clock.latest_time
        clock.since_leap = clock.lateness = 0.0
    clock.since_leap += clock.lateness == 0.0
    if clock.since_leap >= _AGREEING_ROWS:
        clock.since_leap = 0.0
        layout.empty(kept)


@compact
def is_before_window(state: Pointer, row: Pointer) -> bool:
    """Whether a row is too old for a window in clock time. If not, the clock follows it.

    A leap beyond the window's length is in doubt until a few rows have agreed. If as many in a row
    go on from the old time first, the window starts again there.
    """
    clock, time, span = layout.clock_of(state), step_of(row).time, settings_of(state).window_seconds
    if not progress_of(state).seen:
        clock.latest_time = -HUGE
    if clock.latest_time - time >= span:
        contradicts = clock.since_leap > 0.0 and time >= clock.leapt_from
        clock.lateness = clock.lateness + 1.0 if contradicts else 0.0
        clock.leapt_from = max(clock.leapt_from, time)
        if clock.lateness < _AGREEING_ROWS:
            return True
        clock.latest_time, clock.since_leap = time, 0.0
    elif clock.since_leap:
        clock.since_leap = (clock.since_leap + 1.0) * (clock.since_leap + 1.0 < _AGREEING_ROWS)
    elif time - clock.latest_time >= span:
        clock.leapt_from, clock.since_leap = clock.latest_time, 1.0
    clock.latest_time, clock.lateness = max(clock.latest_time, time), 0.0
    return False


@inlined
def advance_clock(state: Pointer, row: Pointer) -> None:
    """Set what a row leaves of the earlier ones, and what its own age leaves of it."""
    settings, clock, step = settings_of(state), layout.clock_of(state), step_of(row)
    step.kept = step.firm_kept = settings.kept_per_row
    step.share = 1.0
    if settings.half_life_seconds:
        half_lives = half_lives_on(state, row)
        if half_lives > _LEAP or clock.since_leap or not progress_of(state).seen:
            _watch_leap(state, half_lives)
        decay = math.exp2(-abs(half_lives))
        if half_lives >= 0.0:
            step.kept, clock.latest_time = max(decay, LEAST_KEPT), step.time
        else:
            step.share = decay
        # A bootstrap's replicates cannot go back, so a leap's fading reaches them one row late.
        owed, clock.owed = clock.owed or 1.0, step.kept if half_lives > _LEAP else 0.0
        step.firm_kept = owed if clock.owed else max(owed * step.kept, LEAST_KEPT)
