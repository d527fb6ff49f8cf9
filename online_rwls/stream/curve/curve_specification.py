"""The specification of a mean that is a formula."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from copy import copy
from typing import Any

import numpy as np

from online_rwls.batch.problem.checks import check_start
from online_rwls.kernels.runtime.jit import Floats
from online_rwls.kernels.updates import curve_update
from online_rwls.model.arguments import check_count
from online_rwls.model.laws import check_law
from online_rwls.model.text import unknown_name
from online_rwls.stream.curve.curve_blocks import curve_blocks
from online_rwls.stream.curve.curve_model import CurveModel, names_in
from online_rwls.stream.curve.schedule import LEAST_SLACK, refit_curve
from online_rwls.stream.state.bound_law import BoundLaw
from online_rwls.stream.state.inference import Uncertainty
from online_rwls.stream.state.schema import Schema, lay_out
from online_rwls.stream.state.specification import ROWS_TO_SETTLE, Specification

_MAX_BUFFER = 10_000_000


class CurveSpecification(Specification):
    is_linear = False

    def __init__(self, model: Any) -> None:
        check_law(model.variance)
        self._names = names_in(model.formula, model.variance)
        if model.refit_every is not None:
            check_count("refit_every", model.refit_every)
        check_count("buffer_size", model.buffer_size, 1, _MAX_BUFFER)
        super().__init__(model, curve_update, has_sensors=True)
        self._formula, self._start = copy(model.formula), check_start(model.start)
        self._arguments = self._formula, copy(model.start), model.variance, copy(model.bounds)
        self.refit_every, self.buffer_size = model.refit_every, int(model.buffer_size)
        self.slack = max(self.buffer_size // 4, LEAST_SLACK)  # rows between poolings

    def first_schema(self) -> Schema:
        """Nothing can be learned yet, so no memory is taken for it."""
        named = not set(self._start).isdisjoint(names_in(self._formula, None))
        mean = CurveModel(*self._arguments, ()) if named else None
        params = tuple(mean.mean.params) if mean else ()
        layout = lay_out(len(params), self.settings, ())
        return Schema((), params, (), BoundLaw(), layout, {"intercept": 0}, False, mean=mean)

    def schema(self, names: Sequence[Hashable], room: int) -> Schema:
        mean = CurveModel(*self._arguments, set(map(str, names)).intersection(self._names))
        law, settings, inputs = mean.bind()
        settings = self.settings | settings
        blocks = curve_blocks(mean.p, len(inputs), self.buffer_size + self.slack, room)
        return Schema(
            names=inputs,
            param_names=tuple(mean.mean.params),
            required=inputs,
            law=law,
            layout=lay_out(mean.p, settings, curve_update.OWN_BLOCKS, law=law.block, **blocks),
            settings=settings,
            bound=True,
            room=room,
            own_blocks=curve_update.OWN_BLOCKS,
            mean=mean,
            unneeded=mean.unneeded,
        )

    def schema_for(self, old: Schema, columns: Collection[Hashable]) -> Schema:
        if not old.bound:
            return self.schema(list(columns), 0)
        for name in self._names:
            if name in columns and name not in (*old.names, *self._start, "pi"):
                raise ValueError(
                    f"{name!r} arrived as an input, but was taken for a parameter because the "
                    "first row lacked it; name the parameters in start"
                )
        return old

    @property
    def wanted_columns(self) -> list[Hashable]:
        return [name for name in self._names if name not in self._start]

    @property
    def fixed_sensors(self) -> list[Hashable]:
        labels = self._formula if isinstance(self._formula, dict) else ()
        return [super(CurveSpecification, self).label(label) for label in labels]

    def named(self, x: Any) -> tuple[Mapping[Hashable, Any], bool]:
        named, positional = super().named(x)
        if type(next(iter(named), "")) is not str:  # formulas know column 0 as `0`
            named = {str(name): value for name, value in named.items()}
        return named, positional

    def label(self, sensor: Hashable) -> Hashable:
        label = super().label(sensor)
        if isinstance(self._formula, dict) and label not in self._formula:
            if label is None:
                raise ValueError("there is a formula for each sensor, so every row needs sensor=")
            raise ValueError(f"no formula: {unknown_name(label, self._formula, 'sensor')}")
        return label

    def estimates(self, schema: Schema, memory: Floats) -> Floats:
        if (state := schema.view(memory))["progress"]["seen"]:
            return state["curve"]["params"]
        return schema.mean.first_point if schema.mean else np.zeros(0)

    def uncertainty(self, schema: Schema, memory: Floats) -> Uncertainty:
        found = super().uncertainty(schema, memory)
        if schema.bound:
            fixed = schema.mean.lower == schema.mean.upper
            found.covariance[..., fixed, :] = found.covariance[..., fixed] = 0.0
        return found

    def refit_if_due(self, state: Any) -> str | None:
        is_full = state["buffer"]["count"] >= self.buffer_size + self.slack
        if is_full or state["progress"]["since_refit"] >= state["curve"]["refit_after"]:
            return refit_curve(state, explicit=False)
        return None

    def is_settled(self, state: Any) -> bool:
        return bool(state["curve"]["settled"])

    @property
    def rows_to_settle(self) -> int:
        return max(ROWS_TO_SETTLE, self.buffer_size + self.slack)

    def why_not_mergeable(self) -> str:
        return "each has pooled its rows around its own estimate; refit their rows with rw.fit"
