"""A nonlinear curve, learned row by row and refitted periodically."""

import warnings
from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import numpy as np

from online_rwls.model.hints import Errors, OnMissing
from online_rwls.model.laws import Law
from online_rwls.model.text import printable, with_values
from online_rwls.stream.curve.curve_specification import CurveSpecification
from online_rwls.stream.curve.curve_state import CurveState
from online_rwls.stream.curve.schedule import refit_curve
from online_rwls.stream.estimator import Estimator
from online_rwls.stream.inputs.timestamps import HalfLife
from online_rwls.stream.lifecycle import exclusive
from online_rwls.stream.results.noise_level import sensor_variances
from online_rwls.stream.results.summary import noise_lines, sensor_lines
from online_rwls.stream.state.model_state import State


class ExtendedLS(Estimator):
    """Extended least squares for a nonlinear mean, with a variance law and several sensors.

    Each row moves the parameters by a Gauss-Newton step. Periodic refits maximise the likelihood
    of the buffered rows together with a summary of all the earlier ones.

    Parameters
    ----------
    formula
        The mean, such as "a*exp(-k*t)", or a dict of formulas by sensor.
    start
        Starting values by name; the other names are inputs. With None, the names that the first
        row lacks are the parameters, and a start is found.
    variance
        The law of the noise, as in `RWLS`. None is constant.
    bounds
        `(lower, upper)` by name, with None for no limit. Equal bounds fix a parameter, and
        `conf_int` is cut at them.
    refit_every
        Rows between refits once the fit has settled. None picks a schedule.
    buffer_size
        The latest rows, at least this many, are kept as they are.
    half_life, forgetting
        How fast old rows fade: the age, in rows or as a timedelta, at which a row has half its
        weight, or the same as a factor per row. None forgets nothing.
    robust
        Whether to give outliers in y little or no weight.
    on_missing
        "skip" counts a row with None, NaN or infinity in `n_skipped`; "raise" refuses it.

    Examples
    --------
    A simulated decay with 5% noise:

    >>> import numpy as np
    >>> from online_rwls.variance import Power
    >>> rng = np.random.default_rng(0)
    >>> t = rng.uniform(0, 10, 5000)
    >>> model = ExtendedLS("a*exp(-k*t)", variance=Power(2))
    >>> model.learn_many({"t": t}, 8 * np.exp(-0.3 * t) * rng.normal(1, 0.05, 5000))
    >>> {name: round(value, 1) for name, value in model.params.items()}
    {'a': 8.0, 'k': 0.3}
    """

    _is_only_memory = False

    def __init__(
        self,
        formula: str | Mapping[Hashable, str],
        start: Mapping[str, float | None] | None = None,
        variance: Law | None = None,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        refit_every: int | None = None,
        buffer_size: int = 2000,
        half_life: HalfLife = None,
        forgetting: float | None = None,
        robust: bool = False,
        on_missing: OnMissing = "skip",
    ) -> None:
        # Copies, so that a later change to the caller's dicts cannot reach the model.
        self.formula = dict(formula) if isinstance(formula, Mapping) else formula
        self.start = dict(start) if isinstance(start, Mapping) else start
        self.bounds = dict(bounds) if isinstance(bounds, Mapping) else bounds
        self.variance, self.refit_every, self.buffer_size = variance, refit_every, buffer_size
        self.half_life, self.forgetting = half_life, forgetting
        self.robust, self.on_missing = robust, on_missing
        super().__init__(State(CurveSpecification(self)))

    @classmethod
    def _unit_test_params(cls) -> Iterator[dict[str, Any]]:
        yield {"formula": "a + b*gallup", "start": {"a": 0.0, "b": 1.0}}

    @exclusive
    def refit(self) -> None:
        """Refit now, to full precision. While all rows are in the buffer this is `rw.fit`."""
        if self.n_seen:
            draft = self._state.draft()
            warning = refit_curve(draft, explicit=True)
            self._state.commit(draft)
            if warning:
                warnings.warn(warning, RuntimeWarning, stacklevel=3)

    @property
    @exclusive
    def n_failed_refits(self) -> int:
        """How many refits failed and left the previous estimate in place."""
        return int(self._state["curve"]["failures"]) if self._state.schema.bound else 0

    @property
    def sensor_variances(self) -> dict[Hashable, float]:
        """Each sensor's variance as of the last refit, or infinity before its first.

        With a law, this is the factor that multiplies it. Rows given no sensor are under None.
        """
        return self._with_state(sensor_variances)

    @exclusive
    def conf_int(
        self, level: float = 0.95, errors: Errors = "independent"
    ) -> dict[Hashable, tuple[float, float]]:
        intervals, schema = super().conf_int(level, errors), self._state.schema
        if not schema.bound:
            return intervals
        ends = np.clip(np.transpose(list(intervals.values())), schema.mean.lower, schema.mean.upper)
        return dict(zip(intervals, map(tuple, ends.T.tolist()), strict=True))

    @property
    @exclusive
    def variance_params(self) -> dict[str, float]:
        """The variance law's parameters, given or learned; NaN until there is an estimate."""
        schema = self._state.schema
        if not schema.bound:
            return {}
        return schema.mean.law.report(CurveState(self._state).point()[schema.p :])

    def _noise_lines(self) -> list[str]:
        if not (schema := self._state.schema).bound:
            return []
        lines = [
            printable(f"Mean: {schema.mean.mean}"),
            *noise_lines(self._state, CurveState(self._state).typical_mean()),
            f"Noise law: {with_values(schema.mean.law, self.variance_params)}",
        ]
        lines += [f"Failed refits: {self.n_failed_refits}"] * bool(self.n_failed_refits)
        return lines + sensor_lines(self._state) + self._age_lines()
