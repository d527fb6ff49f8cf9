"""The specification of a linear mean, whose features come and go."""

import math
from collections.abc import Collection, Hashable, Sequence
from functools import lru_cache
from types import ModuleType
from typing import Any

from online_rwls.kernels.linalg.triangle import MAX_FEATURES
from online_rwls.kernels.tracking.layout import X_AT
from online_rwls.model.arguments import check_flags, is_number
from online_rwls.model.laws import Constant, Law
from online_rwls.stream.blocks.block import Block
from online_rwls.stream.blocks.robust_blocks import first_rows
from online_rwls.stream.inputs.rows import in_natural_order
from online_rwls.stream.state.bound_law import BoundLaw, bind_law, check_stream_law
from online_rwls.stream.state.schema import Schema, lay_out
from online_rwls.stream.state.specification import Specification


class LinearSpecification(Specification):
    """An intercept plus a coefficient for each feature. `settings` go to the kernels."""

    is_linear = True

    def __init__(
        self,
        model: Any,
        kernels: ModuleType,
        variance: Law | None,
        has_sensors: bool = False,
        **settings: float,
    ) -> None:
        check_stream_law(variance)
        intercept, l2 = model._argument("fit_intercept"), model._argument("l2")
        check_flags(fit_intercept=intercept)
        if not is_number(l2):
            raise TypeError(f"l2 must be a number, not {l2!r}")
        if not 0.0 <= float(l2) < math.inf:
            raise ValueError(f"l2 must be finite and at least 0, not {l2!r}")
        super().__init__(model, kernels, has_sensors)
        self.variance, self.intercept = variance, bool(intercept)
        self.settings |= {"intercept": self.intercept, "l2": float(l2), "ridge": float(l2) > 0}
        self.settings |= {"design_at": X_AT, **settings}

    def blocks(self, p: int, law: BoundLaw, room: int) -> dict[str, Block | None]:
        """The blocks that the estimator has beyond those of every model."""
        return {}

    def __hash__(self) -> int:
        return hash(self.name)

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def first_schema(self) -> Schema:
        return _shared_schema(self, 0, False)

    def schema(self, names: Sequence[Hashable], room: int) -> Schema:
        if len(names) > MAX_FEATURES:
            raise ValueError(
                f"these rows would give the model {len(names)} features, and the limit is "
                f"{MAX_FEATURES}: time and memory grow with the square of their number"
            )
        if self.intercept and "intercept" in names:
            raise ValueError(
                "a feature is named 'intercept', like the fitted intercept; "
                "rename it, or pass fit_intercept=False"
            )
        if not set(map(type, names)) <= {str, int}:  # others can be equal, yet spelled otherwise
            return self._schema(room, True, *names)
        return _shared_schema(self, room, True, *names)

    def schema_for(self, old: Schema, columns: Collection[Hashable]) -> Schema:
        if old.bound and old.known.issuperset(columns):
            return old
        new = in_natural_order(set(columns).difference(old.names))
        schema = self.schema((*old.names, *new), old.room)
        if old.bound and (late := set(schema.law.inputs) - set(old.law.inputs)):
            raise ValueError(
                f"{min(late)!r} arrived as a feature, but the variance formula {self.variance!r} "
                "took it for a parameter because the first row lacked it"
            )
        return schema

    def _param_names(self, names: Sequence[Hashable]) -> tuple[Hashable, ...]:
        return ("intercept", *names) if self.intercept else tuple(names)

    def _schema(self, room: int, bound: bool, *names: Hashable) -> Schema:
        p = len(params := self._param_names(names))
        # Which of a formula's names are inputs shows only in the first row.
        is_early = not bound and isinstance(self.variance, str)
        law = BoundLaw() if is_early else bind_law(self.variance, params)
        screening = first_rows(p) if self.robust else None
        own, blocks = getattr(self.kernels, "OWN_BLOCKS", ()), self.blocks(p, law, room)
        layout = lay_out(p, self.settings, own, **blocks, first_rows=screening)
        required = tuple(name for name in names if str(name) in law.inputs)
        settings = self.settings | {"inputs": p}
        return Schema(names, params, required, law, layout, settings, bound, room, own)

    def why_not_mergeable(self) -> str | None:
        if self.robust:
            return "a robust model's weights depend on the rows that came before"
        if self.fades and not self.timed:
            return "a half-life in rows needs one order of all the rows; use a timedelta"
        if self.variance != Constant():
            return "weights from a variance law depend on the rows that came before"
        return None


# Models with equal arguments share their schemas: making one is most of the cost of a new model.
_shared_schema = lru_cache(maxsize=32)(LinearSpecification._schema)
