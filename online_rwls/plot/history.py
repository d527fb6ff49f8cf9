"""A stream's past, thinned so that it fits in a fixed amount of memory."""

from collections.abc import Hashable, Iterator
from datetime import date, timedelta
from typing import Any, NamedTuple

import numpy as np

from online_rwls.kernels.runtime.jit import Floats
from online_rwls.model.columns import as_array, as_floats, as_table, is_zoned
from online_rwls.plot.totals import KeyTotals, summands
from online_rwls.plot.track import ROW, Track
from online_rwls.stream.inputs.ages import read_delay
from online_rwls.stream.inputs.alarm_log import AlarmLog, Event
from online_rwls.stream.inputs.param_log import ParamLog
from online_rwls.stream.inputs.timestamps import read_time
from online_rwls.stream.results.trace import Trace, as_trace, blank_trace

_MOST_ESTIMATES, _MOST_ALARMS = 200, 1000
_TIMES = (date, np.datetime64)  # a datetime is a date too


class Estimate(NamedTuple):
    row: int
    time: float
    params: dict[Hashable, float]
    intervals: dict[Hashable, tuple[float, float]]


class History:
    """Runs a model and keeps enough of what happened to draw it.

    It keeps evenly spaced rows, as many of the worst outliers, the latest rows, means over
    up to 400 periods and up to 200 estimates of the parameters, however long the stream and
    however it is chunked.

    Parameters
    ----------
    model
        The estimator or `Fleet` that is to learn the rows.
    max_points
        The most evenly spaced rows to keep.
    key
        Of a `Fleet` it keeps totals for every key, and follows one: this, or else the first
        seen.
    """

    def __init__(self, model: Any, max_points: int = 2000, key: Hashable = None) -> None:
        if not isinstance(max_points, int) or max_points < 2:
            raise ValueError(f"max_points must be an integer of at least 2, not {max_points!r}")
        self.model = model
        self.max_points = max_points
        self.key = key
        self._is_fleet = type(model).__name__ == "Fleet"
        self._level = 0.9
        self._dated = False
        self._frozen = False  # whether the model only forecasts
        self._ahead: int | timedelta = 1
        self._wants_overview = self._is_fleet and key is None
        self._track = Track(max_points)  # of the key that is followed
        self._whole = Track(max_points, scattered=True) if self._is_fleet else self._track
        self._by_key = KeyTotals()
        self._alarms: dict[tuple[str, int], int | None] = {}  # last rows, by kind and first row
        self._estimate_stride = 1
        self._estimates: list[Estimate] = []

    def run(
        self,
        X: Any,
        y: Any,
        w: Any = None,
        t: Any = None,
        level: float = 0.9,
        ahead: int | timedelta | None = None,
        params: bool = False,
        raw: Any = None,
        **labels: Any,
    ) -> Trace[Floats]:
        """Call the model's `run`, and keep what the plots need.

        Parameters
        ----------
        X, y
            The table of features, and a reading for each row.
        w, t
            Each reading's precision and time. The plots go by the time, if there is one.
        level
            The probability of the band that is drawn.
        ahead
            With k, each row is predicted from the readings up to k rows, or a duration, back.
        params
            Whether the trace is to have the estimates after each row.
        raw
            The sensor's own estimate in each row, for a report of before and after.
        **labels
            `sensor=` and `key=`, where the model takes them.

        Returns
        -------
        Trace
            The model's, for these rows.
        """
        table, y = as_table(X), as_floats(y, "y")
        given = {"w": w, "t": t, **labels}
        columns = {name: _by_row(one, len(y)) for name, one in given.items() if one is not None}
        raw = np.full(len(y), np.nan) if raw is None else as_floats(raw, "raw")
        if len(raw) != len(y):
            raise ValueError(f"raw has {len(raw):,} rows, but y has {len(y):,}")
        self._ahead = read_delay(ahead, t, len(y)).length
        lengths = {len(y), *map(len, columns.values())}
        lengths |= set(map(len, table.values())) if isinstance(table, dict) else {len(table)}
        if len(lengths) > 1 or not len(y):  # the model has the message for this
            return self.model.run(X, y, level=level, ahead=ahead, params=params, **given)
        filled, log = blank_trace(len(y), level)[0], ParamLog(len(y)) if params else None
        alarms, loses_zone = None, is_zoned(t) and columns["t"].dtype.kind == "M"  # to numpy
        for rows in self._pieces(np.arange(len(y))):
            part = slice(int(rows[0]), int(rows[-1]) + 1)
            inputs, rest = _cut(table, part), _cut(columns, part)
            options = rest | {"t": t[part]} if loses_zone else rest
            trace = self.model.run(
                inputs, y[part], level=level, ahead=ahead, params=params, **options
            )
            filled[:, part] = trace.prediction, trace.std, trace.z, trace.lower, trace.upper
            if log:
                log[part].record(list(trace.params), np.transpose(list(trace.params.values())))
            results = trace.prediction, trace.lower, trace.upper, trace.z
            self._record(results, level, y[part], raw=raw[part], events=trace._events, **rest)
            if trace._events is not None:
                alarms = alarms or AlarmLog(len(y))
                alarms.events += [event.among(rows) for event in trace._events]
        return as_trace(filled, X, log, alarms)

    def _pieces(self, rows: np.ndarray) -> Iterator[np.ndarray]:
        """Cut rows where an estimate is due. Each piece must be recorded before the next."""
        while len(rows):
            size = self._estimate_stride - self._whole.n_rows % self._estimate_stride
            yield rows[:size]
            rows = rows[size:]

    def _record(
        self,
        results: Any,
        level: float,
        y: np.ndarray,
        w: Any = None,
        t: Any = None,
        sensor: Any = None,
        key: Any = None,
        raw: Any = np.nan,
        events: list[Event] | None = None,
    ) -> None:
        new = np.empty(len(y), ROW)
        new["y"], new["raw"], new["sensor"] = y, raw, sensor
        new["w"] = 1.0 if w is None else as_floats(w, "w")
        new["time"] = np.nan if t is None else self._seconds(t)
        for name, values in zip(("prediction", "lower", "upper", "z"), results, strict=True):
            new[name] = values
        terms, self._level = summands(new), level
        chosen, first_row = np.ones(len(y), bool), self._track.n_rows
        if self._is_fleet:
            keys = key.tolist()
            if self.key is None:
                self.key = keys[0]
            self._by_key.add(keys, terms)
            chosen = np.array([label == self.key for label in keys])
            self._track.add(new[chosen], terms[:, chosen])
        self._whole.add(new, terms)
        for position, row, begins, alarm in events or ():
            if chosen[position]:
                here = first_row + int(chosen[:position].sum())
                self._alarms[alarm.kind, here - (row - alarm.since)] = None if begins else here
        while len(self._alarms) > _MOST_ALARMS:
            del self._alarms[next(iter(self._alarms))]
        if self._whole.n_rows % self._estimate_stride == 0 and not self._frozen:
            self._keep_estimate()

    def _seconds(self, t: np.ndarray) -> np.ndarray:
        if t.dtype.kind == "M":
            self._dated = True
            return (t - np.datetime64(0, "s")) / np.timedelta64(1, "s")
        if t.dtype.kind == "O" and any(isinstance(value, _TIMES) for value in t):
            self._dated = True
            times = (value if isinstance(value, _TIMES) else None for value in t)
            return np.array([read_time(time, needed=False)[0] for time in times])
        return t / np.timedelta64(1, "s") if t.dtype.kind == "m" else as_floats(t, "t")

    def _keep_estimate(self) -> None:
        self._estimates.append(self._estimate())
        if len(self._estimates) == _MOST_ESTIMATES:
            self._estimates = self._estimates[1::2]
            self._estimate_stride *= 2

    def _estimate(self) -> Estimate:
        model = self._subject()
        if model is None or not model.n_seen or not len(self._track.recent):
            return Estimate(0, np.nan, {}, {})
        time, intervals = self._track.recent["time"][-1], model.conf_int(errors=model._errors_shown)
        return Estimate(self._track.n_rows - 1, time, model.params, intervals)

    def _subject(self) -> Any:
        """The model that is followed; None while a fleet has not met its key."""
        if not self._is_fleet:
            return self.model
        try:
            return self.model[self.key]
        except (KeyError, ValueError):
            return None


def _by_row(values: Any, n: int) -> np.ndarray:
    """A column, or one value repeated. Tuples that are labels stay whole."""
    if isinstance(values, list | tuple):
        return np.fromiter(values, object, len(values))
    array = as_array(values)
    return np.broadcast_to(array, n) if array.ndim == 0 else array


def _cut(table: Any, part: slice) -> Any:
    """Some rows of an array, or of a dict of columns."""
    if isinstance(table, dict):
        return {name: column[part] for name, column in table.items()}
    return table[part]
