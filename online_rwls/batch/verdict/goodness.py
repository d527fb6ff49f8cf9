"""How much of the readings a fit explains, by the conventions of statsmodels."""

import numpy as np

from online_rwls.batch.problem.solver import Solution
from online_rwls.batch.problem.task import Task
from online_rwls.kernels.policies.extremes import TINY
from online_rwls.kernels.runtime.jit import Floats


@np.errstate(all="ignore")
def r_squared(solution: Solution) -> float:
    """1 − the residual sum of squares over the total, both at the fit's own weights."""
    problem = solution.problem
    counted = problem.counted
    weights = (problem.frequency / solution.row_variances())[counted]
    weights /= weights.max()
    y, values = problem.y[counted], solution.values[:, counted]
    centre = 0.0 if _lacks_intercept(solution, values) else weights @ y / weights.sum()
    total = weights @ (y - centre) ** 2
    return float(1 - weights @ (y - values[0]) ** 2 / total) if total > 0 else np.nan


def _lacks_intercept(solution: Solution, values: Floats) -> bool:
    """Whether the mean is linear in its parameters, and no choice of them makes it a constant."""
    problem, p = solution.problem, len(values) - 1
    free = problem.free[:p]
    point, slopes = solution.estimates[:p][free], values[1:][free]
    sizes = np.abs(point) @ np.abs(slopes)
    if not free.any() or not (np.abs(point @ slopes - values[0]) <= 1e-7 * sizes).all():
        return False
    design = slopes.T / (np.abs(slopes).max(axis=1) + TINY)
    nearest = design @ np.linalg.lstsq(design, np.ones(len(design)))[0]
    return bool(np.abs(nearest - 1).max() > 1e-6)


def rmse(task: Task, solution: Solution, residual_degrees: float) -> float:
    """√(Σ w·residual² / (N − p)), at the weights that were given."""
    counted = solution.problem.counted
    squares = (task.problem.y - solution.values[0])[counted] ** 2
    total = (solution.problem.frequency * task.problem.w)[counted] @ squares
    return float(total / residual_degrees) ** 0.5 if residual_degrees > 0 else np.nan
