"""Why a search failed, in the user's terms."""

import numpy as np

from online_rwls.batch.problem.solver import EXHAUSTED, STALLED, UNDEFINED, Solution
from online_rwls.batch.problem.task import FitError, Task
from online_rwls.kernels.runtime.jit import Floats
from online_rwls.model.formula import SENSOR

_LARGEST = 1e130  # a little beyond it, the solver can no longer square a parameter's derivative


def failure(solution: Solution) -> str | None:
    if solution.n_dependent and np.abs(solution.estimates).max() > _LARGEST:
        return "a parameter has grown too large to compute with, and so stopped the search"
    if solution.status == EXHAUSTED:
        return (
            f"the estimates were still moving after {len(solution.path) - 1} steps; the best fit "
            "may lie at infinity, so try another start, bounds or a simpler model"
        )
    if solution.status == STALLED:
        return (
            "no step improves the fit although its slope is not zero; the model may be flat, "
            "undefined or not smooth near here, so try another start or bounds"
        )
    return None


def require_defined(task: Task, solution: Solution) -> Solution:
    """Raise, with the row and the cause, if the search could not even begin."""
    if solution.status != UNDEFINED:
        return solution
    counted = solution.problem.counted
    at = settings(task.mean.params, solution.estimates)
    subjects = ["the mean", *(f"the mean's derivative in {name!r}" for name in task.mean.params)]
    for subject, values in zip(subjects, solution.values, strict=True):
        if (bad := counted & ~np.isfinite(values)).any():
            raise FitError(
                f"{subject} is {values[bad][0]} at {_place(task, bad)} with {at}; "
                "give a start at which the model is defined"
            )
    if len(law := solution.law):
        bad = counted & ~((law[0] > 0) & np.isfinite(law).all(axis=0))
        if bad.any():
            raise FitError(
                f"the variance law gives {law[0][bad][0]} at {_place(task, bad)}, where the mean "
                f"is {solution.values[0][bad][0]:g}; a variance must be positive and smooth, so "
                "use a law with a noise floor, such as Combined(), or give another start"
            )
    raise FitError(f"the sum of squares overflows with {at}; give a nearer start, or rescale y")


def settings(names: list[str], values: Floats) -> str:
    return ", ".join(f"{name}={value:g}" for name, value in zip(names, values, strict=False))


def _place(task: Task, mask: np.ndarray) -> str:
    row = int(np.argmax(mask))
    names = [name for name in task.rows.columns if name != SENSOR]
    inputs = settings(names, np.array([task.rows.columns[name][row] for name in names]))
    return f"row {task.rows.number(row)}" + (f" ({inputs})" if inputs else "")
