"""Regression that also learns the curve, the interactions and the lag of a sensor's response."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from online_rwls.kernels.flexible import flexible_update
from online_rwls.kernels.flexible.bends import MOST_FEATURES
from online_rwls.kernels.flexible.thinning import next_refit
from online_rwls.kernels.online.driver import DESIGN
from online_rwls.kernels.runtime.jit import Floats
from online_rwls.model.arguments import check_flags
from online_rwls.model.hints import OnMissing
from online_rwls.model.laws import Law
from online_rwls.stream.adaptive_rwls import AdaptiveRWLS, DriftSpecification
from online_rwls.stream.blocks.block import Block
from online_rwls.stream.blocks.flexible_blocks import BentFilters, BentSnapshots, Past, Sample
from online_rwls.stream.estimator import Estimator
from online_rwls.stream.flexible import findings, ridge
from online_rwls.stream.inputs.ages import read_least_age
from online_rwls.stream.inputs.rows import normal_quantile
from online_rwls.stream.lifecycle import exclusive
from online_rwls.stream.results import drifting
from online_rwls.stream.state.bound_law import BoundLaw
from online_rwls.stream.state.inference import Uncertainty
from online_rwls.stream.state.model_state import State
from online_rwls.stream.state.schema import Schema

_DOUBTED = 0.2  # of the size of the bends: roughly their error, in simulations of smooth curves


class _Specification(DriftSpecification):
    remainder = "(bends, lags and this row's blend)"

    def __init__(self, model: Any, least_age: float) -> None:
        check_flags(lags=model.lags)
        self.follows_inputs = bool(model.lags)
        own = {"added_features": 1, "design_at": flexible_update.DESIGN_AT, "least_age": least_age}
        super().__init__(model, flexible_update, model.variance, False, **own)

    def schema(self, names: Sequence[Hashable], room: int) -> Schema:
        if len(names) > MOST_FEATURES:
            raise ValueError(
                f"these rows would give the model {len(names)} features, and the limit of "
                f"{self.name} is {MOST_FEATURES}: it has a term for each pair; use AdaptiveRWLS"
            )
        return super().schema(names, room)

    def blocks(self, p: int, law: BoundLaw, room: int) -> dict[str, Block | None]:
        return super().blocks(p + 1, law, room) | {
            "snapshots": BentSnapshots(p),
            "filters": BentFilters(p),
            "shown": Past(p - 1),
            "asked": Past(p - 1),
            "sample": Sample(p - 1),
        }

    def estimates(self, schema: Schema, memory: Floats) -> Floats:
        return np.delete(super().estimates(schema, memory), 1, axis=-1)

    def uncertainty(self, schema: Schema, memory: Floats) -> Uncertainty:
        found = super().uncertainty(schema, memory)
        return Uncertainty(np.delete(np.delete(found.covariance, 1, -1), 1, -2), found.dof)

    def describe(self, state: State) -> list[str]:
        return findings.lines(state) + super().describe(state)

    def refit_if_due(self, state: State) -> None:
        sample = state["sample"]
        if sample["count"] >= next_refit(float(sample["refitted"]), len(state.schema.names)):
            ridge.refit(state)


class FlexibleRWLS(AdaptiveRWLS):
    """An `AdaptiveRWLS` that also learns curves, interactions and lags, with nothing to tune.

    It refits bounded terms for these to a sample of its readings, and its filters learn how far to
    believe them. Beyond the inputs that it has seen it goes on as a line, with wider intervals.
    `params` are those of the line; `summary()` and `plot.effects` show the rest. It takes up to 20
    features.

    The lags follow every row given to `learn_one`, `learn_many` or `run`, with or without a
    reading, and go by the clock if rows come with `t`. `predict_many` takes its rows as the next
    ones, in order. `predict_one` changes nothing, so follow it with `learn_one(x, None)` when there
    is no reading. Otherwise the lags go stale, and are left out of any forecast whose time, age or
    inputs show that.

    Parameters
    ----------
    variance
        The law of the noise, as for `RWLS`. None learns it.
    lags
        Whether the mean may depend on earlier rows. False is for independent samples.
    ahead
        The least age of a forecast, in rows. It is for callers that hold rows back without saying
        so, such as river's delayed evaluation. It changes nothing that is learned.
    robust
        Whether to give outliers less weight, and gross ones none.
    on_missing
        "skip" a row with a missing value, which then only ages the forecast, or "raise".

    Examples
    --------
    A simulated sensor that saturates:

    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> x = rng.uniform(0, 10, 3000)
    >>> y = 2 * np.tanh(x / 3) + rng.normal(0, 0.05, 3000)
    >>> model = FlexibleRWLS(lags=False)
    >>> model.learn_many({"x": x}, y)
    >>> model.predict_many({"x": [1, 5, 9]}).round(1)
    array([0.6, 1.9, 2. ])
    """

    fit_intercept = True
    _is_only_memory = False

    def __init__(
        self,
        variance: Law | None = None,
        *,
        lags: bool = True,
        ahead: float = 1,
        robust: bool = False,
        on_missing: OnMissing = "skip",
    ) -> None:
        self.variance, self.lags, self.ahead = variance, lags, ahead
        self.robust, self.on_missing = robust, on_missing
        Estimator.__init__(self, State(_Specification(self, read_least_age(ahead))))

    @exclusive
    def _effects(self) -> findings.Effects | None:
        return findings.Effects(self._state) if self._state["sample"]["refitted"] else None

    def _mean_reach(self, trace: Floats, level: float) -> Floats:
        """The filters' doubt, and that of the bends, whose shape the ridge holds back."""
        state, bends = self._state, self._state["filters"]["bends"]
        design = np.vstack([np.ones(trace.shape[1]), trace[DESIGN:][: state.schema.p]])
        of_filters = drifting.mean_reach(state, design, level)
        of_bends = _DOUBTED * normal_quantile(level) * float(bends["in_use"] * bends["size"])
        return np.hypot(of_filters, of_bends)
