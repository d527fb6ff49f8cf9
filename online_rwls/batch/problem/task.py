"""What every batch method takes, and what it returns."""

from dataclasses import dataclass, field, replace

import numpy as np

from online_rwls.batch.problem.callable_mean import CallableMean
from online_rwls.batch.problem.formula_mean import FormulaMean
from online_rwls.batch.problem.law_model import LawModel
from online_rwls.batch.problem.sample import Sample
from online_rwls.batch.problem.solver import BY_EFFECT, UNDAMPED, Problem, Solution, solve
from online_rwls.kernels.runtime.jit import Floats

WARM_STEPS = 200  # the most of a search from a nearby answer
_MOST_STEPS, _MOST_ROW_STEPS = 2000, 20_000_000
_COLLAPSED = 1e-6  # of the law's next least value


class FitError(ValueError):
    """The model cannot be fitted to these rows. A bootstrap counts it; a fit raises it."""


def _has_collapsed(solution: Solution) -> bool:
    """Whether the law has all but vanished at one row."""
    if not len(solution.law) or np.count_nonzero(solution.problem.frequency) < 2:
        return False
    least, next_least = np.partition(solution.law[0][solution.problem.counted], 1)[:2]
    return bool(least < _COLLAPSED * next_least)


@dataclass
class Task:
    mean: FormulaMean | CallableMean
    law: LawModel
    rows: Sample
    problem: Problem
    start: Floats  # the mean's parameters and then the law's; NaN is to be found
    damped: bool
    warm: bool = False  # the start is a nearby fit's answer, so nothing else is worth trying
    tolerance: float = 1e-9
    remarks: list[str] | None = None  # for the fit's message; copies of a task share the list

    @property
    def p(self) -> int:
        return len(self.mean.params)

    @property
    def n_free(self) -> int:
        return int(np.count_nonzero(self.problem.free[: self.p]))

    @property
    def max_steps(self) -> int:
        """Narrow curved valleys take hundreds of steps, which only small problems can afford."""
        affordable = min(max(_MOST_ROW_STEPS // len(self.rows.y), WARM_STEPS), _MOST_STEPS)
        return WARM_STEPS if self.warm else affordable

    def inputs(self) -> dict[str, Floats]:
        """The columns that the mean may read, on the rows in use."""
        if isinstance(self.mean, FormulaMean):
            return {name: self.rows.columns[name] for name in self.mean.inputs}
        return self.mean.numeric_columns(self.rows)

    def solve(self, problem: Problem, start: Floats) -> Solution:
        damping = BY_EFFECT if self.damped else UNDAMPED
        found = solve(problem, start, self.max_steps, self.tolerance, damping)
        if not (self.damped and isinstance(self.law.law, str) and _has_collapsed(found)):
            return found
        # A formula such as a + b*mu**2 can give one row no variance, where the likelihood has no
        # maximum. Keeping its positive parameters positive closes that way.
        open_below = (np.arange(len(start)) >= self.p) & (start >= 0) & (problem.lower < 0)
        bounded = problem._replace(lower=np.where(open_below, 0.0, problem.lower))
        again = solve(bounded, start, self.max_steps, self.tolerance, damping)
        return again if again.converged and not _has_collapsed(again) else found

    def weighted(self, w: Floats | None = None) -> Problem:
        """Plain weighted least squares: no law, and one scale for all sensors."""
        whole = self.problem
        if w is None and whole.is_plain:
            return whole
        return whole._replace(
            w=whole.w if w is None else w,
            codes=np.zeros(len(whole.y), np.int64),
            n_sensors=1,
            lower=whole.lower[: self.p],
            upper=whole.upper[: self.p],
            law=None,
            summary=None,
        )

    def intervals(self, low: Floats, high: Floats) -> dict[str, tuple[float, float]]:
        """Intervals by name, cut at the bounds."""
        ends = np.clip([low, high], self.problem.lower[: self.p], self.problem.upper[: self.p])
        return dict(zip(self.mean.params, map(tuple, ends.T.tolist()), strict=True))

    def with_frequency(self, frequency: Floats, near: Floats | None = None) -> "Task":
        """The same task with the rows counted differently, and warm if a nearby answer is known."""
        task = replace(self, problem=self.problem._replace(frequency=frequency))
        return task if near is None else replace(task, start=near, warm=True)


@dataclass
class Estimate:
    """A method's answer. `solution` describes the answer, and its factor is the information."""

    solution: Solution
    path: Floats  # the mean's parameters, start first
    law_params: Floats
    variances: Floats  # by sensor
    failure: str | None = None  # why the method did not converge
    notes: list[str] = field(default_factory=list)  # each is worth a warning
    noise: Solution | None = None  # where the weights were estimated apart from the mean
    featureless: bool = False  # the residuals are known to show no pattern along any input

    @property
    def params(self) -> Floats:
        """The mean's."""
        return self.path[-1]

    @property
    def point(self) -> Floats:
        """The mean's parameters and then the law's."""
        return np.concatenate([self.params, self.law_params])

    @property
    def weighting(self) -> Solution:
        """The solution that estimated the weights."""
        return self.noise or self.solution


Answer = tuple[Estimate, Floats | None]  # with the robust weights, if any


def join_paths(p: int, *paths: Floats) -> Floats:
    """Paths end to end, in the mean's parameters, without a repeat where they meet."""
    joined = [paths[0][:, :p]]
    for path in paths[1:]:
        if len(path := path[int((path[0, :p] == joined[-1][-1]).all()) :, :p]):
            joined.append(path)
    return np.concatenate(joined)
