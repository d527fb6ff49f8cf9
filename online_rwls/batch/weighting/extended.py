"""Extended least squares (Bell and Schumitzky), and with sensors, relative weighting.

The likelihood is a poor guide far from the data: it flattens as the mean grows, and a law that
vanishes with the mean walls off sign changes. So the search begins from a least-squares pilot.
"""

from dataclasses import replace

import numpy as np

from online_rwls.batch.problem.solver import UNDEFINED, Solution, solve
from online_rwls.batch.problem.task import Estimate, Task, join_paths
from online_rwls.batch.search.diagnosis import failure, require_defined
from online_rwls.batch.search.least_squares import (
    improves,
    least_squares,
    starting_point,
    wls,
)
from online_rwls.batch.weighting.variance_fit import law_start, prepare
from online_rwls.kernels.runtime.jit import Floats


def els(task: Task) -> Estimate:
    if task.problem.is_plain:
        return wls(task)
    pilots = [at_start(task)] if task.warm or not task.damped else _pilots(task)
    task, first, notes = prepare(task, pilots[0])
    points = [first] + [
        np.concatenate([pilot.estimates, law_start(task, pilot.values[0])]) for pilot in pilots[1:]
    ]
    order = [0]
    if len(points) > 1:
        order = np.argsort([solve(task.problem, at, 0).objective for at in points]).tolist()
    best, pilot = task.solve(task.problem, points[order[0]]), pilots[order[0]]
    for k in order[1:]:
        if best.is_sound:
            break
        if improves(other := task.solve(task.problem, points[k]), best):
            best, pilot = other, pilots[k]
    require_defined(task, best)
    path = join_paths(task.p, pilots[0].path[:1], pilot.path, best.path)
    reason = failure(best)
    if not task.damped:  # the papers' subproblem is not the information
        best = replace(solve(task.problem, best.estimates, 0), status=best.status)
    return Estimate(best, path, best.estimates[task.p :], best.sensor_variances, reason, notes)


def at_start(task: Task) -> Solution:
    """The mean alone, at its start."""
    plain = task.weighted()
    return require_defined(task, solve(plain, starting_point(task, plain), 0))


def _pilots(task: Task) -> list[Solution]:
    ordinary = least_squares(task, task.weighted())
    if not task.law.follows_mean:
        return [ordinary]
    # The ordinary fit hardly sees small readings, which the law may trust most.
    start = ordinary.path[0]
    pilots = [ordinary, solve(ordinary.problem, start, 0)]
    weights = _weights_from_readings(task, ordinary)
    if weights is not None:
        problem = task.weighted(weights)
        pilots.append(least_squares(task, problem, starting_point(task, problem)))
    return [pilot for pilot in pilots if pilot.status != UNDEFINED]


def _weights_from_readings(task: Task, ordinary: Solution) -> Floats | None:
    """The law at the readings themselves, kept off zero. Biased, but good enough for a start."""
    problem = task.problem
    sizes = np.abs(problem.y[problem.counted & (problem.y != 0)])
    if problem.law is None or not len(sizes):
        return None
    least = np.partition(sizes, len(sizes) // 10)[len(sizes) // 10]
    level = np.copysign(np.maximum(np.abs(problem.y), least), problem.y)
    params = law_start(task, ordinary.values[0])
    with np.errstate(all="ignore"):
        law = problem.law.evaluate(np.vstack([problem.columns, level]), params, 1)[0]
        weights = problem.w / law
    return weights if ((weights > 0) & (weights < np.inf)).all() else None
