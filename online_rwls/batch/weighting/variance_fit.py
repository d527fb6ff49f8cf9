"""The noise model at a given mean: its start, its guards and its fit."""

from dataclasses import replace

import numpy as np

from online_rwls.batch.problem.solver import Problem, Solution, Summary, solve
from online_rwls.batch.problem.task import Task
from online_rwls.batch.search.diagnosis import require_defined
from online_rwls.batch.search.draws import Drawer
from online_rwls.batch.search.start import spaced_rows
from online_rwls.kernels.batch.likelihood import SLOPES
from online_rwls.kernels.policies.extremes import TINY
from online_rwls.kernels.policies.stuck import dead_sensors
from online_rwls.kernels.runtime.jit import Floats

_ROWS_FOR_GUESSES = 400


def law_start(task: Task, mean: Floats) -> Floats:
    """The law's parameters: as given, or the likeliest of some guesses at these means."""
    given, problem, law = task.start[task.p :], task.problem, task.law
    if law.formula is None or problem.law is None or not np.isnan(given).any():
        return given
    picked = spaced_rows(mean, problem.frequency, _ROWS_FOR_GUESSES)
    columns = np.vstack([problem.columns[:, picked], mean[picked]])
    f, codes = problem.frequency[picked], problem.codes[picked]
    squares = problem.w[picked] * (problem.y[picked] - mean[picked]) ** 2
    guesses = law.guesses(mean)
    if guesses is None:
        level = np.full(len(picked), np.average(squares, weights=f) / (problem.scale or 1.0))
        inputs = dict(zip([*task.rows.columns, "mu"], columns, strict=True))
        drawn = Drawer(law.formula, inputs, level, law.params, given, []).draw(60)
        # Positive values make nearly any law positive, and the search may then cross zero.
        guesses = np.vstack([np.abs(drawn), np.ones(len(given)), np.zeros(len(given))])
    guesses = np.where(np.isnan(given), guesses, given)
    guesses = np.clip(guesses, problem.lower[task.p :], problem.upper[task.p :])
    shapes = np.array([problem.law.evaluate(columns, guess, 1)[0] for guess in guesses])
    members = f[:, None] * (codes[:, None] == np.unique(codes))
    with np.errstate(all="ignore"):
        counts, sums = members.sum(axis=0), (squares / shapes) @ members
        misfit = sums.sum(axis=1) / problem.scale if problem.scale else np.log(sums + TINY) @ counts
        scores = np.log(shapes) @ f + misfit
    return guesses[np.argmin(np.where(np.isfinite(scores), scores, np.inf))]


def without_blanks(task: Task, pilot: Solution) -> Task:
    """Leave out rows that are 0 whatever the parameters, are read as 0, and get no variance.

    The blank of a curve through the origin is such a row under `Power`. It says nothing.
    """
    if not task.law.follows_mean or task.problem.law is None:
        return task
    blank = (task.problem.y == 0) & ~pilot.values.any(axis=0)
    if not blank.any():
        return task
    columns = np.vstack([task.problem.columns[:, blank], np.zeros(blank.sum())])
    blank[blank] = task.problem.law.evaluate(columns, np.ones(len(task.law.params)), 1)[0] == 0
    return task.with_frequency(task.problem.frequency * ~blank)


def guard_sensors(task: Task, pilot: Solution, point: Floats) -> tuple[Task, list[str]]:
    """Give the pooled variance, as a prior, to sensors that the mean could match exactly.

    The likelihood is unbounded there: such a sensor would seize the fit with a variance of 0.
    """
    problem = task.problem
    if problem.n_sensors == 1 or problem.scale or problem.summary:
        return task, []
    counted = np.flatnonzero(problem.counted)
    codes, y = problem.codes[counted], problem.y[counted]
    counts = np.bincount(codes, minlength=problem.n_sensors)
    stuck = dead_sensors(y, codes, problem.n_sensors)
    few = counts <= 1
    slopes = pilot.values[1:][problem.free[: task.p]]
    for code in np.flatnonzero(~few & (counts <= task.n_free)):
        own = slopes[:, counted[codes == code]]
        own = own / (np.abs(own).max(axis=1, keepdims=True) + TINY)
        few[code] = np.linalg.matrix_rank(own) == counts[code]
    if not (few | stuck).any():
        return task, []
    together = problem._replace(codes=np.zeros_like(problem.codes), n_sensors=1)
    pooled = require_defined(task, solve(together, point, max_steps=0))
    prior = np.where(few | stuck, np.maximum(counts, 2.0), 0.0)
    squares, law_slopes = prior * pooled.sensor_variances[0], pooled.sensors[:, SLOPES:]
    summary = Summary(counts=prior, squares=squares, slopes=law_slopes, anchor=point)
    notes = []
    for mask, cause in ((few, "too few readings"), (stuck & ~few, "one value, repeated,")):
        if mask.any():
            names = ", ".join(repr(task.rows.labels[k]) for k in np.flatnonzero(mask)[:10])
            notes.append(
                f"sensor {names}: {cause} cannot tell a variance, so it leans on the pooled one"
            )
    return replace(task, problem=problem._replace(summary=summary)), notes


def prepare(task: Task, pilot: Solution) -> tuple[Task, Floats, list[str]]:
    """From a fit of the mean alone: the guarded task, a start for all parameters, and notes."""
    task = without_blanks(task, pilot)
    point = np.concatenate([pilot.estimates[: task.p], law_start(task, pilot.values[0])])
    task, notes = guard_sensors(task, pilot, point)
    return task, point, notes


def fit_noise(task: Task, point: Floats) -> Solution:
    """The likeliest law and sensor variances with the mean's parameters held."""
    lower, upper = task.problem.lower.copy(), task.problem.upper.copy()
    lower[: task.p] = upper[: task.p] = point[: task.p]
    held = task.problem._replace(lower=lower, upper=upper)
    return require_defined(task, solve(held, point, task.max_steps, task.tolerance))


def reweighted(task: Task, noise: Solution) -> Problem:
    """Weighted least squares at the variances of `noise`. Its own scale then comes out near 1."""
    with np.errstate(all="ignore"):
        weights = np.where(task.problem.counted, 1 / noise.row_variances(), 1.0)
    return task.weighted(weights * (task.problem.scale or 1.0))


def absorb_scale(
    task: Task, point: Floats, mean: Floats, variances: Floats
) -> tuple[Floats, Floats]:
    """Where a formula has a scale of its own, as 'a + b*mu**2' has, put all of the scale there.

    Only the product of that scale and v is identified. The first sensor's v becomes 1.
    """
    problem, params = task.problem, point[task.p :]
    if not isinstance(task.law.law, str) or problem.law is None or problem.scale or not len(params):
        return params, variances
    picked = spaced_rows(mean, problem.frequency, _ROWS_FOR_GUESSES)
    columns = np.vstack([problem.columns[:, picked], mean[picked]])
    lower, upper = problem.lower[task.p :], problem.upper[task.p :]
    law, _, *slopes = problem.law.evaluate(columns, params)
    relative = np.transpose(slopes) * (lower < upper) / law[:, None]
    norms = np.linalg.norm(relative, axis=0) + TINY
    # The rates at which the parameters must move for the law to grow by the same share everywhere.
    rates = np.linalg.lstsq(relative / norms, np.ones(len(law)))[0] / norms
    with np.errstate(all="ignore"):
        degrees = np.where(params == 0, 0.0, np.round(rates / params, 6))
        for moved in (params * variances[0] ** degrees, params + rates * np.log(variances[0])):
            grown = problem.law.evaluate(columns, moved, 1)[0] / variances[0]
            if np.allclose(grown, law, 1e-6, 0) and ((lower <= moved) & (moved <= upper)).all():
                return moved, variances / variances[0]
    return params, variances
