"""A curve's state as a refit sees it: reading the rows, and writing the answer back."""

import numpy as np

from online_rwls.batch.weighting.robust import is_far
from online_rwls.kernels.linalg.triangle import factor_size
from online_rwls.kernels.policies.extremes import LEAST_SQUARE
from online_rwls.kernels.policies.outliers import FAR_INPUT, SCREENED_OUT
from online_rwls.kernels.runtime.jit import Floats
from online_rwls.kernels.updates.curve_update import INPUTS, PRECISION, SENSOR_OF_ROW, TRUST, Y
from online_rwls.model.formula import SENSOR as SELECTOR
from online_rwls.stream.blocks.block import View
from online_rwls.stream.blocks.factor_block import learn_rows, unit_triangle
from online_rwls.stream.blocks.noise_block import restart_noise
from online_rwls.stream.curve import folding
from online_rwls.stream.curve.refitting import Refit
from online_rwls.stream.state.model_state import State

_WINDUP_FIELDS = ("lost", "window_rows", "window_errors")


def _replace_rows(listing: View, rows: Floats) -> None:
    rows = rows.copy()  # they may be the listing's own
    listing["items"].memory[:] = 0.0
    listing["count"] = len(rows)
    listing["items"].memory[:] = rows


class CurveState:
    """Live views of a state, valid until it next grows."""

    def __init__(self, state: State) -> None:
        self._state, self._model, self._law = state, state.schema.mean, state["law"]
        self._factor = state["estimate"]["factor"]
        self.params, self.age = state["curve"]["params"], float(state["clock"]["age"])

    @property
    def buffer(self) -> Floats:
        return self._state["buffer"]["items"].memory

    def all_rows(self) -> Floats:
        pooled = self._state["pooled"]["items"].memory
        return np.concatenate([pooled, self.buffer]) if len(pooled) else self.buffer

    def count(self) -> float:
        """The rows so far, each at the weight of its age."""
        return float(self._factor["count"])

    def point(self) -> Floats:
        """The mean's parameters, then the law's: NaN until a refit has set them."""
        known = 1.0 if self._law["ready"] else np.nan
        return np.concatenate([self.params, known * self._law["params"]])

    def quadratic(self) -> Floats:
        """The linear remainder of the pooled rows, and the floors against wind-up."""
        parts = [self._faded_remainder()]
        if self._state.spec.fades and self._state["progress"]["screened"]:
            rows = np.sqrt(self._factor["floors"])[:, None] * unit_triangle(self._factor)
            parts.append(np.column_stack([rows, rows @ self.params]))
        return np.concatenate(parts)

    def _faded_remainder(self) -> Floats:
        half_lives = self.age - self._state["curve"]["remainder_age"]
        kept = 2.0 ** -np.clip(half_lives, 0.0, folding.MOST_HALF_LIVES)
        return np.sqrt(kept) * self._state["remainder"]["items"].memory

    def _evaluate(self, rows: Floats) -> tuple[Floats, Floats, Floats]:
        """The mean, its gradient and the variance at weight 1, for buffered rows."""
        model, sensors = self._model, self._state["sensors"]["items"]
        columns = np.vstack([rows[:, INPUTS:].T, rows[:, SENSOR_OF_ROW] - 1.0])
        mean = model.mean
        tape = mean.formula.tape([*model.inputs, SELECTOR, *mean.params], mean.params)
        values = tape.evaluate(columns, self.params.copy())
        by_number, known = np.ones(len(self._state.conventions.sensors) + 1), sensors["variance"]
        by_number[sensors["number"].astype(np.int64)] = np.where(known, known, 1.0)
        variances = by_number[rows[:, SENSOR_OF_ROW].astype(np.int64)]
        return values[0], values[1:], variances * self._law_at(rows, values[0])

    def typical_mean(self) -> float:
        """The median size of the mean at the latest rows; NaN before the first."""
        rows = self.buffer
        return float(np.median(np.abs(self._evaluate(rows)[0]))) if len(rows) else np.nan

    def _law_at(self, rows: Floats, means: Floats) -> Floats:
        """The law as the kernel uses it."""
        law, tape = self._law, self._model.law.tape(self._model.inputs)
        if tape is None or not law["ready"]:
            return np.ones(len(rows))
        columns = np.vstack([rows[:, INPUTS:].T, means])
        return law["multiplier"] * tape.evaluate(columns, law["params"].copy(), 1)[0]

    def fold(self, keep: int) -> None:
        """Pool all but the latest rows of the buffer."""
        state = self._state
        pooled, within = folding.fold(self.all_rows()[:-keep], self.age, self._evaluate)
        _replace_rows(state["pooled"], pooled)
        if state["curve"]["settled"]:
            within[:, -1] += within[:, :-1] @ self.params
            stacked = np.concatenate([self._faded_remainder(), within])
            triangle = np.asarray(np.linalg.qr(stacked, mode="r"))
            _replace_rows(state["remainder"], triangle[: self._model.p])
            state["curve"]["remainder_age"] = self.age
        _replace_rows(state["buffer"], self.buffer[-keep:])

    def take_up(self, answer: Refit, reseed: bool) -> None:
        """Make a refit's answer the estimate. `reseed` also replaces what early errors taught."""
        information, settled = answer.information(), answer.is_settled()
        if not np.isfinite(information).all():
            raise np.linalg.LinAlgError("the information matrix is not finite")
        progress, buffer = self._state["progress"], self.buffer
        self.params[:] = answer.params
        buffer[:, TRUST] = answer.trust[len(answer.trust) - len(buffer) :]
        self._set_noise(answer, reseed)
        self._set_information(information, answer.count, keep_floors=not reseed)
        self._state["curve"]["settled"] = settled
        progress["refits"] += 1
        progress["screened"] = not reseed
        if reseed and self._state.spec.robust and (trusted := buffer[:, TRUST] > 0).any():
            self._set_ranges(buffer[trusted, INPUTS:])

    @np.errstate(all="ignore")
    def drop_wild_inputs(self) -> None:
        """Drop the rows whose far input would steer the fit, though their reading is ordinary.

        A batch fit keeps such a row if the other rows are too few to show that input's effect.
        """
        rows, tame = self.buffer, self.buffer.copy()
        for column in tame[:, INPUTS:].T:
            column[is_far(column)] = np.median(column)
        mean, tame_gradient, variance = self._evaluate(tame)
        usual = np.abs(tame_gradient).max(axis=1, keepdims=True)
        steers = (np.abs(self._evaluate(rows)[1]) > FAR_INPUT * usual).any(axis=0)
        is_ordinary = (rows[:, Y] - mean) ** 2 * rows[:, PRECISION] < SCREENED_OUT**2 * variance
        _replace_rows(self._state["buffer"], rows[~(steers & is_ordinary)])

    def _set_ranges(self, inputs: Floats) -> None:
        """Start each input's range (kernels/tracking/wild_inputs.py) from its values' bulk."""
        ranges, bulks = self._state["suspects"], [np.unique(x[~is_far(x)]) for x in inputs.T]
        ranges["low"], ranges["high"] = [x[0] for x in bulks], [x[-1] for x in bulks]
        ranges["values"] = [len(x) for x in bulks]

    def _set_noise(self, answer: Refit, reseed: bool) -> None:
        law_params, variances = answer.noise()
        law, unit = self._law, 1.0
        if self._model.law.formula is not None:
            # The noise records are in units of the law, so its typical value is held still.
            rows, means = self.all_rows(), answer.solution.values[0]
            before = self._law_at(rows, means)
            law["params"], law["ready"], law["multiplier"] = law_params, 1.0, 1.0
            shifts = np.log(before / self._law_at(rows, means))
            shifts = shifts[np.isfinite(shifts)]
            law["multiplier"] = unit = np.exp(shifts.mean()) if len(shifts) else 1.0
        progress, dof = self._state["progress"], answer.count - answer.task.n_free
        if answer.solution.exact.all():
            dof = 0.0  # a perfect fit shows nothing of the noise to come
        scaled = {number: max(v / unit, LEAST_SQUARE) for number, v in variances.items()}
        progress["worst_variance"] = max(scaled.values(), default=progress["worst_variance"])
        for sensor in self._state["sensors"]["items"].each():
            sensor["variance"] = scaled.get(float(sensor["number"]), sensor["variance"])
            if reseed:
                variance = sensor["variance"] * answer.count / (dof or 1.0)
                restart_noise(sensor["noise"], variance, sensor["rows"] / progress["seen"] * dof)
        if reseed:
            variance = progress["worst_variance"] * answer.count / (dof or 1.0)
            restart_noise(self._state["noise"], variance, dof)

    def _set_information(self, rows: Floats, count: float, keep_floors: bool) -> None:
        estimate, total = self._state["estimate"], self.count()
        rows = np.column_stack([rows, np.zeros(len(rows))])
        # With forgetting, the second factor is taken to be a multiple of the first.
        for factor in map(estimate.__getitem__, estimate.block.members):
            share = float(factor["count"]) / total if total else 1.0
            window = [float(factor[name]) for name in _WINDUP_FIELDS]
            factor.memory[: factor_size(self._model.p) if keep_floors else None] = 0.0
            factor["dissolved"] = 1.0  # these rows carry the rounding of a whole fit
            learn_rows(factor, rows, np.full(len(rows), share))
            factor["count"], factor["rss"] = share * count, count
            for name, value in zip(_WINDUP_FIELDS, window, strict=True):
                factor[name] = value
