"""Half-lives, and the times that readings carry."""

import math
from datetime import UTC, date, datetime, timedelta
from typing import Any

import numpy as np

from online_rwls.kernels.policies.extremes import HUGE
from online_rwls.kernels.runtime.jit import Floats
from online_rwls.kernels.tracking.ageing import LEAST_KEPT
from online_rwls.model.arguments import is_number
from online_rwls.model.columns import as_array, is_absent, is_zoned, warn
from online_rwls.model.time_units import TICKS_PER_SECOND, unix_unit

Duration = timedelta | np.timedelta64
HalfLife = float | Duration | None
Zone = str | None  # "naive" or "aware"; None for plain seconds, which go with either

_EPOCH, _AWARE_EPOCH = datetime(1970, 1, 1), datetime(1970, 1, 1, tzinfo=UTC)
_SECOND = np.timedelta64(1, "s")
_NEEDED = "a half-life or a window in clock time needs the time of every row"
_ROUNDING = 5e-7  # of a difference of Unix times, in seconds


def in_seconds(length: Duration) -> float:
    return length.total_seconds() if isinstance(length, timedelta) else float(length / _SECOND)


def less_rounding(seconds: float) -> float:
    """The least that the difference of two times can be, if they are so many seconds apart."""
    return seconds - min(_ROUNDING, seconds / 2)


def warn_of_unit(seconds: float) -> None:
    """A number stays seconds: a saved model, or a half-life scaled to suit, may rely on that."""
    if (unit := unix_unit(seconds)) != "s":
        warn(
            f"t looks like Unix time in {unit}, but a number is read as seconds; divide it by "
            f"{TICKS_PER_SECOND[unit]:,.0f}, or pass it as datetime64[{unit}]"
        )


def forgetting_rates(half_life: HalfLife, forgetting: float | None) -> tuple[float, float]:
    """What each row leaves of the past, and the half-life in seconds (0 if it goes by rows)."""
    if half_life is not None and forgetting is not None:
        raise ValueError(
            f"give half_life ({half_life!r}) or forgetting ({forgetting!r}), not both: "
            "they are two spellings of one thing"
        )
    if forgetting is not None:
        if not is_number(forgetting):
            raise TypeError(f"forgetting must be a number such as 0.99, not {forgetting!r}")
        if not 0.0 < float(forgetting) <= 1.0:
            raise ValueError(f"forgetting must be above 0 and at most 1, not {forgetting!r}")
        return max(float(forgetting), LEAST_KEPT), 0.0
    if half_life is None:
        return 1.0, 0.0
    if isinstance(half_life, Duration):
        length = in_seconds(half_life)
    elif is_number(half_life):
        length = float(half_life)
    else:
        raise TypeError(f"half_life must be a number of rows or a timedelta, not {half_life!r}")
    if not length > 0.0:
        raise ValueError(f"half_life must be positive, not {half_life!r}")
    if isinstance(half_life, Duration):
        return 1.0, length
    return max(0.5 ** (1.0 / length), LEAST_KEPT), 0.0


def agree(known: Zone, new: Zone) -> Zone:
    if known and new and known != new:
        raise ValueError(
            f"t is timezone-{new} but earlier times were timezone-{known}; "
            "naive and aware times cannot be compared, so use one kind throughout"
        )
    return known or new


def _seconds(nanoseconds: Any) -> Any:
    """One rounding for every way of spelling a time, so that all of them give the same state."""
    whole, part = divmod(nanoseconds, 10**9)
    return whole + part / 1e9


def read_time(t: Any, needed: bool = True) -> tuple[float, Zone]:
    """One time as Unix seconds. A naive time is read as UTC, so daylight saving cannot move it.

    A missing time is NaN, unless it is `needed`.
    """
    if type(t) in (float, int) and abs(t) < HUGE:  # the usual case, without the slow checks
        return float(t), None
    if is_absent(t) or (isinstance(t, float | np.floating | np.datetime64) and t != t):
        if not needed:
            return math.nan, None
        raise ValueError(f"t is missing ({t!r}): {_NEEDED}")
    if isinstance(t, np.datetime64):
        return float(_numpy_seconds(np.array([t]))[0]), "naive"
    if isinstance(t, datetime):
        aware = t.utcoffset() is not None
        elapsed = t - (_AWARE_EPOCH if aware else _EPOCH)
        micro = (elapsed.days * 86400 + elapsed.seconds) * 10**6 + elapsed.microseconds
        return _seconds(1000 * micro + getattr(t, "nanosecond", 0)), "aware" if aware else "naive"
    if isinstance(t, date):
        return read_time(datetime(t.year, t.month, t.day))
    if isinstance(t, np.timedelta64) or not is_number(t):
        raise TypeError(f"t must be a datetime, a numpy or pandas time, or seconds, not {t!r:.80}")
    if not math.isfinite(t):
        raise ValueError(f"t must be finite, not {t!r}")
    return float(t), None


def _numpy_seconds(times: np.ndarray) -> Floats:
    whole = times.astype("datetime64[s]")
    return whole.astype(np.int64) + (times - whole).astype("timedelta64[ns]").astype(np.int64) / 1e9


def read_times(t: Any, needed: bool = True) -> tuple[Floats, Zone]:
    """A column of times as Unix seconds."""
    if t is None:
        raise ValueError(f"t is missing: {_NEEDED}")
    # pandas, polars and Arrow all hand numpy the UTC instants of a zoned column.
    aware = is_zoned(t)
    times = np.asarray(t, dtype="datetime64[ns]") if aware else as_array(t)
    if times.ndim != 1:
        raise ValueError(f"t must be a 1-D sequence with one time for each row, not {t!r:.80}")
    zone: Zone = None
    if times.dtype.kind == "M":
        seconds = np.where(np.isnat(times), np.nan, _numpy_seconds(times))
        zone = "aware" if aware else "naive"
    elif times.dtype.kind in "fiu":
        seconds = times.astype(np.float64, copy=False)
    else:
        seconds = np.empty(len(times))
        for row, value in enumerate(times):
            seconds[row], found = read_time(value, needed)
            zone = agree(zone, found)
    for row in np.flatnonzero(~np.isfinite(seconds) if needed else np.isinf(seconds))[:1]:
        raise ValueError(f"t is missing in row {row} ({times[row]}): {_NEEDED}")
    if zone is None and len(seconds):
        warn_of_unit(seconds[np.isfinite(seconds).argmax()])
    return seconds, zone
