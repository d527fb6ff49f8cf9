"""Any method, with gross outliers set aside.

Each row's whole term in the likelihood is multiplied by a weight that depends on its standardised
residual z, so an outlier harms neither the mean nor the law. Weights and fit alternate in three
stages, each of which gives the next a safe start:

1. least squares at weights min(1, (2.5/z)²), with z scaled by its median;
2. the same with the method itself, which learns the law and the sensors' variances;
3. weights of 1 up to |z| = 3 that fall smoothly to 0 at 5, with z scaled by the rows so kept.

Normal noise almost never passes 3, so on clean data the result is nearly the ordinary fit. Other
clean data may pass it, by rounding or where the noise grows, and leniency.py allows for that.

A wild input draws the fit through its own row, where no residual gives it away. So rows with far
inputs are also left out at first, and let in only if the other rows fit about as well with them.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from online_rwls.batch.problem.task import Estimate, FitError, Task, join_paths
from online_rwls.batch.search.least_squares import wls
from online_rwls.batch.search.patterns import beyond_chance
from online_rwls.batch.search.second_opinion import gain
from online_rwls.batch.weighting.leniency import Leniency
from online_rwls.kernels.policies.extremes import LARGEST_FACTOR, LEAST_FACTOR, TINY
from online_rwls.kernels.policies.outliers import (
    FAR_INPUT,
    MEDIAN_ABS_OF_NORMAL,
    REJECTED,
    TRUSTED_IN_BATCH,
    TRUSTED_IN_STREAM,
    robust_weight,
)
from online_rwls.kernels.runtime.jit import Floats

Method = Callable[[Task], Estimate]

_SOFT_LIMIT = TRUSTED_IN_STREAM  # the early stages are as wary as a stream
_PLAIN_TURNS, _MOST_TURNS = 30, 300  # the later ones go half way, which ends a swing
# The change in a weight that ends an early stage, or the last; and that is no failure to settle.
_SOFT_TOLERANCE, _FIRM_TOLERANCE, _SETTLED = 1e-2, 1e-7, 1e-3


def robustly(method: Method, task: Task) -> tuple[Estimate, Floats]:
    """The estimate, and each row's weight."""
    near = np.ones(len(task.rows.y))
    for column in task.inputs().values():
        near[is_far(column)] = 0.0
    if near.all() or near.sum() <= task.n_free + 1:
        return _in_stages(method, task)
    bulk = task.with_frequency(near)
    try:
        estimate, weights = _in_stages(method, bulk)
    except FitError:
        return _in_stages(method, task)
    with suppress(FitError), np.errstate(all="ignore"):  # the model may be undefined so far out
        whole = _in_stages(method, task)
        is_no_worse = not whole[0].failure or estimate.failure
        if is_no_worse and gain(bulk, estimate, whole[0], REJECTED) < beyond_chance(len(near)):
            return whole
    leniency, path = Leniency.of(task).with_trend(task, estimate), estimate.path
    estimate, weights = refine(method, task, estimate, weights * near, leniency)
    estimate.path = join_paths(task.p, path, estimate.path[-1:])
    return estimate, weights


def is_far(column: Floats) -> np.ndarray:
    """Which values lie far from the bulk of a column. Idle rows do not set its spread."""
    finite = np.isfinite(column)
    distance = np.abs(column - np.median(column[finite])) if finite.any() else column
    away = distance[finite & (distance > 0)]
    return distance > (FAR_INPUT * np.median(away) if len(away) else np.inf)


def _in_stages(method: Method, task: Task) -> tuple[Estimate, Floats]:
    leniency, counted = Leniency.of(task), task.problem.frequency
    first, weights = _ordinary_stage(task, leniency)
    path = first.path[:1]
    estimate = first
    if not task.problem.is_plain:
        start = np.concatenate([first.params, task.start[task.p :]])
        estimate = method(replace(task.with_frequency(counted * weights), start=start))
        estimate, weights = _soften(method, task, estimate, weights, leniency)
    leniency = leniency.with_trend(task, estimate)
    weights = _taper(_scaled_by_median(task, estimate, leniency))
    estimate = _refitted(method, task, estimate, weights)
    estimate, weights = refine(method, task, estimate, weights, leniency)
    estimate.path = join_paths(task.p, path, first.path[-1:], estimate.path[-1:])
    return estimate, weights


def refine(
    method: Method, task: Task, estimate: Estimate, weights: Floats, leniency: Leniency
) -> tuple[Estimate, Floats]:
    """The last stage alone, from a fit at these weights."""
    tolerance = max(_FIRM_TOLERANCE, 10 * task.tolerance)
    for turn in range(_PLAIN_TURNS if tolerance > _SETTLED else _MOST_TURNS):
        proposed = _firm_weights(task, estimate, weights, leniency)
        change = np.max(np.abs(proposed - weights) / (np.maximum(proposed, weights) + 1.0))
        if change <= tolerance:
            return estimate, weights
        weights = proposed if turn < _PLAIN_TURNS else (weights + proposed) / 2
        estimate = _refitted(method, task, estimate, weights)
    if not change <= _SETTLED and estimate.failure is None:
        estimate.failure = "the weights of the outliers did not settle"
    return estimate, weights


def _ordinary_stage(task: Task, leniency: Leniency) -> tuple[Estimate, Floats]:
    """Stage 1. A flexible curve can bend to an outlier and stay there, so it is begun in several
    ways, and the fit with the least typical residual wins."""
    plain = replace(task, problem=task.weighted()._replace(scale=None), start=task.start[: task.p])
    if task.problem.n_sensors > 1:
        leniency = Leniency.of(plain)._replace(step=leniency.step)
    found, errors, counted = [], [], task.problem.counted
    for weights in _screens(plain):
        try:
            estimate = wls(plain.with_frequency(counted * weights))
            start = estimate.path[:1]
            estimate, weights = _soften(wls, plain, estimate, weights, leniency)
        except FitError as error:
            errors.append(error)
            continue
        estimate.path = join_paths(task.p, start, estimate.path[-1:])
        residuals = task.problem.y - estimate.solution.values[0]
        sizes = np.sort((np.abs(residuals) * task.problem.w**0.5)[counted])
        trimmed = np.sum(sizes[: len(sizes) - (len(sizes) - task.n_free) // 5] ** 2)
        found.append((np.nan_to_num(trimmed, nan=np.inf), estimate, weights))
    if not found:
        raise errors[0]
    return min(found, key=lambda candidate: candidate[0])[1:]


def _screens(task: Task) -> Iterator[Floats]:
    """Weights that leave out suspect readings, judged without a fit."""
    y, columns = task.problem.y, task.problem.columns
    low, high = np.quantile(y, [0.1, 0.9])
    reach = 3 * (high - low) or np.inf
    yield ((y >= low - reach) & (y <= high + reach)).astype(float)
    if len(y) < 4 * task.n_free + 4:
        return
    if len(columns) == 1:
        order, departures = np.argsort(columns[0]), np.empty(len(y))
        neighbours = sliding_window_view(np.pad(y[order], 3, mode="reflect"), 7)
        departures[order] = np.abs(y[order] - np.median(neighbours, axis=1))
        yield (departures <= np.quantile(departures, 0.8)).astype(float)
    else:
        yield ((y >= low) & (y <= high)).astype(float)


def _soften(
    method: Method, task: Task, estimate: Estimate, weights: Floats, leniency: Leniency
) -> tuple[Estimate, Floats]:
    """Alternate the weights of stages 1 and 2 with the fit."""
    for _ in range(_PLAIN_TURNS):
        sizes = _scaled_by_median(task, estimate, leniency)
        proposed = (_SOFT_LIMIT / np.maximum(sizes, _SOFT_LIMIT)) ** 2
        # Far outliers count through weight·z², so their tiny weights must settle in proportion.
        changes = np.abs(proposed - weights) / (np.maximum(proposed, weights) + TINY)
        if changes.max() <= _SOFT_TOLERANCE:
            break
        estimate, weights = _refitted(method, task, estimate, proposed), proposed
    return estimate, weights


def _refitted(method: Method, task: Task, estimate: Estimate, weights: Floats) -> Estimate:
    return method(task.with_frequency(task.problem.frequency * weights, estimate.point))


def _sizes(estimate: Estimate) -> Floats:
    """|z| of every row, those set aside too."""
    solution = estimate.solution
    with np.errstate(all="ignore"):
        residuals = solution.problem.y - solution.values[0]
        sizes = np.abs(residuals) / np.sqrt(estimate.weighting.row_variances())
    sizes[residuals == 0] = 0.0
    return np.fmin(sizes, LARGEST_FACTOR)  # NaN too


def _lenient(scaled: Floats, estimate: Estimate, leniency: Leniency) -> Floats:
    """Scaled sizes, less what rounding explains, and no more than the local noise gives."""
    if not (leniency.step.any() or leniency.deviation.any()):
        return scaled
    distance = np.abs(estimate.solution.problem.y - estimate.solution.values[0])
    with np.errstate(all="ignore"):
        local = np.fmin(scaled, distance / leniency.deviation)
        unexplained = 1 - np.nan_to_num(leniency.step / distance)
        return local * np.where(distance <= leniency.step, 0.0, unexplained)


def _scaled_by_median(task: Task, estimate: Estimate, leniency: Leniency) -> Floats:
    sizes = _sizes(estimate)
    scaled, share = sizes.copy(), task.n_free / len(sizes)
    for own, telling in leniency.groups:
        # Past the median, because a fit can pass exactly through as many rows as it has parameters.
        typical = np.quantile(sizes[telling], min(0.5 + share / 2, 1.0))
        scaled[own] /= max(typical / MEDIAN_ABS_OF_NORMAL, _rounding(estimate, own))
    return _lenient(scaled, estimate, leniency)


def _rounding(estimate: Estimate, own: np.ndarray) -> float:
    """The size of z that rounding alone could cause."""
    solution = estimate.solution
    with np.errstate(all="ignore"):
        signal = np.abs(solution.values[0]) / np.sqrt(estimate.weighting.row_variances())
    signal = signal[own & solution.problem.counted]
    return max(1e-14 * np.nan_to_num(signal, posinf=0.0).max(initial=0.0), LEAST_FACTOR)


def _firm_weights(task: Task, estimate: Estimate, weights: Floats, leniency: Leniency) -> Floats:
    sizes, kept = _sizes(estimate), weights * task.problem.frequency
    if task.problem.scale:
        return _taper(_lenient(sizes, estimate, leniency))
    scaled, unspent = sizes.copy(), max(1 - task.n_free / kept.sum(), 1e-3)
    for own, telling in leniency.groups:
        # Each row is left out of its own scale, or in a small sample it could excuse itself.
        counts = kept * telling
        squares = counts * sizes**2
        others = np.maximum(counts.sum() - counts[own], 1e-3) * unspent
        deviations = np.sqrt(np.maximum(squares.sum() - squares[own], 0.0) / others)
        scaled[own] /= np.maximum(deviations, _rounding(estimate, own))
    return _taper(_lenient(scaled, estimate, leniency))


def _taper(sizes: Floats) -> Floats:
    return robust_weight(sizes, TRUSTED_IN_BATCH)
