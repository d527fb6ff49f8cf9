"""Booker's estimator: a consistent start from group means, then one Gauss-Newton step.

With m free parameters the rows are split into m groups that do not overlap in the inputs. The
start makes the model's mean over each group equal the readings' mean (his equation 4).
"""

from dataclasses import replace

import numpy as np

from online_rwls.batch.problem.solver import (
    BY_SIZE,
    CONVERGED,
    STALLED,
    UNDAMPED,
    Problem,
    Solution,
    solve,
)
from online_rwls.batch.problem.task import Estimate, Task
from online_rwls.batch.search.diagnosis import require_defined
from online_rwls.batch.weighting.extended import at_start
from online_rwls.batch.weighting.reweighting import two_part_estimate
from online_rwls.batch.weighting.variance_fit import fit_noise, prepare, reweighted
from online_rwls.kernels.runtime.jit import Floats, Ints


def one_step(task: Task) -> Estimate:
    first = at_start(task)
    matched = _consistent_start(task, first)
    start = require_defined(task, solve(first.problem, matched.estimates, 0))
    task, point, notes = prepare(task, start)
    noise = fit_noise(task, point)
    step = solve(reweighted(task, noise), start.estimates, 1, damping=UNDAMPED)
    path = [start.estimates, step.estimates]
    estimate = two_part_estimate(task, replace(step, status=CONVERGED), noise, path, notes)
    if not matched.converged:
        estimate.failure = (
            "no parameters were found that match the group means, so the step has no consistent "
            "start; try another start, or method='els'"
        )
    return estimate


def split_rows(coordinates: Floats, rows: Ints, n_groups: int) -> list[Ints]:
    """Groups of equal size, cutting each time across the coordinate that is cut least so far."""
    if n_groups <= 1:
        return [rows]
    spans = np.ptp(coordinates, axis=1)
    widest = np.argmax(np.ptp(coordinates[:, rows], axis=1) / np.where(spans > 0, spans, 1))
    rows = rows[np.argsort(coordinates[widest, rows], kind="stable")]
    n_left = n_groups // 2
    cut = len(rows) * n_left // n_groups
    return [
        *split_rows(coordinates, rows[:cut], n_left),
        *split_rows(coordinates, rows[cut:], n_groups - n_left),
    ]


def _consistent_start(task: Task, first: Solution) -> Solution:
    if task.n_free == 0:
        return first
    if task.mean.inputs:
        return _match_group_means(task, first, first.problem.columns)
    # A function's inputs are unknown, but its value, its derivatives or the order may follow them.
    for coordinates in (first.values[:1], first.values[1:], np.arange(first.values.shape[1])[None]):
        if (matched := _match_group_means(task, first, coordinates)).converged:
            break
    return matched


def _match_group_means(task: Task, first: Solution, coordinates: np.ndarray) -> Solution:
    whole, coordinates = first.problem, np.nan_to_num(coordinates)
    counted = np.flatnonzero(whole.counted)
    groups = split_rows(coordinates, counted, min(task.n_free, len(counted)))
    order, edges = np.concatenate(groups), np.cumsum([0] + [len(rows) for rows in groups[:-1]])
    weights = (whole.w * whole.frequency)[order]
    totals = np.add.reduceat(weights, edges)

    def average(values: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.add.reduceat(values[..., order] * weights, edges, axis=-1) / totals

    def group_means(point: Floats, out: Floats) -> None:
        out[:] = average(whole.mean_values(point))

    m = len(groups)
    # Any positive scale gives the same answer; this one states the tolerance relative to y.
    scale = float(np.sum(weights * whole.y[order] ** 2)) * 1e-8 or 1.0
    problem = Problem(
        mean=group_means,
        columns=np.empty((0, m)),
        y=average(whole.y),
        w=totals,
        frequency=np.ones(m),
        codes=np.zeros(m, np.int64),
        n_sensors=1,
        lower=whole.lower,
        upper=whole.upper,
        scale=scale,
    )
    matched = task.solve(problem, first.estimates)
    if task.damped and not _is_root(matched):
        matched = solve(problem, first.estimates, task.max_steps, damping=BY_SIZE)
    return matched if _is_root(matched) else replace(matched, status=STALLED)


def _is_root(solution: Solution) -> bool:
    """Whether the equations hold, or bounds keep them from holding."""
    bounded = solution.problem.at_a_bound(solution.estimates).any()
    return solution.converged and (solution.objective < 1e-6 or bool(bounded))
