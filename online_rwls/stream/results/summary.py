"""A model in words."""

from functools import partial
from typing import Any

import numpy as np

from online_rwls.kernels.weights.variance_law import BUILT_IN, FORMULA
from online_rwls.model.noise_words import noise_in_words
from online_rwls.model.serial_correlation import correlation_note
from online_rwls.model.text import Summary, rows_used, scale_line, table, with_values
from online_rwls.stream.results.noise_level import has_law, law_params, noise_std, sensor_variances
from online_rwls.stream.state.model_state import State


def render(title: str, model: Any, noise: list[str]) -> str:
    stderr, mistimed = model._stderr(model._errors_shown), int(model._state["progress"]["mistimed"])
    rows = [(name, value, stderr[name]) for name, value in model.params.items()]
    lines = [f"{title}: {rows_used(model.n_seen, model.n_skipped)}", ""]
    lines += table(("parameter", "estimate", "std. error"), rows)
    if np.isinf(list(stderr.values())).any():
        lines.append("An infinite error means that the rows so far do not identify the parameter.")
    if (autocorrelation := model._autocorrelation) is not None:
        lines.append(correlation_note(autocorrelation))
    if mistimed:
        lines.append(
            f"{mistimed:,} of the skipped rows had a time too old to teach anything, or one far "
            "ahead of the rows that followed."
        )
    return Summary.of([*lines, "", *noise])


def noise_lines(state: State, typical: float) -> list[str]:
    """The standard deviation of a reading of weight 1. Several sensors have a table instead."""
    words = len(state.sensors()) <= 1 and noise_in_words(partial(noise_std, state), typical)
    return [f"Noise: {words}"] if words else []


def law_lines(state: State) -> list[str]:
    law, values, ready = state.schema.law, law_params(state), has_law(state)
    if law.kind == FORMULA:
        shape = f"variance ∝ {with_values(law.text, values)}"
    elif law.kind == BUILT_IN and not np.isnan(list(values.values())).any():
        exponent, ratio = values.get("exponent", 2.0), values.get("ratio")
        shape = f"variance ∝ |mean|^{exponent:.3g}"
        if ratio is not None:
            shape = f"variance ∝ ({ratio:.3g}² + mean²)^({exponent:.3g}/2)"
    else:
        shape = "not yet learned" if law.learned else "constant variance"
    lines = noise_lines(state, float(state["law"]["typical"]) if ready else 0.0)
    lines.append(f"Noise law{' (learned)' if law.learned and ready else ''}: {shape}")
    if law.kind == FORMULA and (invalid := int(state["law"]["invalid"])):
        lines.append(
            f"The variance formula was not a positive number at {invalid:,} rows; "
            "they were learned at a typical weight."
        )
    return lines


def sensor_lines(state: State) -> list[str]:
    variances = sensor_variances(state)
    if list(variances) in ([], [None]):
        return list(map(scale_line, variances.values()))
    rows = [
        ("(unnamed)" if label is None else label, v, v**0.5, int(sensor["rows"]))
        for (label, v), sensor in zip(variances.items(), state.sensors().values(), strict=True)
    ]
    return ["", *table(("sensor", "variance", "std. dev.", "rows"), rows)]
