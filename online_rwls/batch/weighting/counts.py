"""Readings of exactly 0 under a law that gives a mean of 0 no variance, as counts have.

The normal likelihood then has no maximum: it grows without limit as the curve is drawn to one such
reading. Re-weighting has no such fault, and for counts it maximises Poisson's likelihood. Its
weights would still be infinite where the curve touches 0, so the law gets a floor: a mean so small
that all the rows together would expect one count from it.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from online_rwls.batch.problem.solver import solve
from online_rwls.batch.problem.task import Answer, Estimate, FitError, Task
from online_rwls.kernels.runtime.jit import Floats


def allowing_for_zeros(
    run: Callable[[str, Task], Answer], method: str, task: Task
) -> tuple[str, Task, Answer]:
    """Run a method; or, if zero readings lie within the noise, a safe one on a floored law."""
    if not (task.damped and task.law.follows_mean and _has_unbounded_likelihood(task)):
        return method, task, run(method, task)
    safe = "irls" if method == "els" else method
    try:
        floored, answer = _fit_counts(partial(run, safe), task)
    except FitError:
        return method, task, run(method, task)
    if not _reaches_zero(answer[0]):  # then the likelihood usually has a local maximum nearby
        usual = run(method, task)
        if usual[0].solution.is_sound or not answer[0].solution.is_sound:
            return method, task, usual
    if safe != method and task.remarks is not None:
        task.remarks.append(
            "readings of 0 leave the normal likelihood without a maximum under this law, so "
            "method 'irls' was used"
        )
    return safe, floored, answer


def _fit_counts(run: Callable[[Task], Answer], task: Task) -> tuple[Task, Answer]:
    problem = task.problem
    count = float(np.abs(problem.y[problem.y != 0]).min())
    # Readings that are nearly all 0 cannot show a law's shape, so a learned one ends sooner.
    floor = count / (4 if task.law.params else len(problem.y))
    law = task.law.with_floor(floor)
    task = replace(task, law=law, problem=problem._replace(law=law.tape(list(task.rows.columns))))
    estimate, weights = run(task)
    size = np.abs(estimate.solution.values[0])
    if estimate.failure or size.min() >= floor:
        return task, (estimate, weights)
    if task.law.params:
        telling = np.minimum(size / floor, 1.0) ** 2
        return task, run(task.with_frequency(problem.frequency * telling, estimate.point))
    # A count's z² has variance 2 + 1/mean, and tells of the scale in inverse proportion.
    return task, (_with_scale_from(estimate, (size + 1e-12 * floor) / (size + count / 2)), weights)


def _has_unbounded_likelihood(task: Task) -> bool:
    problem = task.problem
    zero = problem.y == 0
    if problem.law is None or not 0 < np.count_nonzero(zero) < len(zero):
        return False
    columns = np.vstack([problem.columns[:, zero], problem.y[zero]])
    return not (problem.law.evaluate(columns, np.ones(len(task.law.params)), 1)[0] > 0).all()


def _reaches_zero(estimate: Estimate) -> bool:
    """Whether a reading of 0 lies within one standard deviation of the curve. A blank, whose mean
    is 0 whatever the parameters, does not count."""
    solution = estimate.solution
    with np.errstate(all="ignore"):
        near = (solution.problem.y == 0) & ~(np.abs(solution.z()) > 1)
    return bool((near & solution.values.any(axis=0)).any())


def _with_scale_from(estimate: Estimate, shares: Floats) -> Estimate:
    """The same estimate, with each row counting by its share in the noise's scale alone."""
    solution = estimate.solution
    problem, old = solution.problem, solution.sensor_variances[0]
    if problem.scale or problem.law is not None:
        return estimate
    frequency = problem.frequency * shares
    new = old * np.average(np.where(frequency > 0, solution.z(), 0.0) ** 2, weights=frequency)
    if not new > 0:
        return estimate
    rescaled = replace(
        solve(problem._replace(scale=new), solution.estimates, 0),
        problem=problem._replace(frequency=frequency, w=problem.w / shares),
        status=solution.status,
    )
    return replace(estimate, solution=rescaled, variances=estimate.variances * new / old)
