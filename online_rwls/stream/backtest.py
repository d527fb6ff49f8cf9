"""`run(ahead=k)`: forecasting each row from the readings up to k rows, or a duration, before it.

The model itself learns the rows as ever. A copy of it learns them k rows late, and makes the
forecasts. The copy and the rows that it has yet to learn are kept from one call to the next, so a
table can come in pieces. They are not saved, and are dropped once the model learns anything else.
"""

from collections import defaultdict, deque
from collections.abc import Callable, Hashable
from dataclasses import replace
from datetime import timedelta
from typing import Any

import numpy as np

from online_rwls.kernels.online.driver import PREDICTION, STD
from online_rwls.kernels.runtime.jit import Floats, Ints
from online_rwls.model.columns import by_first_appearance
from online_rwls.stream.inputs.ages import ahead_in_words
from online_rwls.stream.inputs.rows import Rows
from online_rwls.stream.inputs.timestamps import less_rounding
from online_rwls.stream.state.specification import Specification

# Feeds a model rows that have these codes of these keys, filling in a trace.
Feed = Callable[[Any, Rows, Ints, list[Hashable], Floats], None]
_ROWS_AT_ONCE = 2**16


class Backtest:
    def __init__(self, model: Any, delay: int | timedelta, spec: Specification) -> None:
        self._late, self._delay = model.clone(), delay
        self._absent = 0.0 if spec.is_linear else np.nan  # a column, in a table that lacks it
        self._late._restore(model._export())
        self._waiting: Rows | None = None
        self._codes: Ints = np.zeros(0, np.int64)
        self._seconds: Floats = np.zeros(0)  # of those rows, if the delay is a duration
        self._keys: list[Hashable] = []
        self._counts: tuple[int, int] | None = None
        self._scored, self._errors = 0, 0.0

    def is_in_step(self, model: Any) -> bool:
        """Whether the model has had no rows since this backtest's last."""
        return self._counts == (model.n_seen, model.n_skipped)

    @classmethod
    def of(cls, model: Any, delay: int | timedelta, spec: Specification) -> "Backtest":
        """The model's backtest, if these rows go on from it, or else a new one."""
        last = getattr(model, "_backtest", None)
        if last and last._delay == delay and last.is_in_step(model):
            return last
        return cls(model, delay, spec)

    def run(
        self,
        model: Any,
        feed: Feed,
        rows: Rows,
        codes: Ints,
        keys: list[Hashable],
        trace: Floats,
        seconds: Floats | None,
    ) -> None:
        """Teach the model the rows, and fill in their trace. Each key counts its own rows."""
        feed(model, rows, codes, keys, np.empty((0, rows.n)))
        self._counts, start, rows = None, 0, replace(rows, log=None, alarms=None)
        for name in model._mutable_attributes:
            setattr(self._late, name, getattr(model, name))
        self._keys, codes = _joined_labels(self._keys, keys, codes)
        while start < rows.n:
            part = slice(start, start + max(_ROWS_AT_ONCE, len(self._codes)))
            if seconds is not None:
                self._seconds = np.concatenate([self._seconds, seconds[part]])
            trace[:, part] = self._forecast(feed, rows[part], codes[part], len(trace))
            start = part.stop
        errors = np.abs(trace[PREDICTION] - rows.y)[np.isfinite(trace[STD])]
        self._scored += int(np.isfinite(errors).sum())
        self._errors += float(errors[np.isfinite(errors)].sum())
        self._counts, model._backtest = (model.n_seen, model.n_skipped), self

    def _forecast(self, feed: Feed, new: Rows, new_codes: Ints, depth: int) -> Floats:
        rows = new if self._waiting is None else _stacked(self._waiting, new, self._absent)
        codes = np.concatenate([self._codes, new_codes])
        first = rows.n - new.n
        if isinstance(self._delay, timedelta):
            due, ages = _due_by_time(codes, self._seconds, first, self._delay.total_seconds())
        else:
            due, ages = _due_by_rows(codes, self._delay), np.full(rows.n, float(self._delay))
        learned, waiting = np.flatnonzero(due >= 0), np.flatnonzero(due < 0)
        order = np.concatenate([learned, np.arange(first, rows.n)])
        turns = np.argsort(np.concatenate([due[learned], order[len(learned) :]]), kind="stable")
        order, asked = order[turns], turns >= len(learned)

        filled = np.empty((depth, len(order)))
        steps = replace(rows[order], ahead=np.where(asked, -ages[order], 0.0))
        present, places = by_first_appearance(codes[order])
        feed(self._late, steps, places, [self._keys[code] for code in present.tolist()], filled)
        self._waiting, self._codes = rows[waiting], codes[waiting]
        self._seconds = self._seconds[waiting] if len(self._seconds) else self._seconds
        return filled[:, asked]

    def lines(self) -> list[str]:
        if not self._scored:
            return []
        error = f"mean absolute error {self._errors / self._scored:.4g}"
        return [f"Backtest, {ahead_in_words(self._delay)}: {error} in {self._scored:,} rows"]


def backtest_lines(model: Any) -> list[str]:
    """For the summary of a model whose last rows came in a backtest."""
    last = getattr(model, "_backtest", None)
    return last.lines() if last and last.is_in_step(model) else []


def _due_by_rows(codes: Ints, delay: int) -> Ints:
    """For each row, the one before whose forecast it is learned, or −1 if that has yet to come."""
    by_key, reach = np.argsort(codes, kind="stable"), min(delay, len(codes))
    later, earlier = by_key[reach:], by_key[: len(codes) - reach]
    due = np.full(len(codes), -1)
    due[earlier] = np.where(codes[later] == codes[earlier], later, -1)
    return due


def _due_by_time(codes: Ints, seconds: Floats, first: int, delay: float) -> tuple[Ints, Floats]:
    """The same for a delay in seconds, and how many rows on from the last learned each one is.

    The distance counts either way, so that a stray time in the future cannot hold up the rest.
    """
    due, ages, times = [-1] * len(codes), [], seconds.tolist()
    reach = less_rounding(delay)
    queues: defaultdict[int, deque[int]] = defaultdict(deque)
    for row, code in enumerate(codes.tolist()):
        queue = queues[code]
        while row >= first and queue and abs(times[row] - times[queue[0]]) >= reach:
            due[queue.popleft()] = row
        queue.append(row)
        ages.append(len(queue))
    return np.array(due, np.int64), np.array(ages, float)


def _joined_labels(
    known: list[Hashable], labels: list[Hashable], codes: Ints
) -> tuple[list[Hashable], Ints]:
    """The known labels followed by the new ones, and the codes among all of those."""
    numbers = {label: code for code, label in enumerate(known)}
    recoded = [numbers.setdefault(label, len(numbers)) for label in labels]
    return list(numbers), np.array(recoded, np.int64)[codes]


def _stacked(first: Rows, second: Rows, absent: float) -> Rows:
    def stack(a: Any, b: Any, default: float) -> Any:
        if a is None and b is None:
            return None
        parts = ((a, first.n), (b, second.n))
        return np.concatenate([np.full(n, default) if v is None else v for v, n in parts])

    labels: list[Hashable] = []
    codes = []
    for rows in (first, second):
        own = np.zeros(rows.n, np.int64) if rows.sensor_codes is None else rows.sensor_codes
        labels, own = _joined_labels(labels, rows.sensor_labels or [None], own)
        codes.append(own)
    names = first.features | second.features
    return replace(
        second,
        n=first.n + second.n,
        features={n: stack(first.features.get(n), second.features.get(n), absent) for n in names},
        y=stack(first.y, second.y, np.nan),
        w=stack(first.w, second.w, 1.0),
        t=stack(first.t, second.t, np.nan),
        sensor_codes=None if labels == [None] else np.concatenate(codes),
        sensor_labels=[] if labels == [None] else labels,
    )
