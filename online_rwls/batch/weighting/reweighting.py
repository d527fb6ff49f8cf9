"""Two-stage and iteratively re-weighted least squares.

Both alternate between the noise at a fixed mean and the mean at fixed weights. Neither lowers one
objective, and re-weighting can swing for ever (Bell and Schumitzky, counter example 2.3).
"""

import numpy as np

from online_rwls.batch.problem.solver import Solution
from online_rwls.batch.problem.task import Estimate, FitError, Task
from online_rwls.batch.search.diagnosis import failure
from online_rwls.batch.search.least_squares import least_squares, wls
from online_rwls.batch.weighting.extended import at_start
from online_rwls.batch.weighting.variance_fit import fit_noise, prepare, reweighted
from online_rwls.kernels.runtime.jit import Floats

_MAX_ROUNDS = 200


def two_part_estimate(
    task: Task, solution: Solution, noise: Solution, path: list[Floats], notes: list[str]
) -> Estimate:
    """The estimate whose mean is `solution`, fitted at the weights of `noise`."""
    variances = noise.sensor_variances * solution.sensor_variances[0] / (task.problem.scale or 1.0)
    reason = failure(solution) or failure(noise)
    law_params = noise.estimates[task.p :]
    return Estimate(solution, np.array(path), law_params, variances, reason, notes, noise)


def tsls(task: Task) -> Estimate:
    if task.problem.is_plain:
        return wls(task)
    first = least_squares(task, task.weighted())
    task, point, notes = prepare(task, first)
    noise = fit_noise(task, point)
    second = least_squares(task, reweighted(task, noise), first.estimates)
    path = [first.path[0], first.estimates, second.estimates]
    estimate = two_part_estimate(task, second, noise, path, notes)
    if reason := failure(first):
        estimate.failure = f"in the first stage, {reason}"
    return estimate


def irls(task: Task) -> Estimate:
    if task.problem.is_plain:
        return wls(task)
    start = at_start(task)
    if task.warm or not task.damped:
        return _iterate(task, start)
    # A given law can weigh the rows at the start. Learned noise needs a fit's residuals.
    if task.problem.n_sensors == 1 and not task.law.params:
        try:
            estimate = _iterate(task, start)
            if estimate.solution.is_sound:
                return estimate
        except FitError:
            pass
    return _iterate(task, least_squares(task, task.weighted(), start.estimates))


def _iterate(task: Task, solution: Solution) -> Estimate:
    path = [solution.path[0]] + [solution.estimates] * (len(solution.path) > 1)
    task, point, notes = prepare(task, solution)
    share, last = 1.0, np.zeros(task.p)
    for _ in range(_MAX_ROUNDS):
        noise = fit_noise(task, point)
        solution = task.solve(reweighted(task, noise), point[: task.p])
        step, root = solution.estimates - point[: task.p], solution.factor[:, :-1]
        moved = np.linalg.norm(root @ step)
        path.append(solution.estimates)
        if not solution.converged or moved <= 10 * task.tolerance:
            return two_part_estimate(task, solution, noise, path, notes)
        mean_params = solution.estimates
        if task.law.floor:  # for counts there is a maximum, which shorter steps cannot swing past
            swung = (root @ step) @ (root @ last) < 0
            share, last = share / 2 if swung else min(1.2 * share, 1.0), step
            mean_params = mean_params - (1 - share) * step
        point = np.concatenate([mean_params, noise.estimates[task.p :]])
    estimate = two_part_estimate(task, solution, noise, path, notes)
    if moved > 1e-5:  # less is the rounding of the model itself
        estimate.failure = (
            f"re-weighting still moved the estimates by {moved:.2g} standard errors after "
            f"{_MAX_ROUNDS} rounds; method='els' has a line search, and converges where this swings"
        )
    return estimate
