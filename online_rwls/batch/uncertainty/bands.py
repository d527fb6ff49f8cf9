"""Intervals about the fitted curve, by the delta method.

At a new row with derivatives g, the fitted mean has variance gᵀ·C·g for the covariance C. A new
reading adds its own noise, v[sensor]·law(x, mean)/w.
"""

from collections.abc import Hashable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from online_rwls.batch.problem.formula_mean import FormulaMean
from online_rwls.batch.problem.sample import (
    Table,
    count_rows,
    look_up,
    numbers,
    read_sensors,
    read_weights,
    stack,
    table_if_any,
)
from online_rwls.batch.problem.task import Estimate, Task
from online_rwls.batch.uncertainty.standard_errors import Inference
from online_rwls.kernels.batch.likelihood import SLOPES
from online_rwls.kernels.runtime.jit import Floats, Ints
from online_rwls.model.student import student_quantile
from online_rwls.model.text import unknown_name

POOLED = -1  # the code of a reading from any of the sensors
_FEWEST_DEGREES = 2.0  # below it, the linear approximation of a law's uncertainty runs wild


class NewRows(NamedTuple):
    """Rows at which a band is wanted."""

    data: Any  # as the mean takes it
    sensor: Any  # likewise
    law_inputs: Table
    codes: Ints  # each row's position among the fit's sensors, or POOLED
    w: Floats


class Bands:
    """The bands of one fit. A band is a mean, and a half-width about it."""

    def __init__(self, task: Task, estimate: Estimate, inference: Inference) -> None:
        self.task, self.estimate, self.inference = task, estimate, inference

    def read(self, data: Any, w: Any, sensor: Any) -> NewRows:
        """Check a user's rows for `of_reading`."""
        task, table = self.task, table_if_any(data, needed=isinstance(self.task.mean, FormulaMean))
        n = count_rows(table) if table else len(self.mean(data, sensor))
        law_inputs = {
            name: numbers(look_up(table, name, "the variance law"), f"column {name!r}")
            for name in task.law.inputs
        }
        weights = read_weights(table, w, n)
        if len(weights) != n:
            raise ValueError(f"data has {n} rows, but w has {len(weights)}")
        return NewRows(data, sensor, law_inputs, self.sensor_codes(table, sensor, n), weights)

    def sensor_codes(self, table: Table, sensor: Any, n: int) -> Ints:
        known: dict[Hashable, int] = {label: k for k, label in enumerate(self.task.rows.labels)}
        if sensor is None:
            return np.full(n, POOLED if len(known) > 1 else 0)
        if None in known:
            raise ValueError(f"the fit has no sensors, but got sensor={sensor!r:.80}")
        codes, labels = read_sensors(table, sensor, n, known)
        for label in labels:
            if label not in known:
                raise ValueError(f"no variance was fitted: {unknown_name(label, known, 'sensor')}")
        return np.array([known[label] for label in labels], np.int64)[codes]

    def mean(self, data: Any, sensor: Any) -> Floats:
        return self.task.mean.predict(data, self.estimate.params.copy(), sensor)

    @np.errstate(all="ignore")
    def of_mean(self, data: Any, sensor: Any, level: float) -> tuple[Floats, Floats]:
        mean, variance = self._mean_and_variance(data, sensor)
        return mean, student_quantile(level, self.inference.degrees) * np.sqrt(variance)

    def of_reading(self, rows: NewRows, level: float) -> tuple[Floats, Floats]:
        mean, variance = self._mean_and_variance(rows.data, rows.sensor)
        return mean, self._half_width(rows, mean, variance, level)

    def at_fitted_rows(self, rows: Ints, w: float, level: float) -> Floats:
        """The half-width alone, for a new reading of weight `w` at some of the fit's own rows."""
        sample, values = self.task.rows, self.estimate.solution.values[:, rows]
        law_inputs = {name: sample.columns[name][rows] for name in self.task.law.inputs}
        again = NewRows(None, None, law_inputs, sample.codes[rows], np.full(len(rows), w))
        return self._half_width(again, values[0], self.inference.variance_along(values[1:]), level)

    @np.errstate(all="ignore")
    def _half_width(self, rows: NewRows, mean: Floats, variance: Floats, level: float) -> Floats:
        scales, sensor_degrees = self._sensors
        law, law_doubt = self._law(rows, mean)
        noise = scales[rows.codes] * law / rows.w
        degrees = np.where(rows.w == np.inf, self.inference.degrees, sensor_degrees[rows.codes])
        if law_doubt is not None:
            # Satterthwaite: an estimated variance has 2/Var(log estimate) degrees of freedom.
            doubt = np.nan_to_num(law_doubt * (noise / (noise + variance)) ** 2)
            degrees = np.maximum(1 / (1 / degrees + doubt / 2), np.fmin(degrees, _FEWEST_DEGREES))
        elif len(degrees) and (degrees == degrees[0]).all():
            degrees = degrees[0]
        total = np.where(variance == np.inf, np.inf, variance + noise)
        return student_quantile(level, degrees) * np.sqrt(total)

    @np.errstate(all="ignore")
    def _mean_and_variance(self, data: Any, sensor: Any) -> tuple[Floats, Floats]:
        task, point = self.task, self.estimate.params.copy()
        values = task.mean.with_slopes(data, point, sensor, task.problem.lower, task.problem.upper)
        return values[0], self.inference.variance_along(values[1:])

    @cached_property
    def _sensors(self) -> tuple[Floats, Floats]:
        """Each sensor's unbiased v and its degrees of freedom, with the pooled ones last."""
        task, inference, variances = self.task, self.inference, self.estimate.variances
        noise = self.estimate.weighting.problem
        if task.problem.scale:
            return np.append(variances, task.problem.scale), np.full(len(variances) + 1, np.inf)
        counts = np.full(len(variances), inference.count)
        degrees = np.full(len(variances), inference.residual_degrees)
        if noise.n_sensors > 1:  # each pays for the parameters in proportion to its leverage
            counts = np.bincount(noise.codes, noise.frequency, noise.n_sensors)
            if noise.summary and noise.summary.counts is not None:
                counts = counts + noise.summary.counts
            degrees = counts - np.bincount(noise.codes, inference.leverages(), noise.n_sensors)
        scales = np.where(degrees > 0, variances * counts / degrees, np.inf)
        pooled = np.average(scales, weights=np.bincount(task.rows.codes))
        return np.append(scales, pooled), np.append(degrees, inference.residual_degrees)

    def _law(self, rows: NewRows, mean: Floats) -> tuple[Floats | float, Floats | None]:
        """The law at these rows; and, if it was learned, the variance of its logarithm."""
        tape, p = self.task.law.tape(list(rows.law_inputs)), self.task.p
        if tape is None:
            return 1.0, None
        columns = np.vstack([stack(rows.law_inputs, list(rows.law_inputs), len(mean)), mean])
        law, _, *slopes = tape.evaluate(columns, self.estimate.law_params.copy())
        law = np.where(law >= 0, law, np.nan)
        if not slopes:
            return law, None
        noise = self.estimate.weighting
        centres = noise.sensors[:, SLOPES + p :]  # where the scale alone decides the variance
        centres = np.vstack([centres, centres.mean(axis=0)])[rows.codes]
        moves = (np.transpose(slopes) / law[:, None] - centres) @ self._law_root
        return law, np.sum(moves**2, axis=1)

    @cached_property
    def _law_root(self) -> Floats:
        noise, p = self.estimate.noise, self.task.p
        return (Inference(noise, p) if noise else self.inference).root[p:]
