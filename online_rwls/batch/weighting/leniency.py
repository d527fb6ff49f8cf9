"""Clean readings that lie far from a fit, and that a robust fit must not take for outliers."""

from typing import NamedTuple

import numpy as np

from online_rwls.batch.problem.task import Estimate, Task
from online_rwls.kernels.policies.outliers import MEDIAN_ABS_OF_NORMAL
from online_rwls.kernels.policies.stuck import stuck_rows
from online_rwls.kernels.runtime.jit import Floats

_FEW_ROWS = 8  # a sensor with fewer cannot vouch for its own scale
_BINS, _FEWEST_IN_BIN = 8, 5
_PAIRS = np.triu_indices(_BINS, 1)
_IN_ORDER = 23  # of the 28 pairs of bins; constant noise puts so many in order once in 30 fits


class Leniency(NamedTuple):
    """What is allowed for. `step` and `deviation` are by row, in the units of a reading."""

    groups: list[tuple[np.ndarray, np.ndarray]]  # each sensor's rows, and those that set its scale
    step: Floats  # the resolution: a reading may be this far off through rounding alone
    deviation: Floats  # the least noise to assume, where it changes with the mean; else 0

    @classmethod
    def of(cls, task: Task) -> "Leniency":
        problem, groups = task.problem, _groups(task)
        step, deviation = np.zeros((2, len(problem.y)))
        for own, _ in groups:
            step[own] = resolution(problem.y[own & problem.counted])
        return cls(groups, step, deviation)

    def with_trend(self, task: Task, estimate: Estimate) -> "Leniency":
        """Also allow for noise that changes with the mean, where no law was given to say so."""
        problem, mean = task.problem, estimate.solution.values[0]
        if problem.law is not None or problem.scale:
            return self
        deviation = np.zeros(len(mean))
        for own, _ in self.groups:
            own = own & problem.counted & np.isfinite(mean)
            root = np.sqrt(problem.w[own])
            # Extended to the mean at a wild input, the trend would excuse any reading there.
            size = np.minimum(np.abs(mean[own]), np.abs(problem.y[own]).max(initial=0.0))
            deviation[own] = _trend(size, (problem.y - mean)[own] * root) / root
        return self._replace(deviation=deviation)


def _groups(task: Task) -> list[tuple[np.ndarray, np.ndarray]]:
    problem = task.problem
    stuck = stuck_rows(problem.y, task.n_free + _FEW_ROWS)
    if len(problem.columns) and not stuck.any():
        # Rows at rest, with one input as well, say nothing of the noise at any other.
        idle = stuck_rows(problem.y, task.n_free + 1)
        if idle.any():
            at_rest = (problem.columns[:, idle.argmax()] == problem.columns.T).all(axis=1)
            stuck = idle & np.array_equal(idle, at_rest)
    telling = problem.counted & ~stuck
    groups = []
    for code in range(problem.n_sensors):
        own = problem.codes == code
        groups.append((own, own & telling if (own & telling).sum() >= _FEW_ROWS else telling))
    return groups


def resolution(y: Floats) -> float:
    """The step of coarse readings, or 0 if they are not coarse.

    >>> resolution(np.array([20.0, 20.5, 20.0, 20.0])), resolution(np.array([20.0, 999, 20, 20]))
    (0.5, 0.0)
    """
    levels = np.unique(y)
    if not 1 < len(levels) <= len(y) / 2:
        return 0.0
    gaps = np.diff(levels)
    step = float(gaps.min())
    # A lone gap may lead to an error code. It is a step if it recurs, or is as small as steps are.
    recurs = np.count_nonzero(gaps < 1.01 * step) > 1
    return step if recurs or step <= max(1.0, 0.1 * abs(np.median(y))) else 0.0


def _trend(size: Floats, residuals: Floats) -> Floats:
    """The noise as a line in the mean's size, if it plainly rises or falls with it; else 0.

    The line is Theil and Sen's, through the spreads of a few bins, so a burst in one is ignored.
    """
    if len(size) < _BINS * _FEWEST_IN_BIN:
        return np.zeros(len(size))
    rows = np.argsort(size)[len(size) % _BINS :].reshape(_BINS, -1)
    centres, binned = size[rows[:, rows.shape[1] // 2]], residuals[rows]
    spreads = np.median(np.abs(binned - np.median(binned, axis=1, keepdims=True)), axis=1)
    i, j = _PAIRS
    with np.errstate(all="ignore"):
        distances = centres[j] - centres[i]
        slopes = np.where(distances > 0, (spreads[j] - spreads[i]) / distances, 0)
    if max(np.count_nonzero(slopes > 0), np.count_nonzero(slopes < 0)) < _IN_ORDER:
        return np.zeros(len(size))
    slope = np.median(slopes)
    line = np.median(spreads - slope * centres) + slope * size
    return np.maximum(line, 0.0) / MEDIAN_ABS_OF_NORMAL
