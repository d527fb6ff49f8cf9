"""Inverse prediction: the values of one input whose prediction band holds a reading.

The curve and its band are laid on a grid that covers the fitted inputs, and reaches outwards for
as long as the curve is defined and keeps its direction. The grid brackets the estimate and the two
ends, and false position finds them. An end that the grid does not bracket is open.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from online_rwls.batch.problem.checks import read_limits
from online_rwls.batch.problem.formula_mean import FormulaMean
from online_rwls.batch.problem.sample import Table, numbers, read_table, read_weights
from online_rwls.batch.uncertainty.bands import Bands, NewRows
from online_rwls.kernels.runtime.jit import Floats, Ints
from online_rwls.model.columns import as_array, as_float
from online_rwls.model.text import unknown_name

_READINGS_AT_ONCE = 512
_MOST_STEPS = 60
_VAST = 1e3  # times the largest reading
_ROUNDING = 1e-12  # of the mean: a smaller step against the curve's direction is no turn


def invert(
    bands: Bands, y: Any, name: Any, given: Any, level: float, w: Any, sensor: Any, between: Any
) -> tuple[Any, Any, Any]:
    """The estimate and the two ends: floats for one reading, and else arrays."""
    single = as_array(y).ndim == 0
    readings = numbers([y] if single else y, "y")
    curve = _Curve(bands, str(name), given, w, sensor, len(readings), level)
    grid, inner = _grid(curve.fitted_inputs(), between)
    found = np.full((3, len(readings)), np.nan)
    usable = np.flatnonzero(np.isfinite(readings) & curve.complete())
    for first in range(0, len(usable), _READINGS_AT_ONCE):
        rows = usable[first : first + _READINGS_AT_ONCE]
        found[:, rows] = _solve(curve, grid, inner, rows, readings[rows])
    estimate, lower, upper = found[:, 0].tolist() if single else found
    return estimate, lower, upper


def detection_limits(
    bands: Bands, name: str, given: Any, alpha: Any, beta: Any, w: Any, sensor: Any, between: Any
) -> tuple[float, float]:
    """The critical reading is the end of a blank's band. Its estimate is the decision limit, and
    the upper end of its interval is the detection limit."""
    blank_level, sample_level = _two_sided(alpha, "alpha"), _two_sided(beta, "beta")
    curve, row = _Curve(bands, name, given, w, sensor, 1, blank_level), np.zeros(1, np.int64)
    if not curve.complete().all():
        return np.nan, np.nan
    between = 0.0, _limits(between)[1]
    grid, inner = _grid(curve.fitted_inputs(), between)
    blank, top = curve.mean(grid[[0, inner.stop - 1]], row.repeat(2))
    # At 0 itself, a curve such as 1/(1 + (mid/x)**slope) has a value but no derivatives.
    halves = curve.band(grid[:2], row.repeat(2))[1]
    half = halves[int(np.isnan(halves[0]))]
    if not np.isfinite(blank) or np.isnan(half):
        raise ValueError(f"the curve or its noise is undefined for a blank, where {name} = 0")
    if half == np.inf:
        return np.inf, np.inf
    if half == 0 and blank_level > 0:
        raise ValueError(
            f"the variance law gives no noise to a blank, where {name} = 0, so any amount would "
            "be detected; fit a law with a floor, such as Combined()"
        )
    critical = blank + np.copysign(half, top - blank)
    decision, _, detection = invert(bands, critical, name, given, sample_level, w, sensor, between)
    return decision, max(decision, detection)


def _two_sided(chance: Any, name: str) -> float:
    """The level of a band that leaves this chance beyond each end."""
    if not 0 < (value := as_float(chance, name)) <= 0.5:
        raise ValueError(f"{name} is the chance of an error, above 0 and up to 0.5, not {chance!r}")
    return 1 - 2 * value


class _Curve:
    """The fit as a function of one input, with all else held at each reading's own values."""

    def __init__(
        self, bands: Bands, name: str, given: Any, w: Any, sensor: Any, n: int, level: float
    ) -> None:
        self.bands, self.name, self.level, task = bands, name, level, bands.task
        mean, self.inputs = task.mean, task.inputs()
        if name not in self.inputs:
            raise ValueError(f"the model has an {unknown_name(name, self.inputs, 'input')}")
        table = _one_for_each(given, n)
        table.pop(name, None)
        self.w, self.codes = read_weights(table, w, n), bands.sensor_codes(table, sensor, n)
        if len(self.w) != n:
            raise ValueError(f"y has {n} rows, but w has {len(self.w)}")
        self.needed = needed = self._needed(sensor)
        for key in needed:
            if key not in table:
                raise ValueError(
                    f"the model also depends on {key!r}; pass it as given={{{key!r}: ...}}"
                )
            table[key] = numbers(table[key], f"given[{key!r}]")
        self.given = {key: table[key] for key in needed} if isinstance(mean, FormulaMean) else table

    def _needed(self, sensor: Any) -> list[str]:
        task, mean = self.bands.task, self.bands.task.mean
        if not isinstance(mean, FormulaMean):
            names = [key for key in self.inputs if mean.reads(key, self.bands.estimate.params)]
        elif mean.parts and sensor is not None:
            parts = [mean.parts[task.rows.labels[code]] for code in np.unique(self.codes)]
            names = [key for part in parts for key in part.names_among(()) if key in mean.inputs]
        elif mean.parts:
            raise ValueError("formulas by sensor need sensor=, the sensor that took the readings")
        else:
            names = mean.inputs
        return [key for key in dict.fromkeys(names + task.law.inputs) if key != self.name]

    def fitted_inputs(self) -> Floats:
        values = self.inputs[self.name]
        return values[np.isfinite(values) & self.bands.estimate.solution.problem.counted]

    def complete(self) -> np.ndarray:
        inputs = [np.isfinite(self.given[key]) for key in self.needed]
        return np.all([~np.isnan(self.w), *inputs], axis=0)

    def is_shared(self, rows: Ints) -> bool:
        """Whether these readings all have the same curve and band."""
        columns = (self.w, self.codes, *self.given.values())
        return all((column[rows] == column[rows[0]]).all() for column in columns)

    def _rows(self, x: Floats, rows: Ints) -> NewRows:
        task, mean = self.bands.task, self.bands.task.mean
        table = {key: column[rows] for key, column in self.given.items()} | {self.name: x}
        codes, sensor = self.codes[rows], None
        if isinstance(mean, FormulaMean) and mean.parts:
            sensor = np.fromiter(task.rows.labels, object)[codes]
        data = table if isinstance(mean, FormulaMean) else mean.like_data(table)
        law_inputs = {key: table[key] for key in task.law.inputs}
        return NewRows(data, sensor, law_inputs, codes, self.w[rows])

    def mean(self, x: Floats, rows: Ints) -> Floats:
        return self.bands.mean(*self._rows(x, rows)[:2])

    def band(self, x: Floats, rows: Ints) -> tuple[Floats, Floats]:
        task = self.bands.task
        if isinstance(task.mean, FormulaMean):
            return self.bands.of_reading(self._rows(x, rows), self.level)
        # A function's differences take one step for all rows, which vast means would spoil.
        vast = np.abs(self.mean(x, rows)) > _VAST * np.abs(task.rows.y).max()
        found = np.empty((2, len(x)))
        for part in filter(np.any, (vast, ~vast)):
            found[:, part] = self.bands.of_reading(self._rows(x[part], rows[part]), self.level)
        return found[0], found[1]


def _one_for_each(given: Any, n: int) -> Table:
    """`given` as a table with a row for each reading. A single value serves them all."""
    if getattr(given, "ndim", None) == 1 and hasattr(given, "to_dict"):  # a pandas row
        given = given.to_dict()
    if isinstance(given, Mapping):
        table = {str(key): np.atleast_1d(as_array(value)) for key, value in given.items()}
    else:
        table = read_table(given)
    for key, column in table.items():
        if len(column) not in (1, n):
            raise ValueError(f"y has {n} rows, but given[{key!r}] has {len(column)}")
    return {key: column if len(column) == n else column.repeat(n) for key, column in table.items()}


def _grid(fitted: Floats, between: Any) -> tuple[Floats, slice]:
    """The grid, and the part of it on which the curve must be monotonic."""
    low, high = fitted.min(), fitted.max()
    least, most = _limits(between)
    if least < high and low < most:
        low, high = max(low, least), min(high, most)
    elif np.isfinite([least, most]).all():
        low, high = least, most
    else:
        raise ValueError(f"between={between!r} lies outside the fitted {low:g} to {high:g}")
    span, steps = (high - low) or abs(high) or 1.0, 2.0 ** np.arange(-7, 50, 0.5)
    nearest = np.abs(fitted[fitted != 0]).min(initial=span)
    # Inputs such as concentrations span decades, and a curve may end at 0.
    decades = np.concatenate([np.geomspace(nearest, span, 32), nearest / 2.0 ** np.arange(1, 60)])
    points = [np.linspace(low, high, 129), np.quantile(fitted, np.linspace(0, 1, 33))]
    points += [low - span * steps, high + span * steps, np.array([0.0, least, most])]
    points += [decades] * bool(low >= 0) + [-decades] * bool(high <= 0)
    grid = np.unique(np.concatenate(points))
    grid = grid[np.isfinite(grid) & (least <= grid) & (grid <= most)]
    return grid, slice(np.searchsorted(grid, low), np.searchsorted(grid, high, "right"))


def _limits(between: Any) -> tuple[float, float]:
    least, most = (-np.inf, np.inf) if between is None else read_limits(between, "between")
    if not least < most:
        raise ValueError(f"between must have lower < upper, not {between!r}")
    return least, most


def _monotonic_part(
    name: str, grid: Floats, inner: slice, mean: Floats
) -> tuple[Floats, np.ndarray]:
    """For each row of means on the grid: its direction, and a mask of where that holds."""
    if not (defined := np.isfinite(mean[:, inner])).all():
        at = grid[inner][np.argmin(defined.all(axis=0))]
        raise ValueError(
            f"the curve is undefined at {name} = {at:g}; pass between=(lower, upper) to choose "
            "one side"
        )
    steps = np.diff(mean, axis=1)
    steps[np.abs(steps) <= _ROUNDING * np.abs(mean[:, 1:])] = 0.0
    steps[~np.isfinite(mean[:, 1:] + mean[:, :-1])] = np.nan
    near = steps[:, max(inner.start - (inner.stop - inner.start == 1), 0) : inner.stop - 1]
    first = np.argmax(near != 0, axis=1) if near.size else np.zeros(len(mean), int)
    direction = np.sign(near[np.arange(len(near)), first]) if near.size else 0.0 * first
    if not np.abs(direction).min() > 0:
        raise ValueError(f"the fitted curve does not change with {name!r}, so it has no inverse")
    turned = ~(steps * direction[:, None] >= 0)
    if (inside := turned[:, inner.start : inner.stop - 1].any(axis=0)).any():
        raise ValueError(
            f"the curve is not monotonic: it turns near {name} = "
            f"{grid[inner][np.argmax(inside)]:.4g}, so a reading can have several inputs; pass "
            "between=(lower, upper) to choose one side"
        )
    stretch = np.pad(np.cumsum(turned, axis=1), ((0, 0), (1, 0)))
    return direction[:, None], stretch == stretch[:, inner.start, None]


@np.errstate(all="ignore")
def _solve(curve: _Curve, grid: Floats, inner: slice, rows: Ints, y: Floats) -> Floats:
    own = rows[:1] if curve.is_shared(rows) else rows
    band = curve.band(np.tile(grid, len(own)), own.repeat(len(grid)))
    mean, half = (values.reshape(len(own), -1) for values in band)
    direction, valid = _monotonic_part(curve.name, grid, inner, mean)
    places = np.arange(len(grid))
    first = np.broadcast_to(np.argmax(valid, axis=1), y.shape)
    last = first + valid.sum(axis=1) - 1
    # The estimate lies between the grid's points `above` − 1 and `above`.
    above = first + (valid & (direction * (mean - y[:, None]) < 0)).sum(axis=1)
    which = np.arange(len(y)) % len(own)
    above += (above == first) & (mean[which, first] == y)
    estimate = np.where(above == first, -np.inf, np.inf)
    if (met := (first < above) & (above <= last)).any():
        estimate[met] = _root(
            lambda x: curve.mean(x, rows[met]) - y[met], grid[above[met] - 1], grid[above[met]]
        )
    # No input explains a reading far past a plateau. It is bounded as one at the plateau would be.
    end = np.where(above == first, first, last)
    y = np.where(met | (np.abs(y - mean[which, end]) <= half[which, end]), y, mean[which, end])
    outside = valid & (np.abs(y[:, None] - mean) > half)

    def end_of_band(out: Ints, inwards: int) -> Floats:
        found = np.full(len(y), -inwards * np.inf)
        if (closed := (out >= 0) & (out < len(grid))).any():
            neighbour = grid[np.clip(out + inwards, first, last)]
            within = (np.minimum if inwards > 0 else np.maximum)(neighbour, estimate)

            def excess(x: Floats) -> Floats:
                mean, half = curve.band(x, rows[closed])
                return np.abs(y[closed] - mean) - half

            found[closed] = _root(excess, grid[out[closed]], within[closed])
        return found

    below = places < above[:, None]
    lower = end_of_band(np.where(outside & below, places, -1).max(axis=1), 1)
    upper = end_of_band(np.where(outside & ~below, places, len(grid)).min(axis=1), -1)
    return np.array([estimate, lower, upper])


def _root(function: Callable[[Floats], Floats], a: Floats, b: Floats) -> Floats:
    """The zeros between these pairs of points, by the Illinois variant of false position."""
    at_a, at_b, tolerance = function(a), function(b), 1e-13 * np.abs(b - a)
    for _ in range(_MOST_STEPS):
        step = at_b * (a - b) / (at_b - at_a)
        step = np.where(np.isfinite(at_a + step), step, (a - b) / 2) * (at_b != 0)
        if (np.abs(step) <= tolerance + 1e-15 * np.abs(b)).all():
            break
        at_new = function(new := b + np.clip(step, np.minimum(a - b, 0), np.maximum(a - b, 0)))
        crossed = (at_new > 0) != (at_b > 0)
        a, at_a = np.where(crossed, b, a), np.where(crossed, at_b, at_a / 2)
        b, at_b = new, at_new
    return b
