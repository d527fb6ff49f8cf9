"""One extended-least-squares refit of a stream's rows, on the batch engine."""

from dataclasses import dataclass, replace

import numpy as np

from online_rwls.batch.fitting import make_task
from online_rwls.batch.problem.sample import Sample
from online_rwls.batch.problem.solver import Solution, Summary
from online_rwls.batch.problem.task import FitError, Task
from online_rwls.batch.search.diagnosis import failure, require_defined
from online_rwls.batch.weighting.extended import at_start, els
from online_rwls.batch.weighting.robust import robustly
from online_rwls.batch.weighting.variance_fit import absorb_scale, prepare
from online_rwls.kernels.runtime.jit import Floats
from online_rwls.kernels.updates.curve_update import INPUTS, PRECISION, SENSOR_OF_ROW, TRUST, Y
from online_rwls.model.formula import SENSOR
from online_rwls.stream.curve.curve_model import CurveModel
from online_rwls.stream.curve.folding import frequencies, sensors_in_order

# A search from the start wins unless the running fit's log-likelihood is higher by this much.
_CLEARLY_BETTER = 0.5
_MOST_CURVATURE = 0.3  # in standard deviations, two standard errors from the estimate


@dataclass
class Refit:
    """A refit's answer."""

    task: Task
    solution: Solution
    trust: Floats  # each row's robust weight

    @property
    def params(self) -> Floats:
        return self.solution.estimates[: self.task.p]

    @property
    def failure(self) -> str | None:
        return failure(self.solution)

    @property
    def count(self) -> float:
        return float(self.solution.problem.frequency.sum())

    def noise(self) -> tuple[Floats, dict[float, float]]:
        """The law's parameters, and the variance of each sensor that has one, by its number."""
        point, variances = self.solution.estimates, self.solution.sensor_variances
        law_params, variances = absorb_scale(self.task, point, self.solution.values[0], variances)
        pairs = zip(self.task.rows.labels, variances.tolist(), strict=True)
        return law_params, {float(n): v for n, v in pairs if 0 < v < np.inf}  # type: ignore[arg-type]

    def _covariance_root(self) -> Floats | None:
        """A square root of the mean's covariance; None if a parameter is not identified."""
        (root, unknown), p = self.solution.covariance_root(), self.task.p
        return None if unknown[:p].any() or not np.isfinite(root).all() else root[:p]

    def information(self) -> Floats:
        """Rows whose Gram matrix is the mean's information, with the law's parameters unknown."""
        p, problem = self.task.p, self.solution.problem
        free = problem.free[:p]
        root = self._covariance_root()
        if root is None:  # leave out the directions that hold only rounding
            rows = self.solution.factor[:, :p] * free
            norms = np.linalg.norm(rows, axis=0)
            _, sizes, directions = np.linalg.svd(rows / np.where(norms, norms, 1.0), False)
            return (sizes[:, None] * directions * norms)[sizes > problem.dependence]
        rows = np.zeros((free.sum(), p))
        rows[:, free] = np.linalg.inv(np.linalg.qr(root[:p][free].T, mode="r")).T
        return rows

    @np.errstate(all="ignore")
    def is_settled(self) -> bool:
        """Whether the mean is close to linear over the range that its errors allow."""
        root, solution = self._covariance_root(), self.solution
        if root is None or not solution.converged or self.count < 2 * self.task.p + 2:
            return False
        problem, values = solution.problem, solution.values
        counted = problem.counted
        weights = problem.frequency[counted] / solution.row_variances()[counted]
        for direction in np.linalg.qr(2.0 * root.T, mode="r"):
            moved = problem.mean_values(self.params + direction)[0]
            bend = (moved - values[0] - direction @ values[1:])[counted]
            if not weights @ bend**2 <= _MOST_CURVATURE**2 and not solution.exact.all():
                return False
        return True


def refit(
    model: CurveModel,
    rows: Floats,
    age: float,
    quadratic: Floats,
    point: Floats,
    *,
    search: bool,
    rescue: bool,
    robust: bool,
    tolerance: float,
) -> Refit:
    """Refit buffered rows from `point`, and with `search` also from the start. Raises FitError.

    With `rescue`, a running fit that fails is followed by a search.
    `quadratic` is what else is known of the mean's parameters, as rows [a | b] for a·params ≈ b.
    """
    task = replace(_task(model, rows, age), tolerance=tolerance)
    running, error = None, None
    if not (search and robust):  # an outlier may have misled the running fit, and its weights
        try:
            running = _polish(task, rows[:, TRUST], point, quadratic)
        except FitError as raised:
            error = raised
    if search or (rescue and (running is None or running.failure)):
        try:
            searched = _from_start(task, rows, age, quadratic, robust)
            return running if running and _beats(running, searched) else searched
        except FitError:
            if not (running or error):
                return _polish(task, rows[:, TRUST], point, quadratic)
    if running is None:
        raise error or FitError("no fit was tried")
    return running


def _beats(running: Refit, searched: Refit) -> bool:
    if running.count < searched.count * (1 - 1e-9):  # it is undefined on some rows
        return False
    lead = searched.solution.objective - running.solution.objective
    if running.solution.is_sound != searched.solution.is_sound:
        # An unsound fit can owe its lead to a variance of 0 at one row.
        is_near = lead > -_CLEARLY_BETTER or not searched.solution.converged
        return running.solution.is_sound and is_near
    return lead > _CLEARLY_BETTER


def _task(model: CurveModel, rows: Floats, age: float) -> Task:
    numbers, codes = sensors_in_order(rows)
    columns = dict(zip(model.inputs, rows[:, INPUTS:].T, strict=True))
    if model.mean.parts:
        columns[SENSOR] = rows[:, SENSOR_OF_ROW] - 1.0
    y, w, used = rows[:, Y].copy(), rows[:, PRECISION].copy(), np.ones(len(rows), bool)
    table = Sample(columns, y, w, codes.astype(np.int64), numbers.tolist(), used)
    try:
        task = make_task(model.mean, model.law, table, model.start, model.bounds, None, True)
    except ValueError as error:  # a law of the inputs alone is not positive
        raise FitError(str(error)) from None
    return task.with_frequency(frequencies(rows, age))


def _from_start(task: Task, rows: Floats, age: float, quadratic: Floats, robust: bool) -> Refit:
    trust = rows[:, TRUST]
    if robust:
        trusting = rows.copy()
        trusting[:, TRUST] = 1.0
        task = task.with_frequency(frequencies(trusting, age))
        estimate, trust = robustly(els, task)
        task = task.with_frequency(task.problem.frequency * trust)
    else:
        estimate = els(task)
    return _polish(task, trust, estimate.point, quadratic)


def _polish(task: Task, trust: Floats, point: Floats, quadratic: Floats) -> Refit:
    """Solve from a point nearby, without the rows at which the mean is undefined there."""
    problem, p = task.problem, task.p
    defined = np.isfinite(problem.mean_values(point[:p]).sum(axis=0))
    if np.count_nonzero(defined) <= len(defined) / 2:
        defined[:] = True  # then the point is at fault, and the solver will say where
    task = task.with_frequency(problem.frequency * defined, point)
    task, point, _ = prepare(task, at_start(task))
    problem = task.problem
    if len(quadratic):
        padded = np.insert(quadratic, [p] * (len(point) - p), 0.0, axis=1)
        summary = (problem.summary or Summary())._replace(quadratic=padded)
        problem = problem._replace(summary=summary)
    return Refit(task, require_defined(task, task.solve(problem, point)), trust)
