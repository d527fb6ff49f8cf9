"""A mean given as a Python function `f(data, **params)`, differentiated by differences."""

import inspect
import math
from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from online_rwls.batch.problem.function_data import converted, rebuilt, whole_columns
from online_rwls.batch.problem.sample import Sample, Table
from online_rwls.kernels.runtime.jit import Floats
from online_rwls.model.columns import as_floats, warn

_EPS = 2.0**-52
_FIRST_STEP = _EPS ** (1 / 3)


class CallableMean:
    """Calls the function on the user's own data, and keeps the rows in use."""

    whole: frozenset[Hashable] = frozenset()  # the columns that it cannot take as floats

    def __init__(
        self, function: Callable[..., Any], data: Any, table: Table, start: Mapping[str, float]
    ) -> None:
        self.function, self.data, self.table = function, converted(data), table
        self.params = _accepted(function, list(start))
        self.start = np.array([start[name] for name in self.params])
        self.inputs: list[str] = []
        if not self.params or np.isnan(self.start).any():
            raise ValueError(
                "a function f(data, **params) needs a start for each parameter, such as "
                "start={'a': 1.0}; only formulas find their own"
            )
        if (candidates := whole_columns(data)) and not self._takes(self.data):
            self.whole = frozenset(candidates)
            for name in candidates:
                if self._takes(converted(data, self.whole - {name})):
                    self.whole -= {name}
            self.data = converted(data, self.whole)

    def __str__(self) -> str:
        return f"{getattr(self.function, '__name__', type(self.function).__name__)}(data, ...)"

    def _call(self, data: Any, point: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.asarray(self.function(data, **dict(zip(self.params, point, strict=True))))

    def _takes(self, data: Any) -> bool:
        """False if the function fails, as it does on floats where it wants an index or a mask."""
        try:
            self._call(data, self.start)
        except Exception:  # a fault of its own is raised at the next call
            return False
        return True

    def _on_rows(self, used: np.ndarray, point: Floats) -> Floats:
        try:
            values = self._call(self.data, point)
        except (ArithmeticError, ValueError):  # the math module's way of saying NaN or infinity
            return np.full(used.sum(), np.nan)
        if values.dtype.kind == "c":
            values = np.where(values.imag == 0, values.real, np.nan)
        return np.broadcast_to(values, used.shape)[used].astype(np.float64, copy=False)

    def with_selector(self, rows: Sample) -> Sample:
        return rows

    def complete(self, rows: Sample) -> np.ndarray:
        """All rows but those where the function is undefined and some column is missing."""
        values = self._call(self.data, self.start)
        if values.shape not in ((), rows.y.shape) or values.dtype.kind not in "fiubc":
            raise ValueError(
                f"the function must return one number for each of {len(rows.y)} rows, "
                f"not {values.dtype} of shape {values.shape}"
            )
        if values.dtype in (np.float16, np.float32):
            warn(
                f"the function returns {values.dtype}, which is too coarse to differentiate, so "
                "the fit may stop short; compute in float64"
            )
        undefined = ~np.isfinite(np.broadcast_to(values, rows.y.shape))
        gaps = np.zeros_like(undefined)
        if undefined.any():
            for column in self.table.values():
                with suppress(TypeError, ValueError):  # a column of text, or of another length
                    gaps |= ~np.isfinite(as_floats(column, "data"))
        return ~(undefined & gaps)

    def bind(self, rows: Sample, lower: Floats, upper: Floats) -> Callable[[Floats, Floats], None]:
        return partial(_fill, partial(self._on_rows, rows.used), lower, upper)

    def predict(self, data: Any, point: Floats, sensor: Any) -> Floats:
        return np.atleast_1d(self._call(converted(data, self.whole), point).astype(np.float64))

    def with_slopes(
        self, data: Any, point: Floats, sensor: Any, lower: Floats, upper: Floats
    ) -> Floats:
        """The mean and its derivatives, by rows, on new data."""
        data = converted(data, self.whole)

        def mean(at: Floats) -> Floats:
            return np.atleast_1d(self._call(data, at).astype(np.float64))

        values = np.full((1 + len(point), len(here := mean(point))), np.nan)
        if (defined := np.isfinite(here)).any():
            inner = np.empty((len(values), defined.sum()))
            _fill(lambda at: mean(at)[defined], lower, upper, point, inner)
            values[:, defined] = inner
        return values

    def like_data(self, columns: Table) -> Any:
        """Columns in the kind of container that the function was fitted on."""
        return rebuilt(self.data, columns)

    def numeric_columns(self, rows: Sample) -> dict[str, Floats]:
        """The columns of numbers, on the rows in use. The function need not read them all."""
        columns = {}
        for name, column in self.table.items():
            with suppress(TypeError, ValueError, IndexError):  # text, or another shape
                columns[name] = as_floats(column, name)[rows.used]
        return columns

    def reads(self, name: str, point: Floats) -> bool:
        """Whether the mean changes when a column is reversed."""
        try:
            data = self.like_data({**self.table, name: self.table[name][::-1]})
            moved = self.predict(data, point, None)
        except Exception:  # its data cannot be rebuilt from columns
            return False
        return not np.array_equal(moved, self._call(self.data, point), equal_nan=True)


def _accepted(function: Callable[..., Any], names: list[str]) -> list[str]:
    """The names that the function takes. The others in `start` may be the variance formula's."""
    try:
        taken = inspect.signature(function).parameters
    except (TypeError, ValueError):
        return names
    if any(entry.kind is entry.VAR_KEYWORD for entry in taken.values()):
        return names
    return [name for name in names if name in taken]


def _fill(
    mean: Callable[[Floats], Floats], lower: Floats, upper: Floats, point: Floats, out: Floats
) -> None:
    out[0], out[1:] = mean(point), 0.0
    if np.isfinite(out[0]).all():
        with np.errstate(all="ignore"):
            for k in np.flatnonzero(lower[: len(point)] < upper[: len(point)]).tolist():
                out[1 + k] = _slope(mean, point, out[0], k, lower[k], upper[k])


def _slope(
    mean: Callable[[Floats], Floats], point: Floats, here: Floats, k: int, low: float, high: float
) -> Floats:
    """A second-order difference inside the bounds, with a step that suits this parameter.

    A step in proportion to the parameter is far too short near zero and far too long for a time
    stamp, so it is adjusted until neither rounding nor curvature spoils the difference.
    """
    rounding = _EPS * np.abs(here).max()
    step = min(_FIRST_STEP * (abs(point[k]) or 1.0), (high - low) / 4)
    slope, may_grow = np.full(len(here), np.nan), True
    for _ in range(8):
        if low <= point[k] - step and point[k] + step <= high:
            offsets = np.array([step, -step])
        else:
            offsets = np.array([step, 2 * step]) * (1 if point[k] + 2 * step <= high else -1)
        trials = np.array([point, point])
        trials[:, k] += offsets
        a, b = trials[:, k] - point[k]
        first, second = (mean(trials[0]) - here) / a, (mean(trials[1]) - here) / b
        change, bend = step * np.abs(first).max(), step * np.abs(first - second).max()
        if not math.isfinite(bend):
            factor = 1e-2
        else:
            slope = (b * first - a * second) / (b - a)
            if bend > 1e-4 * change and bend > 1e4 * rounding:
                factor = max(1e-5 * change / bend, 1e-6)
            elif may_grow and change <= 1e9 * rounding and 4 * step < high - low:
                factor = min(1e11 * rounding / change, 1e4) if change else 1e4
            else:
                break
        may_grow &= factor > 1
        step = min(max(step * factor, 4 * _EPS * abs(point[k])), (high - low) / 4)
    return slope
