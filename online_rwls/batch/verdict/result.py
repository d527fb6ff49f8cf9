"""The result of a batch fit."""

from collections.abc import Hashable
from functools import cached_property
from typing import Any, Literal

import numpy as np

from online_rwls.batch.problem.sample import table_if_any
from online_rwls.batch.problem.task import Estimate, Task
from online_rwls.batch.uncertainty.bands import Bands
from online_rwls.batch.uncertainty.correlated_errors import autocorrelation, correlated_errors
from online_rwls.batch.uncertainty.inversion import detection_limits, invert
from online_rwls.batch.uncertainty.recycling import BootstrapResult, bootstrap
from online_rwls.batch.uncertainty.regions import ExactRegion
from online_rwls.batch.uncertainty.standard_errors import Inference
from online_rwls.batch.verdict import goodness
from online_rwls.batch.verdict.report import findings, render
from online_rwls.batch.weighting.variance_fit import absorb_scale
from online_rwls.kernels.runtime.jit import Floats
from online_rwls.model.arguments import check_level
from online_rwls.model.columns import warn, warn_if_reordered
from online_rwls.model.hints import Errors
from online_rwls.model.serial_correlation import (
    CORRELATED,
    INDEPENDENT,
    check_errors,
    is_serially_correlated,
)
from online_rwls.model.student import student_pvalue, student_quantile


class Fit:
    """What `fit` returns.

    Attributes
    ----------
    params
        The mean's parameters, by name.
    variance_params
        The law's parameters, given or learned.
    sensor_variances
        The likelihood's v by label, not corrected for degrees of freedom. Without sensors,
        the one label is None.
    converged
        Whether the method reached its answer.
    message
        How it ended, and anything about the answer that deserves attention.
    n_rows, n_skipped
        The rows used, and those with a missing value or a weight of 0.
    """

    _weight_column: str | None = None  # older pickles lack it

    def __init__(
        self,
        task: Task,
        estimate: Estimate,
        method: str,
        weights: Floats | None,
        sensor_column: str | None,
        weight_column: str | None,
    ) -> None:
        self._task, self._estimate, self._weights = task, estimate, weights
        self._sensor, self._weight_column = sensor_column, weight_column
        self._data, self._inputs = task.rows, task.mean.inputs
        self._inference = Inference(estimate.solution, task.p)
        self.method = method
        self.params = self._by_name(estimate.params)
        law_params, variances = estimate.law_params, estimate.variances
        if len(law_params):
            mean = estimate.solution.values[0]
            law_params, variances = absorb_scale(task, estimate.point, mean, variances)
        own_scale = variances is not estimate.variances
        self.variance_params = task.law.report(law_params)
        self.sensor_variances: dict[Hashable, float] = dict(
            zip(task.rows.labels, variances.tolist(), strict=True)
        )
        self.n_rows = len(task.rows.y)
        self.n_skipped = len(task.rows.used) - self.n_rows
        self.converged = estimate.failure is None
        self.message, self._doubtful = findings(task, estimate, self._inference, own_scale)

    def _by_name(self, values: Floats) -> dict[str, Any]:
        return dict(zip(self._task.mean.params, values.tolist(), strict=True))

    def _by_row(self, values: Floats) -> Floats:
        aligned = np.full(len(self._data.used), np.nan)
        aligned[self._data.used] = values
        return aligned

    @property
    def covariance(self) -> Floats:
        """The inverse information times N/(N − p), in the order of `params`."""
        return self._inference.covariance

    @property
    def sandwich_covariance(self) -> Floats:
        """A covariance that still holds when the weights or the law are wrong."""
        return self._inference.sandwich.copy()

    @property
    def stderr(self) -> dict[str, float]:
        """0 for a fixed parameter, and infinite for one that is not identified."""
        return self._stderr(INDEPENDENT)

    @property
    def pvalues(self) -> dict[str, float]:
        """Two-sided Student tests that each parameter is 0; NaN if fixed or not identified."""
        return self._pvalues(INDEPENDENT)

    def conf_int(
        self, level: float = 0.95, errors: Errors = "independent"
    ) -> dict[str, tuple[float, float]]:
        """A Student-t confidence interval for each parameter.

        Parameters
        ----------
        level
            The probability that an interval holds the true value.
        errors
            "independent" uses `stderr`. "correlated" allows for errors that are correlated from
            row to row, in the order given, as those of a time series often are.

        Returns
        -------
        dict
            `(lower, upper)` by name, cut at the bounds.
        """
        sizes, degrees = self._errors(errors)
        half = np.where(sizes > 0, student_quantile(check_level(level), degrees), 0) * sizes
        point = self._estimate.params
        return self._task.intervals(point - half, point + half)

    def _errors(self, errors: str) -> tuple[Floats, Floats | float]:
        """Standard errors of either kind, and their degrees of freedom."""
        if check_errors(errors):
            return self._correlated_errors
        return np.sqrt(self._inference.covariance.diagonal()), self._inference.degrees

    def _stderr(self, errors: str) -> dict[str, float]:
        return self._by_name(self._errors(errors)[0])

    def _pvalues(self, errors: str) -> dict[str, float]:
        sizes, degrees = self._errors(errors)
        sizes = np.where((sizes > 0) & (sizes < np.inf), sizes, np.nan)
        return self._by_name(student_pvalue(self._estimate.params / sizes, degrees))

    @cached_property
    def _correlated_errors(self) -> tuple[Floats, Floats]:
        return correlated_errors(self._inference, self._data.codes, self._autocorrelation)

    @cached_property
    def _autocorrelation(self) -> float:
        return autocorrelation(self._estimate.solution, self._data.codes)

    @property
    def _errors_shown(self) -> str:
        """The kind of errors that summaries and plots show."""
        correlated = is_serially_correlated(self._autocorrelation, self._inference.count)
        return CORRELATED if correlated else INDEPENDENT

    @property
    def r_squared(self) -> float:
        """The share of the readings' variation that the fit explains, at its own weights.

        As in statsmodels, a linear model without an intercept measures variation about 0.
        """
        return goodness.r_squared(self._estimate.solution)

    @property
    def rmse(self) -> float:
        """The typical residual, √(Σ w·residual² / (N − p)), for a reading of weight 1."""
        return goodness.rmse(self._task, self._estimate.solution, self._inference.residual_degrees)

    @cached_property
    def iterates(self) -> list[dict[str, float]]:
        """The parameters after each step, start first."""
        return [self._by_name(point) for point in self._estimate.path]

    @property
    def residuals(self) -> Floats:
        """y minus the fitted mean, for each row given; NaN where a row was skipped."""
        return self._by_row(self._data.y - self._estimate.solution.values[0])

    @property
    def robust_weights(self) -> Floats:
        """For each row given, from 1 (trusted) to 0 (an outlier); NaN where a row was skipped."""
        return self._by_row(np.ones(self.n_rows) if self._weights is None else self._weights)

    @property
    def _z(self) -> Floats:
        """Standardised residuals of the rows in `_data`."""
        with np.errstate(all="ignore"):
            return self._estimate.solution.z()

    def predict(self, data: Any, sensor: Any = None) -> Floats:
        """The fitted mean at new rows.

        Parameters
        ----------
        data
            The rows, in any form that `fit` takes.
        sensor
            With a formula for each sensor: a label, one for each row, or a column's name.

        Returns
        -------
        array
            The mean of each row; NaN where an input is missing.
        """
        return self._bands.mean(data, self._sensor if sensor is None else sensor)

    def mean_interval(
        self, data: Any, level: float = 0.95, sensor: Any = None
    ) -> tuple[Floats, Floats]:
        """A confidence band for the true mean, without the noise of a reading.

        Parameters
        ----------
        data
            The rows, in any form that `fit` takes.
        level
            The probability that each row's interval holds its mean.
        sensor
            With a formula for each sensor: a label, one for each row, or a column's name.

        Returns
        -------
        lower, upper : array
            NaN where an input is missing.
        """
        sensor = self._sensor if sensor is None else sensor
        return _ends(*self._bands.of_mean(data, sensor, check_level(level)))

    def predict_interval(
        self, data: Any, level: float = 0.9, w: Any = None, sensor: Any = None
    ) -> tuple[Floats, Floats]:
        """An interval for a new reading of each row.

        Parameters
        ----------
        data
            The rows, in any form that `fit` takes.
        level
            The probability that an interval holds its reading.
        w
            The readings' precision: a number, one for each row, or a column's name. By default
            the column that the fit used, if `data` has it; and otherwise 1, with a warning if the
            fit had weights.
        sensor
            A label, one for each row, or a column's name. By default the column that the fit
            used, if `data` has it; and otherwise the sensors' pooled variance applies.

        Returns
        -------
        lower, upper : array
            NaN where an input is missing.
        """
        warn_if_reordered(data, {"w": w, "sensor": sensor}, "data")
        rows = self._bands.read(data, self._weight_in(data, w), self._sensor_in(data, sensor))
        return _ends(*self._bands.of_reading(rows, check_level(level)))

    def inverse(
        self,
        y: Any,
        name: str,
        given: Any = None,
        level: float = 0.95,
        w: Any = None,
        *,
        sensor: Any = None,
        between: tuple[float | None, float | None] | None = None,
    ) -> tuple[Any, Any, Any]:
        """From readings back to an input, such as a concentration.

        Parameters
        ----------
        y
            A reading, or an array of them.
        name
            The input to find.
        given
            The model's other inputs by name, each one value or one for each reading.
        level
            The probability that an interval holds the true input.
        w
            The readings' precision, as in `predict_interval`. For the mean of three replicates it
            is three times that of one. `inf` asks where the curve itself has the value `y`.
        sensor
            The sensor that took them, as in `predict_interval`.
        between
            Limits on the input, which choose one side of a curve that turns.

        Returns
        -------
        estimate, lower, upper
            Floats for one reading, and else arrays. The interval is the inputs whose prediction
            band holds the reading. An end that the curve does not bound is infinite, as is the
            estimate of a reading past a plateau. A missing reading gives NaN.

        Examples
        --------
        >>> from online_rwls import fit
        >>> standards = {"dose": [0, 1, 2, 3, 4], "signal": [0.1, 2.0, 4.1, 5.9, 8.0]}
        >>> [round(value, 2) for value in fit("a + b*dose", standards, "signal").inverse(5, "dose")]
        [2.5, 2.36, 2.64]
        """
        warn_if_reordered(given, {"y": y, "w": w, "sensor": sensor}, "given")
        w, sensor = self._weight_in(given, w), self._sensor_in(given, sensor)
        return invert(self._bands, y, name, given, check_level(level), w, sensor, between)

    def detection_limits(
        self,
        name: str,
        given: Any = None,
        alpha: float = 0.05,
        beta: float = 0.05,
        *,
        w: Any = None,
        sensor: Any = None,
        between: tuple[float | None, float | None] | None = None,
    ) -> tuple[float, float]:
        """How little of an input can be told from none, after Hubaux and Vos.

        Parameters
        ----------
        name
            The input, such as a concentration. A blank has 0 of it.
        given
            The model's other inputs by name, one value each.
        alpha
            The chance that a blank is found above the decision limit.
        beta
            The chance that a sample at the detection limit is found below the decision limit.
        w, sensor, between
            As in `inverse`. The blank and the sample have the same `w`.

        Returns
        -------
        decision, detection : float
            In the units of the input. A limit that the curve never reaches is infinite.

        Examples
        --------
        >>> from online_rwls import fit
        >>> standards = {"dose": [0, 1, 2, 3, 4], "signal": [0.1, 2.0, 4.1, 5.9, 8.0]}
        >>> line = fit("a + b*dose", standards, "signal")
        >>> [round(limit, 2) for limit in line.detection_limits("dose")]
        [0.12, 0.24]
        """
        w, sensor = self._weight_in(given, w), self._sensor_in(given, sensor)
        return detection_limits(self._bands, str(name), given, alpha, beta, w, sensor, between)

    @cached_property
    def _bands(self) -> Bands:
        return Bands(self._task, self._estimate, self._inference)

    def _sensor_in(self, data: Any, sensor: Any) -> Any:
        """`sensor`, or else the column that the fit took its sensors from, if `data` has it."""
        return self._sensor if sensor is None and _has_column(data, self._sensor) else sensor

    def _weight_in(self, data: Any, w: Any) -> Any:
        """`w`, or else the column that the fit took its weights from, if `data` has it."""
        if w is not None:
            return w
        if _has_column(data, column := self._weight_column):
            return column
        if ((fitted := self._data.w) != 1).any():
            warn(
                f"the fit had weights from {fitted.min():.3g} to {fitted.max():.3g}, but the new "
                "readings have none, so each is taken to have weight 1; pass w="
                + (f", or give them the column {column!r}" if column else "")
            )
        return 1.0

    def exact_region(self, level: float = 0.95, basis: Any = "jacobian") -> ExactRegion:
        """Booker's confidence region, exact at any N for normal errors and known weights.

        Parameters
        ----------
        level
            The probability that the region holds the true parameters.
        basis
            "jacobian", "lagrange" or an N-by-m array that does not depend on y.

        Returns
        -------
        ExactRegion
            Its `contains` tests a set of parameters.
        """
        robust = self._weights is not None
        return ExactRegion(self._task, self._estimate, self.method, robust, level, basis)

    def bootstrap(
        self,
        n_replicates: int = 1000,
        weights: Literal["exponential", "poisson", "multinomial", "dirichlet"] = "exponential",
        seed: Any = None,
    ) -> BootstrapResult:
        """Refit many times with random weights, for errors that hold even if the law is wrong.

        Parameters
        ----------
        n_replicates
            The number of refits.
        weights
            "exponential", "poisson", "multinomial" or "dirichlet".
        seed
            Fixes the weights, so that the result can be repeated.

        Returns
        -------
        BootstrapResult
            The replicates, with their `stderr`, `covariance` and `conf_int`.
        """
        fitted = self._task, self._estimate, self._inference, self.method, self._weights
        return bootstrap(*fitted, n_replicates, weights, seed)

    def summary(self) -> str:
        """Describe the fit. It allows for serial correlation where it finds it, and says so.

        Returns
        -------
        str
            The parameters with their errors and intervals, the noise, and how the fit ended. A
            notebook shows it as a table.
        """
        return render(self)

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value:.6g}" for name, value in self.params.items())
        return f"<Fit {values}{'' if self.converged else ', not converged'}>"


def _has_column(data: Any, name: Any) -> bool:
    if name is None:
        return False
    names = data.keys() if hasattr(data, "keys") else table_if_any(data, needed=False)
    return str(name) in map(str, names)


@np.errstate(invalid="ignore")
def _ends(mean: Floats, half_width: Floats) -> tuple[Floats, Floats]:
    return mean - half_width, mean + half_width
