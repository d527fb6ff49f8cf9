"""Signs that a fit is the wrong curve, in the user's terms."""

from typing import NamedTuple

import numpy as np

from online_rwls.batch.problem.formula_mean import FormulaMean
from online_rwls.batch.problem.task import Estimate, Task
from online_rwls.batch.search.patterns import pattern_along
from online_rwls.batch.weighting.leniency import resolution
from online_rwls.kernels.policies.extremes import TINY
from online_rwls.kernels.runtime.jit import Floats
from online_rwls.model.student import student_pvalue

_LEAST_CORRELATION = 0.5  # the pattern is then larger than the noise
_FALSE_ALARMS = 1e-4
_LEAST_SHARE = 0.01  # of the readings' variation: a finer misfit is no wrong curve
_LAGS, _CHI_SQUARE = 8, 37.3  # independent values pass this once in 100,000 series
_LEAST_REPLICATED = 0.5  # of the inputs' settings: blanks alone cannot speak for the rest
_GROSS_MISFIT = 2.0  # times the noise: replicates that were prepared together share lesser errors
_MOST_ROWS_TO_SORT = 20_000
_FAR = 10.0  # an input's distance from 0, over its range


class Misfit(NamedTuple):
    text: str
    is_grave: bool  # enough for a warning


def _is_read(task: Task, estimate: Estimate, name: str) -> bool:
    return isinstance(task.mean, FormulaMean) or task.mean.reads(name, estimate.params)


def _rows_to_sort(n: int) -> slice | np.ndarray:
    if n <= _MOST_ROWS_TO_SORT:
        return slice(None)
    return np.unique(np.random.default_rng(0).integers(n, size=_MOST_ROWS_TO_SORT))


def structure(task: Task, estimate: Estimate) -> Misfit | None:
    """Whether the residuals plainly follow an input."""
    solution = estimate.solution
    z, counted = solution.counted_z()
    if len(z) < task.n_free + 4 or solution.exact.all():
        return None
    rows = _rows_to_sort(len(z))
    for name, column in task.inputs().items():
        pattern = pattern_along(column[counted][rows], z[rows])
        if (
            pattern.correlation > _LEAST_CORRELATION
            and student_pvalue(pattern.evidence, len(pattern.z)) < 2 * _FALSE_ALARMS
            and not _is_rounding(task, estimate)
            and _is_read(task, estimate, name)
        ):
            text = (
                f"the residuals follow a pattern along {name!r} (neighbours correlate at "
                f"{pattern.correlation:.2f}), so the standard errors are too small: "
            )
            if _is_serial_noise(column[counted], z):
                text += 'if that is drifting noise, use conf_int(errors="correlated")'
                return Misfit(text, is_grave=False)
            text += "the model misses something, this is a poor optimum, or the noise drifts"
            return Misfit(text, _unexplained_share(task, estimate) > _LEAST_SHARE)
    return None


@np.errstate(all="ignore")
def lack_of_fit(task: Task, estimate: Estimate) -> Misfit | None:
    """Whether replicates miss the curve by more than they scatter.

    This is the F test of lack of fit against pure error, at the fit's own weights.
    """
    solution = estimate.solution
    rows = np.flatnonzero(solution.problem.frequency)
    rows = rows[_rows_to_sort(len(rows))]
    # Rows with one fitted value are the only ones that can be replicates, and most fits have none.
    fitted = np.sort(solution.values[0][rows])
    if not np.count_nonzero(fitted[1:] == fitted[:-1]) or solution.exact.all():
        return None
    inputs = [column for name, column in task.inputs().items() if _is_read(task, estimate, name)]
    design = np.nan_to_num([solution.values[0], *inputs])[:, rows]
    order = np.lexsort(design)
    rows, design = rows[order], design[:, order]
    starts = np.flatnonzero(np.append(True, np.diff(design).any(axis=0)))
    counts = np.diff(starts, append=len(rows))
    y, weights = task.rows.y[rows], (solution.problem.frequency / solution.row_variances())[rows]
    # Readings that repeat exactly, as copies and idle rows do, say nothing of the noise.
    differ = np.maximum.reduceat(y, starts) > np.minimum.reduceat(y, starts)
    lack_degrees, pure_degrees = len(starts) - task.n_free, np.sum(counts[differ] - 1)
    if lack_degrees < 1 or differ.mean() < _LEAST_REPLICATED:
        return None
    residuals, totals = y - design[0], np.add.reduceat(weights, starts)
    misses = np.add.reduceat(weights * residuals, starts) / totals
    lack, pure = totals @ misses**2, weights @ (residuals - misses.repeat(counts)) ** 2
    ratio = (lack / lack_degrees) / (pure / pure_degrees)
    if not lack > pure or _is_rounding(task, estimate):
        return None
    from scipy.special import fdtrc

    if not fdtrc(lack_degrees, pure_degrees, ratio) < _FALSE_ALARMS:
        return None
    text = (
        "the residuals follow a pattern that replicates share (lack of fit: "
        f"F({lack_degrees}, {pure_degrees}) = {ratio:.3g}), so the intervals do not hold: the "
        "model misses something, a standard is wrong, or the noise is not as the law says"
    )
    return Misfit(text, bool(lack > _GROSS_MISFIT**2 * pure))


def _unexplained_share(task: Task, estimate: Estimate) -> float:
    """Of the readings' variation, at the weights given."""
    solution = estimate.solution
    counted = solution.problem.counted
    weights, y = (solution.problem.frequency * task.problem.w)[counted], task.problem.y[counted]
    total = weights @ (y - np.average(y, weights=weights)) ** 2
    return float(weights @ (y - solution.values[0][counted]) ** 2 / (total + TINY))


def _is_rounding(task: Task, estimate: Estimate) -> bool:
    """Whether the residuals could be the sawtooth that a coarse display leaves."""
    residuals = (task.rows.y - estimate.solution.values[0])[estimate.solution.counted_z()[1]]
    return bool(residuals.std() < resolution(task.rows.y) / 3)  # rounding alone gives 1/√12


def _is_serial_noise(x: Floats, z: Floats) -> bool:
    """Whether the rows came in the order of x, and z looks like AR(1) noise that forgets its past
    many times over. The innovations of such noise pass Box and Pierce's test."""
    steps, rho = np.diff(x), z[1:] @ z[:-1] / (z @ z)
    if (steps.min() < 0 < steps.max()) or len(z) * (1 - rho) < 4 * _LAGS:
        return False
    new = z[1:] - rho * z[:-1]
    # Each lag is scaled by its own products, so that noise of changing size passes too.
    products = (new[lag:] * new[:-lag] for lag in range(1, _LAGS + 1))
    return sum(p.sum() ** 2 / (p @ p + TINY) for p in products) < _CHI_SQUARE


def advice_to_shift(task: Task) -> str | None:
    """For a fit in doubt: a sentence if an input lies far from 0, as Unix time does."""
    for name, column in task.inputs().items():
        values = column[np.isfinite(column)]
        if len(values) and 0 < _FAR * np.ptp(values) < np.abs(values).min():
            return (
                f"{name!r} lies far from 0 for its range, where a curve may need parameters too "
                f"large to compute; if it is a time, shift it: subtract {values.min():.15g} first"
            )
    return None
