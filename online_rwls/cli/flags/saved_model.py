"""What the command reads off a saved model: its parts, its inputs, and the flags that make it."""

from collections.abc import Hashable, Iterator
from typing import Any

import online_rwls as rw
from online_rwls.model.catalogue import innermost, layers, switches
from online_rwls.model.formula import Formula


def cores_of(model: Any) -> Iterator[Any]:
    """The estimator that does the learning, or that of each key."""
    for member in (model[key] for key in model) if "Fleet" in layers(model) else [model]:
        yield innermost(member)


def inputs_of(model: Any) -> list[Hashable]:
    """The names of the inputs that a model has learned from."""
    inputs: dict[Hashable, None] = {}
    for core in (core for core in cores_of(model) if core.n_seen):
        if formula := getattr(core, "formula", None):
            taken = {"mu", *core.params, *core.variance_params}
            names = (*names_in(formula), *names_in(core.variance))
            inputs |= dict.fromkeys(name for name in names if name not in taken)
        else:
            inputs |= dict.fromkeys(list(core.params)[core.fit_intercept :])
    return list(inputs)


def of_model(model: Any) -> dict[str, Any]:
    """The flags that would make this model."""
    parts = layers(model)
    kind, core = list(parts.items())[-1]
    variance = getattr(core, "variance", None)
    if variance is None and kind not in ("RWLS", *switches().values()):
        variance = rw.variance.Constant()
    same = ("formula", "start", "bounds", "half_life", "window")  # as flags and as arguments
    return {
        **{name: getattr(core, name, None) for name in same},
        "variance": variance,
        "no_intercept": None if getattr(core, "fit_intercept", True) else True,
        **{switch: kind == name or None for switch, name in switches().items()},
        "no_lags": None if getattr(core, "lags", True) else True,
        "robust": core.robust or None,
        "bootstrap": getattr(parts.get("Bootstrap"), "n_replicates", None),
        "seed": getattr(parts.get("Bootstrap"), "seed", None),
        "alarms": getattr(parts.get("Monitor"), "alarm_every", None),
    }


def names_in(formula: Any) -> list[str]:
    """The names in a formula, or in a dict of them."""
    if isinstance(formula, dict):
        return list(dict.fromkeys(name for text in formula.values() for name in names_in(text)))
    if not isinstance(formula, str):
        return []
    return list(Formula(formula).names)
