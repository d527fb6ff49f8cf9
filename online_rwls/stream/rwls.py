"""Least squares that re-weights each reading by a law of its mean."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from river import base

from online_rwls.kernels.updates import paper_update, rwls_update, wls_update
from online_rwls.model.arguments import check_flags
from online_rwls.model.hints import OnMissing
from online_rwls.model.laws import Constant, Law
from online_rwls.stream.blocks.age_blocks import Snapshots
from online_rwls.stream.blocks.block import Block, View, require
from online_rwls.stream.blocks.factor_block import Factor
from online_rwls.stream.blocks.group_blocks import Revision, groups, recent_rows
from online_rwls.stream.estimator import Estimator
from online_rwls.stream.inputs.timestamps import HalfLife
from online_rwls.stream.lifecycle import exclusive
from online_rwls.stream.linear import LinearSpecification
from online_rwls.stream.state.bound_law import BoundLaw
from online_rwls.stream.state.model_state import State
from online_rwls.stream.state.schema import Schema
from online_rwls.stream.state.young import ANY_ROWS, FEWEST_ROWS, room_for


class _Revised(LinearSpecification):
    starts_small = True

    def schema(self, names: Sequence[Hashable], room: int) -> Schema:
        """Once the recent rows can fill up, it needs all its blocks."""
        room = int(room_for(room))
        return super().schema(names, room if room < recent_rows(len(names)).room else ANY_ROWS)

    def with_more_room(self, old: Schema) -> Schema:
        return self.schema(old.names, ANY_ROWS)

    def room_used(self, states: View) -> Any:
        room = room_for(states["progress"]["seen"])
        has_groups = states["groups"]["items"]["count"].any(axis=-1)  # as from format 1
        is_grown = has_groups | (room >= recent_rows(states["recent"].block.item.n_features).room)
        is_grown |= states["recent"]["count"] > states["progress"]["seen"]  # if it is damaged
        return np.where(is_grown, ANY_ROWS, room)

    def room_saved(self, saved: dict[str, Any], n_labels: int) -> int:
        room = ANY_ROWS if saved.get("migrated") else saved["room"]
        require(type(room) is int and room == room_for(room), f"its room is {room!r:.40}")
        return room

    def blocks(self, p: int, law: BoundLaw, room: int) -> dict[str, Block | None]:
        room = room or ANY_ROWS  # before its first row, as in every format
        recent, is_grown = recent_rows(p - self.intercept), room == ANY_ROWS
        return {
            "snapshots": Snapshots(p) if room > FEWEST_ROWS else Snapshots(p, 0),
            "law": law.block,
            "revision": Revision(),
            "groups": groups(p) if is_grown else groups(p, 0),
            "recent": recent if is_grown else replace(recent, room=room + recent.spare),
        }


class _AsPrinted(LinearSpecification):
    def blocks(self, p: int, law: BoundLaw, room: int) -> dict[str, Block | None]:
        return {"auxiliary": Factor(p, self.fades), "law": law.block}


class RWLS(Estimator, base.MiniBatchRegressor):
    """Recursively re-weighted least squares, for noise that depends on the signal.

    Parameters
    ----------
    variance
        The law of the noise: `Constant()`, `Power(...)`, `Combined(...)`, or a formula in `mu`,
        the features and free parameters. None learns (ratio² + mean²)^(exponent/2), which
        includes all three.
    guard
        Whether to revise the weights of past rows as the fit improves, and to keep a mean near zero
        from getting an unlimited weight. False is Pronzato and Pázman's estimator as printed.
    fit_intercept
        Whether the mean has a constant term.
    l2
        A ridge penalty on every coefficient but the intercept.
    half_life, forgetting
        How fast old rows fade: the age, in rows or as a timedelta, at which a row has half its
        weight, or the same as a factor per row. None forgets nothing.
    robust
        Whether to give outliers in y little or no weight.
    on_missing
        "skip" counts a row with None, NaN or infinity in `n_skipped`; "raise" refuses it.

    Examples
    --------
    Simulated readings whose noise is 5% of the signal:

    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> x = rng.uniform(0, 10, 5000)
    >>> y = (1 + 2 * x) * rng.normal(1, 0.05, 5000)
    >>> model = RWLS()
    >>> model.learn_many({"x": x}, y)
    >>> {name: round(value, 2) for name, value in model.params.items()}
    {'intercept': 1.0, 'x': 2.0}
    >>> round(model.variance_params["exponent"])
    2
    """

    def __init__(
        self,
        variance: Law | None = None,
        guard: bool = True,
        *,
        fit_intercept: bool = True,
        half_life: HalfLife = None,
        forgetting: float | None = None,
        l2: float = 0.0,
        robust: bool = False,
        on_missing: OnMissing = "skip",
    ) -> None:
        check_flags(guard=guard)
        self.variance, self.guard = variance, guard
        self.fit_intercept, self.half_life, self.forgetting = fit_intercept, half_life, forgetting
        self.l2, self.robust, self.on_missing = l2, robust, on_missing
        if variance == Constant():
            spec = LinearSpecification(self, wls_update, variance)
        elif guard:
            spec = _Revised(self, rwls_update, variance)
        else:
            spec = _AsPrinted(self, paper_update, variance)
        super().__init__(State(spec))

    @exclusive
    def refit(self) -> None:
        """Revise the weights of all rows so far, and the law if it is learned, to full precision.

        That also happens by itself as rows arrive, so it is seldom needed. With `guard=False` or a
        constant law there is nothing to revise.
        """
        self._state.refit()
