"""The base class of the streaming estimators."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from datetime import timedelta
from functools import partial
from math import nan
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self, overload

import numpy as np

from online_rwls.kernels.online.driver import DESIGN, NOISE_SHARE, PREDICTION, STD, Forecast
from online_rwls.kernels.runtime.jit import Floats
from online_rwls.kernels.runtime.packing import PLAIN_NUMBERS
from online_rwls.kernels.tracking.layout import LOCKED, MISTIMED, REFUSED, SKIPPED
from online_rwls.model.arguments import check_count, check_level
from online_rwls.model.catalogue import listed
from online_rwls.model.hints import (
    Ages,
    Arrays,
    Column,
    Errors,
    Frame,
    Labels,
    PandasFrame,
    PolarsFrame,
    Reading,
    Row,
    Series,
    Table,
    Time,
    Times,
)
from online_rwls.model.serial_correlation import check_errors
from online_rwls.model.student import student_quantile
from online_rwls.stream import explanation, feeding
from online_rwls.stream.backtest import Backtest, backtest_lines
from online_rwls.stream.inputs.ages import Delay, check_age, read_delay
from online_rwls.stream.inputs.rows import Rows, like, normal_quantile
from online_rwls.stream.inputs.timestamps import read_time
from online_rwls.stream.lifecycle import Lifecycle, exclusive, together
from online_rwls.stream.results import noise_level, summary
from online_rwls.stream.results.age_summary import widening_lines
from online_rwls.stream.results.trace import Trace, as_trace, blank_trace
from online_rwls.stream.state import inference
from online_rwls.stream.state.inference import LEAST_DOF
from online_rwls.stream.state.model_state import State

if TYPE_CHECKING:
    from river import proba

# Whatever goes wrong on a shortcut, the careful path then explains or handles.
_NOT_ROUTINE = (KeyError, TypeError, ValueError, OverflowError)
_MOST_DECIMALS = 20


class Estimator(Lifecycle):
    """What the streaming estimators share: ways to learn, to predict, and to read the fit.

    A subclass keeps each argument in an attribute of the same name, and then passes a state to this
    constructor. It needs nothing else. docs/contributing.md has an example.
    """

    __slots__ = ("_backtest", "_state")

    # The arguments that a specification reads, and their values in a model that does not take them.
    _COMMON_ARGUMENTS: ClassVar[dict[str, Any]] = {
        "fit_intercept": True,
        "half_life": None,
        "forgetting": None,
        "l2": 0.0,
        "robust": False,
        "on_missing": "skip",
    }
    _why_no_bootstrap: ClassVar[str | None] = None  # if `Bootstrap` must refuse the class
    # Whether a state's memory is all that it learns, and its kernels alone take its rows. A fleet
    # then stacks its keys' memories; otherwise it keeps a model for each key.
    _is_only_memory: ClassVar[bool] = True
    _raises_alarms: ClassVar[bool] = False  # whether its traces have them

    def __init__(self, state: State) -> None:
        self._state = state
        super().__init__()

    def _argument(self, name: str) -> Any:
        return getattr(self, name, self._COMMON_ARGUMENTS[name])

    def _set_open(self, is_open: bool) -> bool:
        return self._state.set_open(is_open)

    def _alias(self, state: State) -> Self:
        """A model with these arguments and this lock, around another state."""
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        other._state, other._lock = state, self._lock
        return other

    # One row. A dict like the last one takes a shortcut, without the lock if the state is open.
    # The memory is read before the shortcut: if another thread has replaced it, it stays locked.

    def learn_one(
        self, x: Row, y: Reading, w: Reading = 1.0, t: Time = None, sensor: Hashable = None
    ) -> None:
        """Learn one reading.

        Parameters
        ----------
        x
            The features: a dict by name, or a sequence. In a linear model an absent feature counts
            as 0, and a new one adds a parameter.
        y
            The reading. A row with None, NaN or infinity in x, y or w is skipped, or refused under
            `on_missing="raise"`.
        w
            The reading's precision: an inverse variance, up to a scale common to all rows.
        t
            Its time: a datetime, a numpy or pandas time, or Unix seconds. A half-life or a window
            in clock time needs it, an `AdaptiveRWLS` may use it, and other models ignore it.
        sensor
            The label of the reading's sensor, for the models that learn each one's variance.
        """
        state = self._state
        memory = state.memory
        size, names, kernel, has_lock = state.learn_shortcut
        if type(x) is dict and len(x) == size:
            try:
                given = (
                    y,
                    w,
                    nan if t is None and not state.spec.timed else self._routine_time(t),
                    0.0 if sensor is None else state.conventions.sensors[sensor],
                )
                if (outcome := kernel(memory, given, x, names, PLAIN_NUMBERS, has_lock)) <= SKIPPED:
                    return
                if outcome == LOCKED:
                    with self._lock:
                        is_current = memory is state.memory
                        outcome = kernel(memory, given, x, names, PLAIN_NUMBERS, is_current)
            except _NOT_ROUTINE:
                outcome = REFUSED
            if outcome == MISTIMED:
                self._with_state(feeding.warn_of_mistimed)
            if outcome <= MISTIMED:
                return
        self._with_state(feeding.learn_row, x, y, w, t, sensor)

    @overload
    def predict_one(
        self,
        x: Row,
        t: Time = None,
        sensor: Hashable = None,
        ahead: float | None = None,
        with_dist: Literal[False] = False,
    ) -> float: ...

    @overload
    def predict_one(
        self,
        x: Row,
        t: Time = None,
        sensor: Hashable = None,
        ahead: float | None = None,
        with_dist: Literal[True] = ...,
    ) -> "proba.Gaussian": ...

    @overload
    def predict_one(
        self,
        x: Row,
        t: Time = None,
        sensor: Hashable = None,
        ahead: float | None = None,
        with_dist: bool = ...,
    ) -> "float | proba.Gaussian": ...

    def predict_one(
        self,
        x: Row,
        t: Time = None,
        sensor: Hashable = None,
        ahead: float | None = None,
        with_dist: bool = False,
    ) -> "float | proba.Gaussian":
        """Predict the mean for one row. The model does not change.

        Parameters
        ----------
        x
            The features: a dict by name, or a sequence.
        t
            The row's time, from which a model that keeps time takes the forecast's age.
        sensor
            The sensor's label. It matters to the mean only with a formula for each sensor.
        ahead
            The forecast's age in rows, or `math.inf` for the long run. By default it is 1, plus the
            rows since the last reading that came without one. Only the mean of an `AdaptiveRWLS`
            depends on it.
        with_dist
            Return `predict_dist_one` instead. A river pipeline passes this argument on.

        Returns
        -------
        float or river.proba.Gaussian
            The mean: 0.0 before any row, and NaN if an input is missing.
        """
        state = self._state
        if with_dist or ahead is not None or t is not None:
            if with_dist:
                return self.predict_dist_one(x, 1.0, sensor, t, ahead)
            if state.spec.mean_ages:
                return self._forecast_one(x, 1.0, None, 0.0, t, ahead)[0]
            if ahead is not None:
                check_age(ahead)
        memory = state.memory
        size, names, kernel, has_lock = state.predict_shortcut
        if type(x) is dict and len(x) == size:
            try:
                if (mean := kernel(memory, x, names, PLAIN_NUMBERS, has_lock)) == mean:
                    return mean
                with self._lock:
                    if memory is state.memory:
                        return kernel(memory, x, names, PLAIN_NUMBERS, True)
            except _NOT_ROUTINE:
                pass
        return self._with_state(feeding.predict_row, x, sensor)

    def _routine_time(self, t: Any) -> float:
        if not self._state.spec.keeps_time:
            return np.nan
        seconds, zone = read_time(t)
        if zone and zone != self._state.conventions.zone:
            raise ValueError(zone)
        return seconds

    @exclusive
    def _with_state(self, action: Callable[..., Any], *args: Any) -> Any:
        return action(self._state, *args)

    def _forecast_one(
        self, x: Any, w: float, sensor: Hashable, quantile: float, t: Any, ahead: Any
    ) -> Forecast:
        return self._with_state(feeding.forecast_row, x, w, sensor, quantile, t, ahead)

    def predict_interval_one(
        self,
        x: Row,
        level: float = 0.9,
        w: float = 1.0,
        sensor: Hashable = None,
        t: Time = None,
        ahead: float | None = None,
    ) -> tuple[float, float]:
        """An interval for a new reading, calibrated on the model's own past errors.

        Parameters
        ----------
        x
            The features: a dict by name, or a sequence.
        level
            The probability that the interval holds the reading.
        w
            The precision of the new reading, as in `learn_one`.
        sensor
            The label of the reading's sensor, for the models that learn each one's variance.
        t, ahead
            They set the forecast's age, as in `predict_one`. An older forecast is less sure.

        Returns
        -------
        lower, upper : float
            They are infinite until the rows so far identify the mean and the noise.
        """
        return self._forecast_one(x, w, sensor, normal_quantile(level), t, ahead)[2:]

    def predict_dist_one(
        self,
        x: Row,
        w: float = 1.0,
        sensor: Hashable = None,
        t: Time = None,
        ahead: float | None = None,
    ) -> "proba.Gaussian":
        """A normal distribution for a new reading. Under heavy tails prefer the interval.

        Parameters
        ----------
        x
            The features: a dict by name, or a sequence.
        w
            The precision of the new reading, as in `learn_one`.
        sensor
            The label of the reading's sensor, for the models that learn each one's variance.
        t, ahead
            They set the forecast's age, as in `predict_one`. An older forecast is less sure.

        Returns
        -------
        river.proba.Gaussian
            `mu` is the prediction, and `sigma` the standard deviation expected of its error.
        """
        from online_rwls.stream.results.distribution import gaussian

        return gaussian(*self._forecast_one(x, w, sensor, 0.0, t, ahead)[:2])

    @exclusive
    def debug_one(self, x: Row, decimals: int = 5, sensor: Hashable = None) -> str:
        """Explain the prediction for one row.

        Parameters
        ----------
        x
            The features: a dict by name, or a sequence.
        decimals
            The number of decimal places shown.
        sensor
            The label of the reading's sensor, for the models that learn each one's variance.

        Returns
        -------
        str
            A table of each feature's value, weight and contribution, as in river; for a formula,
            its inputs and the mean's slope in each parameter. Then the prediction and its interval.
        """
        check_count("decimals", decimals, 0, _MOST_DECIMALS)
        mean, _, *ends = self._forecast_one(x, 1.0, sensor, normal_quantile(0.9), None, None)
        tables = explanation.tables(self._state, self.params, x, sensor, mean)
        return explanation.render(tables, mean, ends, decimals)

    # Tables

    def _feed(self, rows: Rows, trace: Floats, quantile: float) -> None:
        """Fill in the trace for the rows, and learn them if they are to be learned."""
        self._with_state(feeding.feed_table, rows, trace, quantile)

    def learn_many(
        self,
        X: Table,
        y: Column,
        w: Column | float | None = None,
        t: Times = None,
        sensor: Labels = None,
    ) -> None:
        """Learn the rows of a table in order, exactly as `learn_one` would.

        Parameters
        ----------
        X
            The features: a dict of columns, a pandas, polars or Arrow frame, or a 2-D array.
        y
            A reading for each row.
        w, t, sensor
            As in `learn_one`, one for each row. `w` and `sensor` may also be one for all.
        """
        rows = feeding.read_table(self._state, X, {"y": y, "w": w, "t": t, "sensor": sensor})
        self._feed(rows, np.empty((0, rows.n)), 0.0)

    @overload
    def predict_many(
        self, X: Arrays, sensor: Labels = None, t: Times = None, ahead: Ages = None
    ) -> Floats: ...

    @overload
    def predict_many(
        self,
        X: PandasFrame[Series] | PolarsFrame[Series],
        sensor: Labels = None,
        t: Times = None,
        ahead: Ages = None,
    ) -> Series: ...

    @overload
    def predict_many(
        self, X: Frame, sensor: Labels = None, t: Times = None, ahead: Ages = None
    ) -> Any: ...

    def predict_many(
        self, X: Table, sensor: Labels = None, t: Times = None, ahead: Ages = None
    ) -> Any:
        """Predict the mean for each row of a table. The model does not change.

        Parameters
        ----------
        X
            The features: a dict of columns, a pandas, polars or Arrow frame, or a 2-D array.
        sensor, t, ahead
            As in `predict_one`, one for each row. `sensor` and `ahead` may also be one for all.

        Returns
        -------
        array or series
            For a frame, a series of its own library.
        """
        rows = feeding.read_table(self._state, X, {"sensor": sensor, "t": t, "ahead": ahead})
        trace = np.empty((PREDICTION + 1, rows.n))
        self._feed(rows, trace, 0.0)
        return like(X, trace[PREDICTION])

    def _forecast_many(self, X: Any, level: float | None = 0.9, **given: Any) -> Trace[Any]:
        """The whole trace of rows that are not learned. `given` are w, t, sensor and ahead."""
        rows = feeding.read_table(self._state, X, {"sensor": None, **given})
        trace, quantile = blank_trace(rows.n, level)
        self._feed(rows, trace, quantile)
        return as_trace(trace)

    @overload
    def run(
        self,
        X: Table,
        y: Column,
        w: Column | float | None = None,
        t: Times = None,
        level: None = None,
        sensor: Labels = None,
        ahead: int | timedelta | None = None,
        *,
        params: bool = False,
        stderr: bool = False,
    ) -> Trace[None]: ...

    @overload
    def run(
        self,
        X: Table,
        y: Column,
        w: Column | float | None = None,
        t: Times = None,
        level: float = ...,
        sensor: Labels = None,
        ahead: int | timedelta | None = None,
        *,
        params: bool = False,
        stderr: bool = False,
    ) -> Trace[Floats]: ...

    def run(
        self,
        X: Table,
        y: Column,
        w: Column | float | None = None,
        t: Times = None,
        level: float | None = None,
        sensor: Labels = None,
        ahead: int | timedelta | None = None,
        *,
        params: bool = False,
        stderr: bool = False,
    ) -> Trace[Any]:
        """Predict and then learn each row in turn, in compiled code.

        A row without a reading is predicted, and ages the forecasts after it.

        Parameters
        ----------
        X
            The features: a dict of columns, a pandas, polars or Arrow frame, or a 2-D array.
        y
            A reading for each row.
        w, t, sensor
            As in `learn_one`, one for each row. `w` and `sensor` may also be one for all.
        level
            The probability that each row's interval holds its reading. None gives no intervals.
        ahead
            With k, this is a backtest: row i is predicted from the readings up to row i − k. What
            is learned stays the same. Calls in succession with the same k are one backtest; the
            first rows of a new one are predicted from all that the model had learned before it.
            With a duration, it is predicted from the readings at least that much older by `t`.
        params, stderr
            Whether to keep the estimates after each row, and their standard errors.

        Returns
        -------
        Trace
            Arrays `prediction`, `std` and `z`; `lower` and `upper` with a level; and `params` and
            `stderr`, dicts of arrays, if asked for. `to_frame()` makes a data frame of them.
        """
        rows = feeding.read_table(self._state, X, {"y": y, "w": w, "t": t, "sensor": sensor})
        delay = read_delay(ahead, t, rows.n)
        rows = feeding.logged(rows, params, stderr, self._raises_alarms)
        trace, quantile = blank_trace(rows.n, level)
        if delay.length == 1:
            self._feed(rows, trace, quantile)
        else:
            self._run_late(rows, trace, quantile, delay)
        return as_trace(trace, X, rows.log, rows.alarms)

    @exclusive
    def _run_late(self, rows: Rows, trace: Floats, quantile: float, delay: Delay) -> None:
        def feed(model: Estimator, rows: Rows, _: Any, __: Any, trace: Floats) -> None:
            model._feed(rows, trace, quantile)

        backtest = Backtest.of(self, delay.length, self._state.spec)
        backtest.run(self, feed, rows, np.zeros(rows.n, np.int64), [None], trace, delay.seconds)

    # The band of the mean

    def mean_interval_one(
        self, x: Row, level: float = 0.95, sensor: Hashable = None
    ) -> tuple[float, float]:
        """A confidence interval for the true mean at one row, without the noise of a reading.

        Parameters
        ----------
        x
            The features: a dict by name, or a sequence.
        level
            The probability that the interval holds the mean, if the errors are independent.
        sensor
            The sensor's label. It matters only with a formula for each sensor.

        Returns
        -------
        lower, upper : float
            They are infinite where the rows so far do not identify the mean.
        """
        rows = feeding.row_as_table(self._state, x, {"sensor": sensor})
        lower, upper = self._mean_band(rows, check_level(level))
        return float(lower[0]), float(upper[0])

    def mean_interval_many(
        self, X: Table, level: float = 0.95, sensor: Labels = None
    ) -> tuple[Floats, Floats]:
        """A confidence band for the mean curve: `mean_interval_one` for each row of a table.

        Parameters
        ----------
        X
            The features: a dict of columns, a pandas, polars or Arrow frame, or a 2-D array.
        level
            The probability that each row's interval holds its mean, not that all do at once.
        sensor
            A label for each row, or one for all. It matters only with a formula for each sensor.

        Returns
        -------
        lower, upper : array
            They are NaN where an input is missing.
        """
        rows = feeding.read_table(self._state, X, {"sensor": sensor})
        return self._mean_band(rows, check_level(level))

    @exclusive
    @np.errstate(all="ignore")
    def _mean_band(self, rows: Rows, level: float) -> tuple[Floats, Floats]:
        state = self._state
        rows = feeding.checked(state, rows)
        if not state.spec.fixed_sensors:  # then a sensor's noise, known or not, plays no part
            rows = replace(rows, sensor_codes=None, sensor_labels=[])
        trace = feeding.full_trace(state, rows, 0.0)
        reach = np.full(rows.n, np.inf)
        if state.schema.bound:
            identified = (trace[NOISE_SHARE] > 0) | (trace[STD] < np.inf)
            found = self._mean_reach(trace, level)
            reach = np.where(identified & (found >= 0), found, np.inf)
        return trace[PREDICTION] - reach, trace[PREDICTION] + reach

    def _mean_reach(self, trace: Floats, level: float) -> Floats:
        """Half the band at each row of a full trace; anything where the mean is not identified."""
        found, design = self._uncertainty(), trace[DESIGN:][: self._state.schema.p]
        assert found.root is not None
        # By the root, since x'Cx would lose the digits of a feature with a great offset.
        errors = np.linalg.norm(found.root.T @ design, axis=0)
        return errors * student_quantile(level, found.dof if found.dof >= LEAST_DOF else 0.0)

    # Results

    @property
    @exclusive
    def n_seen(self) -> int:
        """The number of rows learned."""
        return int(self._state["progress"]["seen"])

    @property
    @exclusive
    def n_skipped(self) -> int:
        """The number of rows skipped, for a missing or infinite value or for their time."""
        return int(self._state["progress"]["skipped"])

    @property
    @exclusive
    def params(self) -> dict[Hashable, float]:
        """The estimates by name; "intercept" comes first, if fitted."""
        state = self._state
        values = state.spec.estimates(state.schema, state.memory)
        return dict(zip(state.schema.param_names, values.tolist(), strict=True))

    def _uncertainty(self, errors: Errors = "independent") -> inference.Uncertainty:
        spec = self._state.spec
        find = spec.correlated_uncertainty if check_errors(errors) else spec.uncertainty
        return find(self._state.schema, self._state.memory)

    @property
    @exclusive
    def covariance(self) -> Floats:
        """The covariance of the estimates, in the order of `params`; infinite where unknown."""
        return self._uncertainty().covariance

    @property
    @exclusive
    def stderr(self) -> dict[Hashable, float]:
        """The standard errors by name; infinite for a parameter that is not yet identified."""
        errors = np.sqrt(np.diag(self.covariance)).tolist()
        return dict(zip(self._state.schema.param_names, errors, strict=True))

    @exclusive
    def conf_int(
        self, level: float = 0.95, errors: Errors = "independent"
    ) -> dict[Hashable, tuple[float, float]]:
        """A Student-t confidence interval for each parameter.

        Parameters
        ----------
        level
            The probability that an interval holds its parameter's true value.
        errors
            "independent", or "correlated" for errors that persist from row to row, as those of most
            real sensors do. The summary says when they do. Such intervals need some hundreds of
            rows, and are about a tenth wider when the errors are independent after all.

        Returns
        -------
        dict
            `(lower, upper)` by name; infinite for a parameter that is not identified.
        """
        found = self._uncertainty(errors)
        quantile = student_quantile(check_level(level), np.maximum(found.dof, LEAST_DOF))
        return inference.intervals(self.params, quantile * found.stderr)

    @property
    @exclusive
    def _autocorrelation(self) -> float | None:
        return self._state.spec.serial_correlation(self._state.schema, self._state.memory)

    @property
    def _errors_shown(self) -> Errors:
        """The kind that summaries and plots show."""
        return "independent" if self._autocorrelation is None else "correlated"

    @exclusive
    def _stderr(self, errors: Errors) -> dict[Hashable, float]:
        if not check_errors(errors):
            return self.stderr
        return dict(zip(self.params, self._uncertainty(errors).stderr.tolist(), strict=True))

    @property
    def variance_params(self) -> dict[str, float]:
        """The variance law's parameters, given or learned; NaN until there is an estimate."""
        return self._with_state(noise_level.law_params)

    @exclusive
    def summary(self) -> str:
        """Describe the fit.

        Returns
        -------
        str
            The parameters with their errors, the noise, and the rows used and skipped. A notebook
            shows it as a table.
        """
        return summary.render(type(self).__name__, self, self._noise_lines())

    def _noise_lines(self) -> list[str]:
        noise = summary.law_lines(self._state) + summary.sensor_lines(self._state)
        return noise + self._age_lines()

    def _age_lines(self) -> list[str]:
        state = self._state
        return state.spec.describe(state) + widening_lines(state) + backtest_lines(self)

    # Merging, saving and undoing

    def merge(self, other: Self) -> Self:
        """Learn all that another model has learned, exactly as if from its rows.

        Parameters
        ----------
        other
            A model of the same class, with the same arguments. It does not change.

        Returns
        -------
        model
            This one.

        Raises
        ------
        ValueError
            If the weights depend on the order of the rows, as with a window, a half-life in rows,
            `robust` or a variance law.
        """
        self._check_same_arguments(other, self._merge_ignores)
        together(self, other, partial(self._merge, other))
        return self

    _merge_ignores: tuple[str, ...] = ("on_missing", "refit_every")

    def _check_merge(self, other: Any) -> None:
        self._state.check_merge(other._state)

    def _merge(self, other: Any) -> None:
        self._check_merge(other)
        self._state.merge(other._state)

    def _export(self) -> dict[str, Any]:
        return self._state.export()

    def _restore(self, learned: dict[str, Any]) -> None:
        self._state.restore(learned)

    def _undo(self) -> Callable[[], None]:
        """A function that takes the model back to where it is now."""
        return partial(self._state.commit, self._state.draft())


def check_estimator(model: Any, suits: Callable[[type[Estimator]], bool] = lambda _: True) -> None:
    """Refuse a model that is no estimator, and name the classes that suit the caller."""
    # A river pipeline passes for an instance of its last step.
    if not isinstance(model, Estimator) or hasattr(model, "_last_step"):
        names = listed(lambda kind: issubclass(kind, Estimator) and suits(kind))
        raise TypeError(f"model must be a {names}, not {type(model).__name__}")
