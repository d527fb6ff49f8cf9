"""One prediction taken apart, for `debug_one`."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from online_rwls.kernels.online.driver import DESIGN
from online_rwls.model.columns import float_or_nan
from online_rwls.model.text import printable
from online_rwls.stream import feeding
from online_rwls.stream.state.model_state import State

# By their headings. A line is a name and then numbers.
_Tables = dict[tuple[str, ...], Sequence[Sequence[Any]]]
_ROUNDING = 1e-9  # of the terms' total size: a smaller remainder is not shown


def tables(
    state: State, params: Mapping[Hashable, float], x: Any, sensor: Hashable, mean: float
) -> _Tables:
    row = {name: float_or_nan(value) for name, value in state.spec.named(x)[0].items()}
    if not state.spec.is_linear:
        return _of_formula(state, params, row, sensor)
    weights = dict(params)
    has_intercept = state.spec.settings["intercept"]
    terms = [("Intercept", 1.0, weights.pop("intercept"))] if has_intercept else []
    terms += [(str(name), value, weights.get(name, 0.0)) for name, value in row.items()]
    lines = [(name, value, weight, weight and value * weight) for name, value, weight in terms]
    lines.sort(key=lambda line: (not math.isnan(line[3]), -line[3]))  # as in river, greatest first
    rest = mean - sum(line[3] for line in lines)
    if state.spec.remainder and abs(rest) > _ROUNDING * sum(abs(line[3]) for line in lines):
        lines.append((state.spec.remainder, 1.0, rest, rest))
    return {("Name", "Value", "Weight", "Contribution"): lines}


def _of_formula(
    state: State, params: Mapping[Hashable, float], row: dict[Hashable, float], sensor: Hashable
) -> _Tables:
    if not state.schema.bound:
        return {}
    rows = feeding.checked(state, feeding.row_as_table(state, row, {"sensor": sensor}))
    slopes = feeding.full_trace(state, rows, 0.0)[DESIGN:, 0]
    return {
        ("Input", "Value"): [(name, row[name]) for name in state.schema.names if name in row],
        ("Parameter", "Estimate", "Slope"): list(zip(params, params.values(), slopes, strict=True)),
    }


def render(found: _Tables, mean: float, ends: list[float], decimals: int) -> str:
    from river.utils.pretty import print_table  # slow to import

    def shown(value: float) -> str:
        return f"{value:,.{decimals}f}"

    parts = []
    for headings, lines in found.items():
        if cells := [[printable(name), *map(shown, values)] for name, *values in lines]:
            parts.append(print_table(headings, list(zip(*cells, strict=True))))
    band = " to ".join(map(shown, ends))
    return "\n\n".join([*parts, f"Prediction: {shown(mean)} (90% interval: {band})"])
