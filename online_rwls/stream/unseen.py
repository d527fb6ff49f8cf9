"""Features that a linear model has not learned. They add nothing to a prediction's mean, and make
its interval unbounded, but they never block it."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from online_rwls.kernels.policies.usable import is_usable
from online_rwls.model.columns import float_or_nan, warn
from online_rwls.stream.inputs.rows import Rows
from online_rwls.stream.state.schema import Schema
from online_rwls.stream.state.specification import Specification


def predictable_row(
    spec: Specification, old: Schema, named: Mapping[Hashable, Any]
) -> Mapping[Hashable, Any]:
    """A row without the unseen features that would block its prediction."""
    if not spec.is_linear or old.known.issuperset(named):
        return named
    kept = {name: value for name, value in named.items() if name in old.known or _is_number(value)}
    return {name: kept[name] for name in _with_room(spec, old, kept)}


def for_model(spec: Specification, old: Schema, rows: Rows) -> Rows:
    """A table as a model with this schema takes it. Warns if the two share no column."""
    for name, error in rows.unreadable.items():
        if name in old.known or not spec.is_linear:
            raise error
    if not spec.is_linear or rows.positional or old.known.issuperset(rows.features):
        return rows
    if rows.n and old.names and not rows.one_row and old.known.isdisjoint(rows.features):
        warn(
            f"X has none of the model's features ({_some(old.names)}), so they count as 0; its "
            f"columns are {_some(rows.features)}"
        )
    if rows.learning:
        return rows
    features = {name: rows.features[name] for name in _with_room(spec, old, rows.features)}
    with np.errstate(all="ignore"):
        for name in features.keys() - old.known:
            features[name] = np.where(is_usable(0.0, features[name], 1.0), features[name], 0.0)
    return replace(rows, features=features, unreadable={})


def _is_number(value: Any) -> bool:
    return is_usable(0.0, float_or_nan(value), 1.0)


def _with_room(
    spec: Specification, old: Schema, names: Collection[Hashable]
) -> Collection[Hashable]:
    """All the names if the model could grow to hold them, and else those that it knows."""
    try:
        spec.schema_for(old, names)
    except ValueError:
        return [name for name in names if name in old.known]
    return names


def _some(names: Collection[Hashable]) -> str:
    return ", ".join([*map(repr, list(names)[:5]), *["..."] * (len(names) > 5)])
