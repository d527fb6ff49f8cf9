"""Whether the start that a user gave led to a poor optimum."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from online_rwls.batch.problem.formula_mean import FormulaMean
from online_rwls.batch.problem.formula_parts import shapes_of
from online_rwls.batch.problem.solver import Solution, solve
from online_rwls.batch.problem.task import Answer, Estimate, FitError, Task, join_paths
from online_rwls.batch.search.diagnosis import settings
from online_rwls.batch.search.patterns import beyond_chance
from online_rwls.batch.search.start import find_start, leads
from online_rwls.kernels.policies.outliers import REJECTED


def with_second_opinion(run: Callable[[Task], Answer], task: Task) -> Answer:
    """Run a method. If its residuals are suspect, see whether the automatic start does far better.

    That answer then replaces the first, unless the first describes a feature of its own, such as
    the smaller of two peaks. Either way a note says what was found.
    """
    estimate, weights = answer = run(task)
    mean, start, inputs = task.mean, task.start[: task.p], list(task.rows.columns)
    if not task.damped or not isinstance(mean, FormulaMean) or np.isnan(start).all():
        return answer
    shapes = shapes_of(mean.formula, tuple(mean.params), tuple(mean.inputs))
    if not shapes.inputs:
        return answer
    reach = np.inf if weights is None else REJECTED
    first = estimate.solution if weights is None else _as_least_squares(task, estimate, reach)
    if next(leads(shapes, inputs, first), None) is None:
        estimate.featureless = weights is None and len(shapes.inputs) == len(mean.inputs)
        return answer
    first, least_gain = _as_least_squares(task, estimate, reach), beyond_chance(len(task.rows.y))
    try:
        found = find_start(mean, inputs, first.problem, np.full(task.p, np.nan))
        rival = task.solve(first.problem, found)
        if not (rival.is_sound and first.objective - rival.objective > least_gain):
            return answer
        better = run(replace(task, start=np.append(rival.estimates, task.start[task.p :])))
    except FitError:
        return answer
    if gain(task, better[0], estimate, reach) < least_gain:
        return answer  # the method itself, with its law or its outliers, does not agree
    if _stands_beside(first, rival):
        at = settings(mean.params, better[0].params)
        estimate.notes.append(
            f"the automatic start finds a far better fit, at {at}; leave out start to get it"
        )
        return answer
    better[0].path = join_paths(task.p, estimate.path[:1], better[0].path)
    better[0].notes.append(
        f"the start given led to a poor optimum ({settings(mean.params, estimate.params)}), so "
        "this is the far better fit that the automatic start finds"
    )
    return better


@np.errstate(all="ignore")
def _as_least_squares(task: Task, estimate: Estimate, reach: float) -> Solution:
    """A fit at the weights that it believes in. Readings that it has set aside, which may be the
    very peak that it missed, are brought in to `reach` standard deviations."""
    solution = estimate.solution
    variances = solution.row_variances()
    problem = task.weighted(np.nan_to_num(1 / variances, posinf=0.0))._replace(scale=None)
    limit = reach * np.sqrt(variances)
    y = np.fmin(np.fmax(problem.y, solution.values[0] - limit), solution.values[0] + limit)
    problem = problem._replace(y=y, frequency=problem.frequency * (problem.w > 0))
    return solve(problem, estimate.params, max_steps=0)


@np.errstate(all="ignore")
def gain(task: Task, new: Estimate, old: Estimate, reach: float) -> float:
    """In log-likelihood, each at its own variances, with no z counting for more than `reach`."""
    terms = [
        np.log(solution.row_variances()) + np.minimum(solution.z() ** 2, reach**2)
        for solution in (old.solution, new.solution)
    ]
    return float(np.nansum(task.problem.frequency * (terms[0] - terms[1])) / 2)


@np.errstate(all="ignore")
def _stands_beside(first: Solution, rival: Solution) -> bool:
    """Whether the first curve explains, beyond chance, some of what the rival leaves."""
    z, rows = rival.counted_z()
    root = np.sqrt(first.problem.w * first.problem.frequency)[rows]
    curve = first.values[0][rows]
    curve = root * (curve - np.average(curve, weights=root**2))
    share = (curve @ z) ** 2 / (curve @ curve * (z @ z))
    return not rival.exact.all() and bool(-len(z) / 2 * np.log1p(-share) > beyond_chance(len(z)))
