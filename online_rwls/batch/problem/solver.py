"""The solver at the level of arrays: no validation, no names, no warnings.

`solve` minimises, over the p parameters of the mean and then the q of the law,

    ½ Σ frequency·(log V + (y − mean)²/V) + the terms of a `Summary`,   V = v[sensor]·law/w,

with each v profiled out. Every batch method, the bootstrap and the streaming refits call it.
It never raises on a numerical failure: read `Solution.status`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from online_rwls.batch.problem.covariance import inverse_root
from online_rwls.kernels.batch import descent, likelihood, minimise
from online_rwls.kernels.batch.descent import (
    BY_EFFECT,
    BY_SIZE,
    CONVERGED,
    EXHAUSTED,
    STALLED,
    UNDAMPED,
    UNDEFINED,
)
from online_rwls.kernels.runtime.jit import Floats, Ints
from online_rwls.kernels.runtime.tape import evaluate_rows
from online_rwls.model.formula import Tape

__all__ = ["BY_EFFECT", "BY_SIZE", "CONVERGED", "EXHAUSTED", "STALLED", "UNDAMPED", "UNDEFINED"]
__all__ += ["Problem", "Solution", "Summary", "solve", "solve_each"]

# A larger search, in rows times parameters squared, returns to Python at each trial to hear Ctrl-C.
_MOST_WORK_UNHEARD = 200_000
_NO_LAW = Tape(np.empty((0, 4), np.int64), np.empty(0), np.empty(0, np.int64))


class Summary(NamedTuple):
    """What stands in for rows that are no longer held. Any part may be None.

    Each row [a | b] of `quadratic`, p + q + 1 long, adds ½(a·estimates − b)² to the objective:
    a triangular factor and its right-hand side, already divided by the old rows' deviations.
    By sensor, `counts` and `squares` = Σ frequency·w·residual²/law add ½(count·log v + squares/v).

    When the law changes, so does the meaning of `squares`. `slopes` (sensors by p + q) is the old
    rows' mean gradient of log(law) and `anchor` the estimates at which `squares` holds; the old
    rows' law then follows the estimates, by the factor exp(slopes·(estimates − anchor)).
    """

    quadratic: Floats | None = None
    counts: Floats | None = None
    squares: Floats | None = None
    slopes: Floats | None = None
    anchor: Floats | None = None


class Problem(NamedTuple):
    """Rows and a model. Arrays are writable, contiguous float64, and `codes` is int64.

    `mean` is `formula.tape([*inputs, *params], wrt=params)`, or a function `(params, out)` that
    fills `out` with the mean and its derivatives. `law` is
    `formula.tape([*inputs, "mu", *law_params], wrt=["mu", *law_params])`, or None for constant.
    A row whose frequency is 0 is ignored, whatever it holds.
    """

    mean: Tape | Callable[[Floats, Floats], None]
    columns: Floats  # inputs by rows
    y: Floats
    w: Floats
    frequency: Floats
    codes: Ints  # each row's sensor, from 0 to n_sensors − 1
    n_sensors: int
    lower: Floats  # p + q bounds; equal bounds fix a parameter
    upper: Floats
    law: Tape | None = None
    scale: float | None = None  # v, where it is known
    summary: Summary | None = None

    @property
    def n_mean(self) -> int:
        return len(self.lower) - (0 if self.law is None else len(self.law.outputs) - 2)

    @property
    def counted(self) -> np.ndarray:
        """Which rows count."""
        return self.frequency > 0

    @property
    def free(self) -> np.ndarray:
        """Which parameters are not fixed."""
        return self.lower < self.upper

    @property
    def is_plain(self) -> bool:
        """Whether it is weighted least squares: no law, and one scale for all rows."""
        return self.law is None and self.n_sensors == 1

    def at_a_bound(self, point: Floats) -> np.ndarray:
        """Which free parameters a bound holds."""
        return (point == self.lower) != (point == self.upper)

    def mean_values(self, params: Floats) -> Floats:
        """The mean and its derivatives, by rows."""
        if isinstance(self.mean, Tape):
            return self.mean.evaluate(self.columns, params)
        values = np.empty((1 + len(params), len(self.y)))
        self.mean(params, values)
        return values

    @property
    def dependence(self) -> float:
        """The share of a column below which it is dependent: differences carry more rounding."""
        return 1e-12 if isinstance(self.mean, Tape) else 1e-8


@dataclass(slots=True)
class Solution:
    """Where a search ended. With status UNDEFINED, only `estimates`, `values` and `law` hold."""

    problem: Problem
    status: int  # CONVERGED, EXHAUSTED (steps), STALLED (no descent) or UNDEFINED (at the start)
    estimates: Floats  # the mean's parameters, then the law's
    objective: float
    distance: float  # the length of the next step, in standard errors
    n_dependent: int  # parameters that the others leave undetermined
    path: Floats  # the accepted points, start first
    factor: Floats  # [R | b]: RᵀR is the information with v profiled out, and R·step = b
    sensors: Floats  # by sensor, in the layout of kernels/batch/likelihood.py
    values: Floats  # the mean and its derivatives, by rows
    law: Floats  # the law and its derivatives, by rows; empty for a constant law

    @property
    def converged(self) -> bool:
        return self.status == CONVERGED

    @property
    def is_sound(self) -> bool:
        return self.converged and self.n_dependent == 0

    @property
    def sensor_variances(self) -> Floats:
        """The likelihood's v; NaN for a sensor without rows."""
        return self.sensors[:, likelihood.VARIANCE]

    @property
    def exact(self) -> np.ndarray:
        """For each sensor, whether its residuals are mere rounding."""
        return self.sensors[:, likelihood.EXACT] != 0

    def row_variances(self) -> Floats:
        variances = self.sensor_variances[self.problem.codes] / self.problem.w
        return variances * self.law[0] if len(self.law) else variances

    def z(self) -> Floats:
        """Standardised residuals."""
        return (self.problem.y - self.values[0]) / np.sqrt(self.row_variances())

    def counted_z(self) -> tuple[Floats, np.ndarray | slice]:
        """√frequency·z of the rows that count, and which rows those are."""
        problem, frequency = self.problem, self.problem.frequency
        rows = slice(None) if np.count_nonzero(frequency) == len(frequency) else frequency > 0
        if isinstance(rows, slice) and problem.is_plain:
            precisions = problem.w * frequency / self.sensors[0, likelihood.VARIANCE]
            return (problem.y - self.values[0]) * np.sqrt(precisions), rows
        with np.errstate(all="ignore"):
            return (self.z() * np.sqrt(frequency))[rows], rows

    def covariance_root(self) -> tuple[Floats, np.ndarray]:
        """A root of the inverse information, without N/(N − p); and what is not identified."""
        problem = self.problem
        return inverse_root(self.factor, problem.free, problem.dependence, self.n_dependent > 0)


def solve(
    problem: Problem,
    start: Floats,
    max_steps: int = 200,
    tolerance: float = 1e-9,
    damping: int = BY_EFFECT,
) -> Solution:
    """Search from `start`, clipped to the bounds, until a step is `tolerance` standard errors.

    With `damping=UNDAMPED` the steps are the papers', and so is `Solution.factor`, which is then
    the information only if the law does not depend on the mean.
    """
    return _search(problem, problem.frequency[None], start, max_steps, tolerance, damping)[0]


def solve_each(
    problem: Problem, frequencies: Floats, start: Floats, max_steps: int, tolerance: float
) -> Floats:
    """One search per row of `frequencies`. kernels/batch/minimise.py lays out the results."""
    return _search(problem, frequencies, start, max_steps, tolerance, BY_EFFECT)[1]


def _search(
    problem: Problem,
    frequencies: Floats,
    start: Floats,
    max_steps: int,
    tolerance: float,
    damping: int,
) -> tuple[Solution, Floats]:
    n, p, (n_inputs, n_rows) = len(start), problem.n_mean, problem.columns.shape
    law_tape = problem.law or _NO_LAW
    table, law = np.empty((n_inputs + 1 + p, n_rows)), np.empty((len(law_tape.outputs), n_rows))
    table[:n_inputs] = problem.columns
    state = np.zeros(descent.STATE_SIZE)
    # Least squares needs no correction: its curvature is right wherever the residuals are small.
    correct = damping != UNDAMPED and not problem.is_plain
    state[: descent.STEPS] = damping, max_steps, tolerance, problem.dependence, p, correct
    inside = np.minimum(np.maximum(start, problem.lower), problem.upper)
    limits = np.array([inside, problem.lower, problem.upper])
    factor, sensors = np.empty((n, n + 1)), np.empty((problem.n_sensors, likelihood.SLOPES + n))
    gauge, path = np.empty(likelihood.GAUGE_SIZE), np.empty((max_steps + 1, n))
    path[0] = inside
    results = np.empty((len(frequencies), minimise.ESTIMATES + n))
    quadratic, history, anchor = _unpack(problem.summary, problem.n_sensors, n)
    scale, paper = float(problem.scale or 0), damping == UNDAMPED
    if isinstance(problem.mean, Tape) and n_rows * (n + 1) ** 2 <= _MOST_WORK_UNHEARD:
        minimise.minimise(
            *problem.mean, *law_tape, table, law, problem.y, problem.w, frequencies, problem.codes,
            quadratic, history, anchor, scale, paper, state, limits, factor, sensors, gauge, path,
            results,
        )  # fmt: skip
    else:
        values = table[n_inputs:]
        for f, result in zip(frequencies, results, strict=True):
            vectors, status = np.zeros((descent.N_VECTORS + n, n)), descent.RUNNING
            vectors[: len(limits)], state[descent.STEPS :] = limits, 0
            trial, rows = vectors[descent.TRIAL], (problem.y, problem.w, f, problem.codes)
            while status == descent.RUNNING:
                if isinstance(problem.mean, Tape):
                    evaluate_rows(*problem.mean, table[:n_inputs], trial[:p], values)
                else:
                    problem.mean(trial[:p], values)
                if problem.law:
                    evaluate_rows(*law_tape, table[: n_inputs + 1], trial[p:], law)
                likelihood.linearise(
                    *rows, values, law, trial, quadratic, history, anchor, scale, paper,
                    factor, sensors, gauge,
                )  # fmt: skip
                status = descent.advance(state, vectors, factor, gauge, path)
            n_exact = sensors[:, likelihood.EXACT].sum()
            result[:] = status, state[descent.N_DEPENDENT], n_exact, *trial
    solution = Solution(
        problem,
        int(results[-1, minimise.STATUS]),
        results[-1, minimise.ESTIMATES :],
        float(gauge[likelihood.OBJECTIVE]),
        float(state[descent.DISTANCE]),
        int(state[descent.N_DEPENDENT]),
        path[: int(state[descent.STEPS]) + 1].copy(),
        factor,
        sensors,
        table[n_inputs:],
        law,
    )
    return solution, results


def _unpack(summary: Summary | None, n_sensors: int, n: int) -> tuple[Floats, Floats, Floats]:
    """A summary as the kernel's quadratic, history and anchor."""
    history = np.zeros((n_sensors, likelihood.OLD_SLOPES + n))
    quadratic, counts, squares, slopes, anchor = summary or (None,) * 5
    if counts is not None:
        history[:, likelihood.OLD_COUNT], history[:, likelihood.OLD_SQUARES] = counts, squares
    if slopes is not None:
        history[:, likelihood.OLD_SLOPES :] = slopes
    return (
        np.empty((0, n + 1)) if quadratic is None else np.ascontiguousarray(quadratic),
        history,
        np.zeros(n) if anchor is None else anchor,
    )
