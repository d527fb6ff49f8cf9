"""The `ahead` that a caller states."""

from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np

from online_rwls.kernels.policies.extremes import HUGE
from online_rwls.kernels.runtime.jit import Floats
from online_rwls.model.arguments import is_number
from online_rwls.model.columns import as_floats
from online_rwls.model.text import counted
from online_rwls.stream.inputs.timestamps import in_seconds, read_times

_MEANING = "1 is the row after the last reading"


def check_age(ahead: Any) -> float:
    if isinstance(ahead, np.timedelta64) or not is_number(ahead):
        raise TypeError(f"ahead must be a number of rows, not {ahead!r:.80}")
    if not ahead >= 1:
        raise ValueError(f"ahead must be at least 1, not {ahead!r}: {_MEANING}")
    return float(ahead) if ahead < HUGE else np.inf


def read_least_age(ahead: Any) -> float:
    """A model's own `ahead` as the kernels' setting, which is 0 if it holds no forecast back."""
    age = check_age(ahead)
    return 0.0 if age == 1.0 else age


def read_ages(ahead: Any, n: int) -> Floats:
    """One age for all of so many rows, or one for each."""
    if not np.ndim(ahead):
        return np.broadcast_to(check_age(ahead), n)
    ages = as_floats(ahead, "ahead")
    for row in np.flatnonzero(~(ages >= 1))[:1]:
        raise ValueError(f"ahead must be at least 1, not {ages[row]} in row {row}: {_MEANING}")
    return ages


class Delay(NamedTuple):
    """A backtest's age: whole rows, or a duration together with the rows' times."""

    length: int | timedelta = 1
    seconds: Floats | None = None


def read_delay(ahead: Any, t: Any, n: int) -> Delay:
    if isinstance(ahead, np.timedelta64):
        ahead = timedelta(seconds=in_seconds(ahead))
    if isinstance(ahead, timedelta):
        if ahead <= timedelta(0):
            raise ValueError(f"ahead must be positive, not {ahead!r}")
        seconds = np.empty(0) if t is None else read_times(t, needed=False)[0]
        if len(seconds) != n or np.isnan(seconds).any():
            raise ValueError("a backtest's ahead is a duration, so t needs the time of every row")
        return Delay(ahead, seconds)
    if ahead is not None and not check_age(ahead).is_integer():
        raise ValueError(f"a backtest's ahead must be a whole number of rows, not {ahead!r}")
    return Delay(1 if ahead is None else int(ahead))


def ahead_in_words(length: int | timedelta) -> str:
    if not isinstance(length, timedelta):
        return f"{counted(length, 'row')} ahead"
    for unit in ("day", "hour", "minute"):
        if not length % (size := timedelta(**{f"{unit}s": 1})):
            return f"{counted(length // size, unit)} ahead"
    return f"{length.total_seconds():g} s ahead"
