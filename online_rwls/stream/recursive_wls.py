"""Weighted least squares, one reading at a time."""

from collections.abc import Hashable, Sequence
from typing import Any

from river import base

from online_rwls.kernels.runtime.jit import Floats
from online_rwls.kernels.tracking.screening import rows_to_screen
from online_rwls.kernels.updates import window_update, wls_update
from online_rwls.model.arguments import check_count
from online_rwls.model.hints import OnMissing
from online_rwls.model.laws import Constant
from online_rwls.stream.blocks.block import Block
from online_rwls.stream.blocks.window_blocks import ClockWindow, Window
from online_rwls.stream.estimator import Estimator
from online_rwls.stream.inputs.timestamps import Duration, HalfLife, in_seconds, less_rounding
from online_rwls.stream.linear import LinearSpecification
from online_rwls.stream.state import window_errors
from online_rwls.stream.state.bound_law import BoundLaw
from online_rwls.stream.state.inference import Uncertainty
from online_rwls.stream.state.model_state import State
from online_rwls.stream.state.schema import Schema


class _WindowSpecification(LinearSpecification):
    keeps_scores = False  # they would span all past rows

    def __init__(self, model: "RecursiveWLS", **length: Any) -> None:
        super().__init__(model, window_update, Constant(), **length)
        if self.fades:
            other = "forgetting" if model.half_life is None else "half_life"
            raise ValueError(
                f"give window or {other}, not both: a window keeps its rows at their full weight, "
                f"and {other} fades every row"
            )

    def blocks(self, p: int, law: BoundLaw, room: int) -> dict[str, Block | None]:
        return {"window": Window(p, int(self.settings["window"]))}

    def correlated_uncertainty(self, schema: Schema, memory: Floats) -> Uncertainty:
        return window_errors.from_rows(schema.view(memory), self.uncertainty(schema, memory))

    def serial_correlation(self, schema: Schema, memory: Floats) -> float | None:
        return window_errors.serial_correlation(schema.view(memory))

    def why_not_mergeable(self) -> str:
        return "a window needs one order of all the rows"


class _ClockWindowSpecification(_WindowSpecification):
    def __init__(self, model: "RecursiveWLS", window: Duration) -> None:
        if not (seconds := in_seconds(window)) > 0.0:
            raise ValueError(f"window must be positive, not {window!r}")
        super().__init__(model, window_seconds=less_rounding(seconds), timed=True)
        self.timed = self.keeps_time = True
        self.growing = "window.ring"

    def schema(self, names: Sequence[Hashable], room: int) -> Schema:
        """A robust model learns its first rows again, and cannot ask for room meanwhile."""
        return super().schema(names, max(room, self.robust * rows_to_screen(len(names) + 1)))

    def most_room(self, n_labels: int) -> int:
        return 2 * window_update.MOST_ROWS + 1  # with those that have left in this lap

    def blocks(self, p: int, law: BoundLaw, room: int) -> dict[str, Block | None]:
        return {"window": ClockWindow(p, room)}


class RecursiveWLS(Estimator, base.MiniBatchRegressor):
    """Recursive weighted least squares, for readings whose relative precision is known.

    After any number of rows it holds the batch weighted fit of those rows, with its standard
    errors. It needs no prior, no start-up phase and no scaling of the features.

    Parameters
    ----------
    fit_intercept
        Whether the mean has a constant term.
    half_life
        The age at which a row has half its weight: a number of rows, or a timedelta, which needs
        `t` with every row. None forgets nothing.
    forgetting
        The same as a factor per row, such as 0.99.
    l2
        A ridge penalty on every coefficient but the intercept. It does not fade.
    robust
        Whether to give outliers in y little or no weight.
    on_missing
        "skip" counts a row with None, NaN or infinity in `n_skipped`; "raise" refuses it.
    window
        Fit exactly the last so many rows learned, or with a timedelta those less than that older
        than the latest, by `t`. The model keeps those rows, up to 10 million. A skipped row takes
        no place among them; one of weight 0 does. It replaces `half_life`.

    Examples
    --------
    >>> model = RecursiveWLS()
    >>> for volts, degrees, w in [(0.0, 0.1, 1), (1.0, 9.8, 1), (2.0, 20.3, 4), (3.0, 29.9, 1)]:
    ...     model.learn_one({"volts": volts}, degrees, w=w)
    >>> {name: round(value, 3) for name, value in model.params.items()}
    {'intercept': 0.084, 'volts': 10.034}
    >>> round(model.predict_one({"volts": 1.5}), 2)
    15.14

    With a window, a spike leaves no trace:

    >>> recent = RecursiveWLS(window=3)
    >>> recent.learn_many({"volts": [0, 1, 2, 3, 4]}, [1, 1e9, 21, 31, 41])
    >>> {name: round(value, 9) for name, value in recent.params.items()}
    {'intercept': 1.0, 'volts': 10.0}
    """

    def __init__(
        self,
        *,
        fit_intercept: bool = True,
        half_life: HalfLife = None,
        forgetting: float | None = None,
        l2: float = 0.0,
        robust: bool = False,
        on_missing: OnMissing = "skip",
        window: int | Duration | None = None,
    ) -> None:
        self.fit_intercept, self.half_life, self.forgetting = fit_intercept, half_life, forgetting
        self.l2, self.robust, self.on_missing, self.window = l2, robust, on_missing, window
        if window is None:
            super().__init__(State(LinearSpecification(self, wls_update, Constant())))
        elif isinstance(window, Duration):
            super().__init__(State(_ClockWindowSpecification(self, window)))
        else:
            check_count("window", window, 1, window_update.MOST_ROWS)
            super().__init__(State(_WindowSpecification(self, window=int(window))))
