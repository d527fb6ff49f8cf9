"""Weighted least squares, with second attempts for a search that goes astray."""

from dataclasses import replace

import numpy as np

from online_rwls.batch.problem.formula_mean import FormulaMean
from online_rwls.batch.problem.solver import BY_SIZE, Problem, Solution, solve
from online_rwls.batch.problem.task import Estimate, FitError, Task, join_paths
from online_rwls.batch.search.diagnosis import failure, require_defined
from online_rwls.batch.search.start import find_start
from online_rwls.kernels.runtime.jit import Floats


def improves(new: Solution, old: Solution) -> bool:
    """A lower objective wins; between equals, being sound does."""
    margin = 1e-6 * (1 + abs(new.objective))
    if abs(new.objective - old.objective) > margin:
        return new.objective < old.objective
    return (new.converged, -new.n_dependent) > (old.converged, -old.n_dependent)


def starting_point(task: Task, problem: Problem) -> Floats:
    start = task.start[: task.p]
    if isinstance(task.mean, FormulaMean) and np.count_nonzero(np.isnan(start)):
        return find_start(task.mean, list(task.rows.columns), problem, start)
    return start


def least_squares(task: Task, problem: Problem, start: Floats | None = None) -> Solution:
    """Solve a problem without a law."""
    start = starting_point(task, problem) if start is None else start
    best = require_defined(task, task.solve(problem, start))
    if best.is_sound or task.warm or not task.damped:
        return best
    # The usual fault is a leap onto a plateau, which small relative steps avoid.
    cautious = solve(problem, start, task.max_steps, task.tolerance, BY_SIZE)
    best = cautious if improves(cautious, best) else best
    if best.is_sound or not isinstance(task.mean, FormulaMean) or np.isnan(task.start[0]):
        return best
    try:
        found = find_start(task.mean, list(task.rows.columns), problem, np.full(task.p, np.nan))
    except FitError:
        return best
    afresh = task.solve(problem, found)
    if improves(afresh, best):
        if task.remarks is not None:
            task.remarks.append("the start given led nowhere, so an automatic one was tried")
        return replace(afresh, path=join_paths(task.p, start[None], afresh.path))
    return best


def wls(task: Task) -> Estimate:
    solution = least_squares(task, task.weighted())
    variances = solution.sensor_variances.repeat(task.problem.n_sensors)
    return Estimate(solution, solution.path, np.empty(0), variances, failure(solution))
