"""Checks of the arguments that are plain values."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from online_rwls.kernels.runtime.jit import Floats
from online_rwls.model.columns import as_float
from online_rwls.model.text import unknown_name


def check_scale(scale: object) -> float | None:
    if scale is None:
        return None
    value = as_float(scale, "scale")
    if not 0 < value < math.inf:
        raise ValueError(f"scale is a known variance and must be positive, not {scale!r}")
    return value


def check_start(start: Any) -> dict[str, float]:
    """Starting values by name, with NaN for each None, which is to be found."""
    if start is None:
        return {}
    if not hasattr(start, "items"):
        raise TypeError(f"start must be a dict such as {{'a': 1.0}}, not {start!r:.80}")
    values = {}
    for name, value in start.items():
        values[name] = value if type(value) is float else as_float(value, f"start[{name!r}]")
        if value is not None and not math.isfinite(values[name]):
            raise ValueError(f"start[{name!r}] must be finite, or None to find it, not {value!r}")
    return values


def read_limits(pair: Any, name: str) -> tuple[float, float]:
    if not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
        raise TypeError(f"{name} must be (lower, upper), with None for no limit, not {pair!r}")
    low = -math.inf if pair[0] is None else as_float(pair[0], name)
    return low, math.inf if pair[1] is None else as_float(pair[1], name)


def check_bounds(
    bounds: Any, names: Sequence[str], start: Mapping[str, float]
) -> tuple[Floats, Floats]:
    """Lower and upper bounds in the order of `names`."""
    lower, upper = np.array([-math.inf] * len(names)), np.array([math.inf] * len(names))
    if bounds is None:
        return lower, upper
    if not isinstance(bounds, Mapping):
        raise TypeError(f"bounds must be a dict such as {{'k': (0, None)}}, not {bounds!r:.80}")
    for name, pair in bounds.items():
        if name not in names:
            raise ValueError(f"bounds: {unknown_name(name, names, 'parameter')}")
        label = f"bounds[{name!r}]"
        low, high = read_limits(pair, label)
        if not low <= high or low == math.inf or high == -math.inf:
            raise ValueError(f"{label} must have lower ≤ upper, not {pair!r}")
        value = start.get(name, math.nan)
        if low < high and (value < low or value > high):
            raise ValueError(f"start[{name!r}] = {value!r} lies outside its bounds {pair!r}")
        lower[names.index(name)], upper[names.index(name)] = low, high
    return lower, upper


def as_point(params: Any, names: Sequence[str], defaults: Mapping[str, float]) -> Floats:
    """Parameter values from a dict, or from a sequence in the order of `names`."""
    if not hasattr(params, "items"):
        if np.shape(params) != (len(names),):
            raise ValueError(f"params must give a value for each of {names}, not {params!r:.80}")
        params = dict(zip(names, params, strict=True))
    given = {**defaults, **params}
    for name in given:
        if name not in names:
            raise ValueError(unknown_name(name, names, "parameter"))
    if missing := [name for name in names if name not in given]:
        raise ValueError(f"params has no value for {missing[0]!r}")
    return np.array([as_float(given[name], f"params[{name!r}]") for name in names])
