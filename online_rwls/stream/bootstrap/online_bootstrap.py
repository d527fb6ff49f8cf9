"""Error bars from randomly weighted replicates, learned online."""

import secrets
from collections.abc import Callable, Hashable, Iterator
from contextlib import nullcontext
from typing import Any, Generic, Literal, TypeVar

import numpy as np

from online_rwls.kernels.online import replicates as kernels
from online_rwls.kernels.online.driver import (
    DESIGN,
    KEPT,
    LOWER,
    NOISE_SHARE,
    PREDICTION,
    STD,
    UPPER,
    WEIGHT,
    Forecast,
    Z,
)
from online_rwls.kernels.online.replicates import LEAST_REPLICATES
from online_rwls.kernels.runtime.entry_points import entry_point
from online_rwls.kernels.runtime.jit import Floats
from online_rwls.kernels.tracking.layout import PROGRESS, PROGRESS_AT
from online_rwls.model.arguments import check_choice, check_count, check_level
from online_rwls.model.columns import as_float
from online_rwls.model.hints import Errors, Reading, Row, Time
from online_rwls.model.serial_correlation import check_errors
from online_rwls.model.student import student_quantile
from online_rwls.stream import feeding
from online_rwls.stream.backtest import backtest_lines
from online_rwls.stream.blocks.block import require
from online_rwls.stream.bootstrap.early_rows import EarlyRows, as_early_rows
from online_rwls.stream.bootstrap.ensemble import Ensemble
from online_rwls.stream.estimator import Estimator, check_estimator
from online_rwls.stream.inputs.rows import Rows, as_mapping
from online_rwls.stream.interrupts import undone_on_error
from online_rwls.stream.lifecycle import check_refits, exclusive
from online_rwls.stream.recursive_wls import RecursiveWLS
from online_rwls.stream.results.summary import render
from online_rwls.stream.state.inference import LEAST_DOF, intervals
from online_rwls.stream.wrapper import Wrapper

_KEPT = PROGRESS_AT + PROGRESS.names.index("kept")
_CHUNK = 4096
_MAX_REPLICATES = 100_000
_SEED_BITS = 53  # the kernels hold a seed in a float
_Model = TypeVar("_Model", bound=Estimator)


class Bootstrap(Wrapper, Generic[_Model]):
    """An online bootstrap around a streaming estimator.

    Each replicate learns every row at a random weight of mean 1. Their scatter gives errors that
    hold even where the model has the noise wrong. Predictions stay the model's own.

    Parameters
    ----------
    model
        A `RecursiveWLS`, `RWLS`, `RelativeWeighting` or `ExtendedLS` that has learned nothing,
        and has no window. A copy does the learning, and is kept as `model`.
    n_replicates
        The standard errors are good to about 1/√(2·n_replicates).
    weights
        "poisson" or "exponential".
    seed
        Fixes the replicates, however the rows arrive.

    Examples
    --------
    Simulated noise that grows with |x|, which `RecursiveWLS` takes for constant:

    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=2000)
    >>> model = Bootstrap(RecursiveWLS(), seed=0)
    >>> model.learn_many({"x": x}, 2 * x + x * rng.normal(size=2000))
    >>> round(model.model.stderr["x"], 2), round(model.stderr["x"], 2)
    (0.02, 0.04)
    """

    __slots__ = ("_early_rows", "_ensemble", "_seeds")
    _merge_ignores = ("model", "seed")

    _why_no_bootstrap = "it has replicates already"

    def __init__(
        self,
        model: _Model,
        n_replicates: int = 200,
        weights: Literal["poisson", "exponential"] = "poisson",
        seed: int | None = None,
    ) -> None:
        check_estimator(model, lambda kind: not kind._why_no_bootstrap)
        if reason := model._why_no_bootstrap:
            name = type(model).__name__
            article = "an" if name[0] in "AEIOU" else "a"
            raise TypeError(f"cannot bootstrap {article} {name}: {reason}")
        if window := getattr(model, "window", None):
            raise ValueError(
                f"cannot bootstrap a model with window={window}: replicates cannot unlearn a row; "
                "use half_life in its place"
            )
        if model.n_seen:
            raise ValueError(
                f"the model has already learned {model.n_seen} rows, which the replicates would "
                "lack; pass a new one, such as model.clone()"
            )
        check_count("n_replicates", n_replicates, 2, _MAX_REPLICATES)
        check_choice("weights", weights, ("poisson", "exponential"))
        if seed is not None:
            check_count("seed", seed, 0)
        self.model: _Model = model.clone()
        self.n_replicates = n_replicates
        self.weights = weights
        self.seed = seed
        super().__init__()
        # Its own seed, then those of the models merged into it.
        self._seeds = [secrets.randbits(_SEED_BITS) if seed is None else int(seed) % 2**_SEED_BITS]
        self._ensemble = Ensemble(self._state.schema.p, n_replicates, **self._plan())
        self._early_rows = EarlyRows(self._state.spec.rows_to_settle)

    @classmethod
    def _unit_test_params(cls) -> Iterator[dict[str, Any]]:
        yield {"model": RecursiveWLS(), "n_replicates": 8}

    def _plan(self) -> dict[str, Any]:
        settings = self._state.schema.settings
        return {
            "exponential": self.weights == "exponential",
            "seed": self._seeds[0],
            "l2": settings.get("l2", 0.0),
            "first_penalised": settings["intercept"],
        }

    def _grown(self) -> Ensemble:
        """The replicates, with a column for each of the model's parameters."""
        return self._ensemble.grown(self._state.schema.p)

    # Learning and predicting

    def learn_one(
        self, x: Row, y: Reading, w: Reading = 1.0, t: Time = None, sensor: Hashable = None
    ) -> None:
        with self._lock:
            state = self._state
            if not state.spec.is_linear:
                rows = feeding.row_as_table(state, x, {"y": y, "w": w, "t": t, "sensor": sensor})
                self._feed(rows, np.empty((0, 1)), 0.0)
                return
            before = self._ensemble.rows, self._early_rows
            state.memory[_KEPT] = 0.0  # until a row is learned, as in a state that has just grown
            try:
                self.model.learn_one(x, y, w, t, sensor)
                self._catch_up(x, y, w, sensor, *before)
            except BaseException:  # Ctrl-C may fall between the two
                self._catch_up(x, y, w, sensor, *before)
                raise

    def _catch_up(
        self, x: Any, y: Any, w: Any, sensor: Hashable, drawn: float, early_rows: EarlyRows
    ) -> None:
        """Teach the replicates the row, if the model has learned it and they have not."""
        state = self._state
        if (kept := state.memory.item(_KEPT)) and self._ensemble.rows == drawn:
            if self._ensemble.p != state.schema.p:
                self._ensemble = self._ensemble.grown(state.schema.p)
            # In the order of an `EarlyRow`; the kernel reads only the target and the features.
            number = state.conventions.number_of(state.spec.label(sensor))
            given = as_float(y, "y"), as_float(w, "w"), kept, number
            if not (row := feeding.routine_row(state.schema, given, x)):
                values = feeding.row_values(state, state.schema, as_mapping(x)[0])
                row = feeding.as_bytes(*given, *values)
            if early_rows.room:
                self._early_rows = early_rows.adding(np.frombuffer(row)[None])
            entry_point(kernels.learn_last_row)(state.memory, row, self._ensemble.view.memory)
        if early_rows.room:
            self._review_if_due()

    def _forecast_one(
        self, x: Any, w: float, sensor: Hashable, quantile: float, t: Any, ahead: Any
    ) -> Forecast:
        trace, given = np.empty((UPPER + 1, 1)), {"w": w, "sensor": sensor, "t": t, "ahead": ahead}
        self._feed(feeding.row_as_table(self._state, x, given), trace, quantile)
        mean, std, _, lower, upper = trace[:, 0].tolist()
        return mean, std, lower, upper

    @exclusive
    def _feed(self, rows: Rows, trace: Floats, quantile: float) -> None:
        rows, start = feeding.checked(self._state, rows), 0
        if rows.log and not rows.n:  # the names of the parameters, with no values
            self.model._feed(rows, trace, quantile)
        most = 1 if rows.log and rows.log.stderr is not None else _CHUNK
        while start < rows.n:
            until_review = self._early_rows.until_review * rows.learning
            part = rows[start : start + min(most, until_review or most)]
            with undone_on_error(self._undo()) if rows.learning else nullcontext():
                self._feed_part(part, trace[:, start : start + part.n], quantile)
            if part.log and most == 1 and self.n_seen:  # the replicates', in place of the model's
                errors = self.stderr
                part.log.record(list(errors), None, np.array([list(errors.values())]))
            start += part.n

    def _feed_part(self, rows: Rows, trace: Floats, quantile: float) -> None:
        lessons, state = feeding.full_trace(self._state, rows, quantile), self._state
        ensemble = self._ensemble.grown(len(lessons) - DESIGN)
        variances = ensemble.follow(lessons, rows.learning, with_variances=len(trace) > STD)
        if len(variances):
            _use_variances(lessons, variances)
        trace[:] = lessons[: len(trace)]
        if not rows.learning or ensemble.p != state.schema.p:
            return
        self._ensemble = ensemble
        if self._early_rows.room and len(learned := np.flatnonzero(lessons[WEIGHT] >= 0)):
            new = as_early_rows(state, rows[learned], lessons[KEPT, learned])
            self._early_rows = self._early_rows.adding(new)
            self._review_if_due()

    def _review_if_due(self) -> None:
        if self._early_rows.room and not self._early_rows.until_review:
            state, reviewed = self._state, self._early_rows.reviewed()
            if reviewed.room or state.spec.is_settled(state):
                self._rebuild()
            else:  # they would stay linearised at a poor fit
                self._ensemble = self._ensemble.blank(self._ensemble.p)
            self._early_rows = reviewed

    def _rebuild(self) -> None:
        """Teach the early rows afresh, as the model now weighs and linearises them."""
        rows, kept = self._early_rows.rows(self._state)
        lessons = feeding.full_trace(self._state, rows, 0.0)
        unusable = ~np.isfinite(lessons[WEIGHT:]).all(axis=0)
        lessons[WEIGHT:, unusable], lessons[KEPT] = 0.0, kept
        ensemble = self._ensemble.blank(len(lessons) - DESIGN)
        ensemble.follow(lessons, learning=True, with_variances=False)
        self._ensemble = ensemble

    @exclusive
    def refit(self) -> None:
        """Refit the model: an `RWLS`, a `RelativeWeighting` or an `ExtendedLS`."""
        check_refits(self.model)
        with undone_on_error(self._undo()):
            self.model.refit()  # type: ignore[attr-defined]
            if len(self._early_rows.table):
                self._rebuild()

    def _mean_reach(self, trace: Floats, level: float) -> Floats:
        ensemble = self._ensemble.grown(len(trace) - DESIGN)
        variances = ensemble.follow(trace, learning=False, with_variances=True)
        return self._quantile(level) * np.sqrt(variances)

    # Results

    @property
    @exclusive
    def replicates(self) -> Floats:
        """The parameters of each identified replicate: replicates by parameters."""
        replicates = np.array(list(self.params.values())) + self._grown().deviations()
        return replicates if self.n_seen else replicates[:0]

    @property
    def n_unidentified(self) -> int:
        """How many replicates are left out because their rows do not yet identify them."""
        return self.n_replicates - len(self.replicates)

    @property
    @exclusive
    def covariance(self) -> Floats:
        """The covariance of the replicates, in the order of `params`; infinite where unknown."""
        covariance, replicates = self.model.covariance, self.replicates
        if len(replicates) < min(LEAST_REPLICATES, self.n_replicates):
            return np.full_like(covariance, np.inf)
        return np.where(np.isinf(covariance), np.inf, np.cov(replicates, rowvar=False))

    def _quantile(self, level: float) -> float:
        """The multiple of a standard error that allows for few rows and few replicates."""
        dof = max(float(self._uncertainty().dof), LEAST_DOF)
        shrinkage = (dof / (dof + self._state.schema.p)) ** 0.5
        joint_dof = 1.0 / (1.0 / dof + 1.0 / max(len(self.replicates) - 1, 1))
        return student_quantile(check_level(level), joint_dof) / shrinkage

    @exclusive
    def conf_int(
        self, level: float = 0.95, errors: Errors = "independent"
    ) -> dict[Hashable, tuple[float, float]]:
        if check_errors(errors):  # the replicates weigh each row on its own, and cannot show that
            return self.model.conf_int(level, errors)
        return intervals(self.params, self._quantile(level) * np.sqrt(np.diag(self.covariance)))

    @property
    def variance_params(self) -> dict[str, float]:
        return self.model.variance_params

    @property
    def sensor_variances(self) -> dict[Hashable, float]:
        """Those of the model, which must be a `RelativeWeighting` or an `ExtendedLS`."""
        return self.model.sensor_variances  # type: ignore[attr-defined]

    @exclusive
    def summary(self) -> str:
        lines = self.model._noise_lines() + backtest_lines(self)
        if self._autocorrelation is None:  # else the errors shown are the model's own
            used, left_out = len(self.replicates), self.n_unidentified
            ending = f"; {left_out} more are not yet identified." if left_out else "."
            lines.insert(0, f"Errors come from {used} replicates ({self.weights} weights){ending}")
        return render(f"Bootstrap of {type(self.model).__name__}", self, lines)

    # Merging and saving

    def _check_merge(self, other: Any) -> None:
        self.model._check_same_arguments(other.model, self.model._merge_ignores)
        self.model._check_merge(other.model)
        if self._state.spec.rows_to_settle or self._state.schema.ridge.any():
            raise ValueError(
                "cannot merge these bootstraps: their replicates hold a ridge penalty, or "
                "weights that each shard estimated for itself"
            )
        if set(self._seeds) & set(other._seeds):
            raise ValueError(
                f"cannot merge bootstraps that share the seed {other.seed}: different rows would "
                "have the same random weights; give each shard its own"
            )

    def _merge(self, other: Any) -> None:
        self._check_merge(other)
        with undone_on_error(self._undo()):
            if join := self._state.merge(other._state):
                ensemble = self._ensemble = self._grown()
                ensemble.block.merge(ensemble.view, other._ensemble.view, join)
            self._seeds = self._seeds + other._seeds

    def _undo(self) -> Callable[[], None]:
        undo_model, early_rows, seeds = super()._undo(), self._early_rows, self._seeds
        ensemble = self._ensemble.copy(self._ensemble.p)

        def undo() -> None:
            undo_model()
            self._ensemble, self._early_rows, self._seeds = ensemble, early_rows, seeds

        return undo

    def _export(self) -> dict[str, Any]:
        ensemble = self._grown()
        return {
            "model": self._state.export(),
            "seeds": list(self._seeds),
            "replicates": ensemble.block.export(ensemble.view.memory),
            "early_rows": self._early_rows.export(self._state),
        }

    def _restore(self, learned: dict[str, Any]) -> None:
        state, seeds = self._state, list(learned["seeds"])
        numbers = state.restore(learned["model"])
        are_sound = all(type(seed) is int and 0 <= seed < 2**_SEED_BITS for seed in seeds)
        require(bool(seeds) and are_sound, "a seed is odd")
        self._seeds, p = seeds, state.schema.p
        self._ensemble = Ensemble.restored(
            learned["replicates"], p, self.n_replicates, **self._plan()
        )
        self._early_rows = EarlyRows.restored(learned["early_rows"], state, numbers)


@np.errstate(all="ignore")
def _use_variances(trace: Floats, variances: Floats) -> None:
    """Put the replicates' variance of each prediction in place of the model's own."""
    std, known = trace[STD], np.isfinite(trace[STD])
    stretch = np.where(known, np.sqrt(trace[NOISE_SHARE] + variances / std / std), 1.0)
    trace[STD] *= stretch
    trace[Z] /= stretch
    for end in (LOWER, UPPER):
        trace[end] = trace[PREDICTION] + (trace[end] - trace[PREDICTION]) * stretch
