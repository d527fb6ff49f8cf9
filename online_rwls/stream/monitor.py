"""Alarms for a sensor that has gone wrong, beside any estimator."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, cast

import numpy as np

from online_rwls.kernels.alarms import episodes, watching
from online_rwls.kernels.online.driver import DESIGN, PREDICTION, TARGET, WEIGHT
from online_rwls.kernels.runtime.entry_points import entry_point
from online_rwls.kernels.runtime.jit import Floats
from online_rwls.model.arguments import check_count
from online_rwls.model.hints import Reading, Row, Time
from online_rwls.model.text import Summary
from online_rwls.stream import feeding
from online_rwls.stream.adaptive_rwls import AdaptiveRWLS
from online_rwls.stream.backtest import backtest_lines
from online_rwls.stream.blocks.alarm_blocks import Watch
from online_rwls.stream.blocks.block import View, shared
from online_rwls.stream.estimator import Estimator, check_estimator
from online_rwls.stream.inputs.alarm_log import Alarm, AlarmLog, Event
from online_rwls.stream.inputs.rows import Rows
from online_rwls.stream.interrupts import Pace, undone_on_error
from online_rwls.stream.lifecycle import exclusive
from online_rwls.stream.state.model_state import schema_for
from online_rwls.stream.wrapper import Wrapper

_FEWEST_ROWS_BETWEEN = 100  # an alarm and its end take some tens of rows
_MOST_ROWS_BETWEEN = 10**12
_ROWS_TO_FIND_A_CURVE = 100  # until then a formula's derivatives are those of a wild fit
_NUMBERS_AT_ONCE = 2**18  # of a table's copy


class Monitor(Wrapper):
    """Say when a sensor has gone wrong, how, and since when.

    It predicts and learns as its model does, and watches the readings for a lasting shift, for more
    noise and for a stuck value. It takes about the first 150 readings for normal.

    Parameters
    ----------
    model
        Any estimator but a `Fleet`; for many sensors put the monitor inside one. None is
        `AdaptiveRWLS()`. A copy does the learning, and is kept as `model`.
    alarm_every
        The readings between false alarms, on average, from 100 up. With more, a fault must be
        larger or last longer to be found.

    Examples
    --------
    A simulated sensor that reads 3 too high from row 1,000 on:

    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> x = rng.uniform(0, 10, 1200)
    >>> y = rng.normal(2 * x, 0.5) + 3 * (np.arange(1200) >= 1000)
    >>> monitor = Monitor()
    >>> monitor.learn_many({"x": x}, y)
    >>> [(kind, since, round(size)) for kind, since, size in monitor.alarms]
    [('shift', 1000, 3)]
    """

    __slots__ = ("_parts", "_watch")
    _why_no_bootstrap = "put the Bootstrap inside the Monitor"
    _raises_alarms = True

    def __init__(self, model: Estimator | None = None, *, alarm_every: int = 1000) -> None:
        model = AdaptiveRWLS() if model is None else model
        check_estimator(model, lambda kind: not kind._raises_alarms)
        if model._raises_alarms:
            raise TypeError("model is a Monitor already")
        check_count("alarm_every", alarm_every, _FEWEST_ROWS_BETWEEN, _MOST_ROWS_BETWEEN)
        self.model: Any = model.clone(include_attributes=bool(model.n_seen))
        self.alarm_every = alarm_every
        super().__init__()
        self._start(self.n_seen + self.n_skipped)

    def __getattr__(self, name: str) -> Any:
        """Whatever only the model has, such as `refit` or `sensor_variances`."""
        if name.startswith("_") or name == "model":
            raise AttributeError(name)
        return getattr(self.model, name)

    # Alarms

    @property
    @exclusive
    def alarms(self) -> list[Alarm]:
        """Those that are on: a shift or noise, a stuck reading, or both."""
        alarm, repeats = (self._watch["head"][name] for name in ("alarm", "repeats"))
        found = []
        if alarm["kind"] == episodes.SHIFT:
            found.append(Alarm("shift", int(alarm["since"]), float(alarm["offset"])))
        elif alarm["kind"] == episodes.NOISE:
            found.append(Alarm("noise", int(alarm["since"]), float(alarm["roughness"])))
        if repeats["stuck"]:
            found.append(Alarm("stuck", int(repeats["first_row"]), float(repeats["reading"])))
        return found

    @exclusive
    def accept(self) -> None:
        """Take what the sensor does now for normal. The alarms end, and the watch starts afresh."""
        self._start(self._rows)

    @property
    def _rows(self) -> int:
        return int(self._watch["head"]["rows"])

    def _start(self, rows: int) -> None:
        watch = View.blank(shared(Watch(self._width())))
        watch["head"]["rows"] = rows
        self._adopt(watch)

    def _adopt(self, watch: View) -> None:
        self._watch, self._parts = watch, [watch[name].memory for name in watch.block.members]

    def _width(self) -> int:
        """The baseline has an intercept, and the features or else a formula's derivatives."""
        schema = self._state.schema
        return 1 + (len(schema.names) if self._state.spec.is_linear else schema.p)

    def _copy(self) -> View:
        """With room for any new features."""
        watch = View.blank(shared(Watch(self._width())))
        watch.block.carry_over(watch.memory, self._watch)
        return watch

    def _see(self, table: Floats, log: AlarmLog | None) -> None:
        if self._watch.block.p != len(table) - watching.INPUTS + 1:
            self._adopt(self._copy())
        kernel, done = entry_point(watching.watch_rows), 0
        before = {} if log is None else {alarm[:2]: alarm for alarm in self.alarms}
        while done < table.shape[1]:
            done = kernel(*self._parts, table, done, float(self.alarm_every))
            if log is not None:
                after = {alarm[:2]: alarm for alarm in self.alarms}
                for key, alarm in (before | after).items():
                    if (key in before) != (key in after):
                        log.record(Event(done - 1, self._rows - 1, key in after, alarm))
                before = after

    # Learning

    def learn_one(
        self, x: Row, y: Reading, w: Reading = 1.0, t: Time = None, sensor: Hashable = None
    ) -> None:
        with self._lock:
            state = self._state
            if state.spec.is_linear and feeding.routine_row(state.schema, (y, w, 0.0, 0.0), x):
                prediction = self.model.predict_one(x, t)
                self.model.learn_one(x, y, w, t, sensor)
                time = np.nan if t is None else self._routine_time(t)
                inputs = map(cast(dict, x).get, state.schema.names)
                self._see(np.array([y, w, time, prediction, 0.0, *inputs], float)[:, None], None)
            else:
                rows = feeding.row_as_table(state, x, {"y": y, "w": w, "t": t, "sensor": sensor})
                self._feed(rows, np.empty((0, 1)), 0.0)

    @exclusive
    def _feed(self, rows: Rows, trace: Floats, quantile: float) -> None:
        # A backtest's late copy learns rows that have ages, and needs no alarms of its own.
        if not (rows.n and (rows.alarms or (rows.learning and rows.ahead is None))):
            return self.model._feed(rows, trace, quantile)
        rows = feeding.checked(self._state, rows)
        most = max(_NUMBERS_AT_ONCE // (len(rows.features) + DESIGN), 1)
        for first, last in Pace(self._state.schema.cost_per_row).slices(rows.n):
            for start in range(first, last, most):
                part = slice(start, min(start + most, last))
                with undone_on_error(self._undo()):
                    self._feed_part(rows[part], trace[:, part], quantile)

    def _feed_part(self, rows: Rows, trace: Floats, quantile: float) -> None:
        state, is_linear = self._state, self._state.spec.is_linear
        p = schema_for(state.spec, state.schema, rows.features, rows.positional).p
        depth = max(len(trace), PREDICTION + 1 if is_linear else DESIGN + p)
        self.model._feed(rows, filled := np.empty((depth, rows.n)), quantile)
        trace[:] = filled[: len(trace)]
        terms: list[Any] = [0.0, *(rows.features.get(name, 0.0) for name in state.schema.names)]
        if not is_linear:
            learned = filled[WEIGHT] >= 0
            settled = self.n_seen - learned.sum() + learned.cumsum() > _ROWS_TO_FIND_A_CURVE
            with np.errstate(invalid="ignore"):
                offset = np.where(settled | (not rows.learning), rows.y - filled[TARGET], np.nan)
            terms = [offset, *filled[DESIGN:][: state.schema.p]]
        given = rows.y, 1.0 if rows.w is None else rows.w, np.nan if rows.t is None else rows.t
        columns = [*given, filled[PREDICTION], *terms]
        table = np.empty((len(columns), rows.n))
        for place, column in zip(table, columns, strict=True):
            place[:] = column
        self._see(table, rows.alarms)

    def _events_unlearned(self, X: Any, y: Floats, **given: Any) -> list[Event]:
        """Watch readings that the model is not to learn."""
        rows = feeding.read_table(self._state, X, {"sensor": None, **given})
        log = AlarmLog(rows.n)
        self._feed(replace(rows, y=y, alarms=log), np.empty((0, rows.n)), 0.0)
        return log.events

    # Results, merging and saving

    @exclusive
    def summary(self) -> str:
        alarms = [f"Alarm: {in_words(alarm)}, since row {alarm.since:,}" for alarm in self.alarms]
        lines = [*self.model.summary()._lines, *backtest_lines(self)]
        return Summary.of(lines + (alarms or ["No alarm is on."]))

    def _check_merge(self, other: Any) -> None:
        raise ValueError("cannot merge monitors: their alarms depend on the order of the rows")

    def _undo(self) -> Callable[[], None]:
        undo_model, watch = self.model._undo(), self._copy()

        def undo() -> None:
            undo_model()
            self._adopt(watch)

        return undo

    def _export(self) -> dict[str, Any]:
        watch = self._copy()
        return {"model": self.model._export(), "watch": watch.block.export(watch.memory)}

    def _restore(self, learned: dict[str, Any]) -> None:
        self.model._restore(learned["model"])
        self._start(0)
        self._watch.block.check(learned["watch"], (), "watch")
        self._watch.block.restore(self._watch.memory, learned["watch"])


def in_words(alarm: Alarm) -> str:
    texts = {
        "shift": "a shift of {:+.3g}",
        "noise": "noise {:.1f} times the usual",
        "stuck": "stuck at {:.6g}",
    }
    return texts[alarm.kind].format(alarm.size)


def _forwarded(name: str) -> Any:
    """The model's own method or property, which may not be the base class's."""
    return property(lambda self: getattr(self.model, name), doc=getattr(Estimator, name).__doc__)


for _name in (
    *("predict_one", "_forecast_one", "debug_one", "_mean_band", "params", "variance_params"),
    *("covariance", "stderr", "conf_int", "_stderr", "_uncertainty", "_autocorrelation"),
):
    setattr(Monitor, _name, _forwarded(_name))
