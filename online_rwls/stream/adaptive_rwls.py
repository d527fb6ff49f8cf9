"""Regression whose coefficients drift, at rates that it learns."""

from dataclasses import replace

import numpy as np
from river import base

from online_rwls.kernels.drift import adaptive_update
from online_rwls.kernels.online.driver import DESIGN, LOWER, PREDICTION, STD, UPPER
from online_rwls.kernels.runtime.jit import Floats
from online_rwls.model.hints import OnMissing
from online_rwls.model.laws import Law
from online_rwls.stream.blocks.block import Block
from online_rwls.stream.blocks.drift_blocks import (
    Blends,
    Covariances,
    FeatureScales,
    Filters,
    FilterSnapshots,
)
from online_rwls.stream.estimator import Estimator
from online_rwls.stream.inputs.ages import read_least_age
from online_rwls.stream.inputs.rows import Rows
from online_rwls.stream.lifecycle import exclusive
from online_rwls.stream.linear import LinearSpecification
from online_rwls.stream.results import drifting
from online_rwls.stream.results.age_summary import drift_lines
from online_rwls.stream.results.trace import blank_trace
from online_rwls.stream.state.bound_law import BoundLaw
from online_rwls.stream.state.inference import Uncertainty
from online_rwls.stream.state.model_state import State
from online_rwls.stream.state.schema import Schema


class DriftSpecification(LinearSpecification):
    keeps_time = mean_ages = True
    keeps_scores = False
    blocks_of_errors = "filters", "covariances", "feature_scales", "blends"
    remainder = "(this row's blend)"  # the blend of the filters depends on the row and the age

    def blocks(self, p: int, law: BoundLaw, room: int) -> dict[str, Block | None]:
        features = p - self.intercept
        return {
            "snapshots": FilterSnapshots(features),
            "law": law.block,
            "filters": Filters(features),
            "covariances": Covariances(features),
            "feature_scales": FeatureScales(features),
            "blends": Blends(),
        }

    def estimates(self, schema: Schema, memory: Floats) -> Floats:
        return drifting.coefficients(schema.view(memory), self.intercept)

    def uncertainty(self, schema: Schema, memory: Floats) -> Uncertainty:
        return drifting.uncertainty(schema.view(memory), self.intercept)

    def correlated_uncertainty(self, schema: Schema, memory: Floats) -> Uncertainty:
        raise ValueError(
            f'errors="correlated" is for fixed coefficients; {self.name} takes errors that '
            "persist for drift, and its usual intervals allow for that"
        )

    def serial_correlation(self, schema: Schema, memory: Floats) -> None:
        return None

    def describe(self, state: State) -> list[str]:
        return drift_lines(state)

    def why_not_mergeable(self) -> str:
        return "coefficients that drift depend on the order of all the rows"


class AdaptiveRWLS(Estimator, base.MiniBatchRegressor):
    """A linear mean whose offset and gains drift, with nothing to tune.

    Twelve Kalman filters follow the coefficients, from not at all to as fast as the rows come. The
    model backtests them on its own stream, and blends them differently for each age of forecast:
    the quick ones for the next row, the long-run fit for far ahead. A steady trend is carried on.
    `params` and `stderr` describe the coefficients now. If rows come with `t`, drift and age go by
    the clock, and a reading may come late.

    Parameters
    ----------
    variance
        The law of the noise, as for `RWLS`. None learns it.
    ahead
        The least age of a forecast, in rows. It is for callers that hold readings back without
        saying so, such as river's delayed evaluation. It changes nothing that is learned.
    fit_intercept
        Whether the mean has an offset. Without one, only the gains drift.
    robust
        Whether to give outliers less weight, and gross ones none.
    on_missing
        "skip" a row with a missing value, which then only ages the forecast, or "raise".

    Examples
    --------
    A simulated sensor whose gain falls from 2 to 1:

    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> x = rng.uniform(0, 10, 5000)
    >>> y = np.linspace(2, 1, 5000) * x + rng.normal(0, 0.1, 5000)
    >>> model = AdaptiveRWLS()
    >>> model.learn_many({"x": x}, y)
    >>> round(model.params["x"], 1)
    1.0
    >>> [round(model.predict_one({"x": 10}, ahead=age)) for age in (1, float("inf"))]
    [10, 15]
    """

    # The filters take the place of these arguments of the other linear estimators.
    half_life = forgetting = None
    l2 = 0.0
    _why_no_bootstrap = (
        "replicates stand for fixed coefficients, and its own drift; its stderr and conf_int "
        "already allow for that"
    )

    def __init__(
        self,
        variance: Law | None = None,
        *,
        ahead: float = 1,
        fit_intercept: bool = True,
        robust: bool = False,
        on_missing: OnMissing = "skip",
    ) -> None:
        self.variance, self.ahead, self.fit_intercept = variance, ahead, fit_intercept
        self.robust, self.on_missing = robust, on_missing
        spec = DriftSpecification(self, adaptive_update, variance, least_age=read_least_age(ahead))
        super().__init__(State(spec))

    def _mean_reach(self, trace: Floats, level: float) -> Floats:
        return drifting.mean_reach(self._state, trace[DESIGN:][: self._state.schema.p], level)

    @exclusive
    @np.errstate(all="ignore")
    def _mean_band(self, rows: Rows, level: float) -> tuple[Floats, Floats]:
        """Age adds the same variance as to a reading, whose interval also bounds the band."""
        lower, upper = super()._mean_band(rows, level)
        (aged, quantile), fresh = blank_trace(rows.n, level), blank_trace(rows.n, None)[0]
        self._feed(rows, aged, quantile)
        self._feed(replace(rows, ahead=np.ones(rows.n)), fresh, 0.0)
        added = np.fmax(aged[STD] ** 2 - fresh[STD] ** 2, 0.0)
        reach = np.hypot(0.5 * (upper - lower), quantile * np.sqrt(added))
        mean = aged[PREDICTION]
        return np.maximum(mean - reach, aged[LOWER]), np.minimum(mean + reach, aged[UPPER])
