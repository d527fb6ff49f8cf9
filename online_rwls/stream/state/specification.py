"""What a model is, apart from what it has learned."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Hashable, Mapping, Sequence
from functools import reduce
from operator import getitem
from types import ModuleType
from typing import Any

import numpy as np

from online_rwls.kernels.runtime.jit import Floats
from online_rwls.model.arguments import check_choice, check_flags
from online_rwls.model.columns import as_label
from online_rwls.stream.blocks.block import View, require
from online_rwls.stream.inputs.rows import as_mapping
from online_rwls.stream.inputs.timestamps import forgetting_rates
from online_rwls.stream.state import correlated, inference
from online_rwls.stream.state.schema import Schema

ROWS_TO_SETTLE = 512


class Specification(ABC):
    """An estimator's checked arguments, its kernels and its blocks. It never changes.

    `kernels` is a module with `learn_one`, `predict_one`, `forecast_one` and `run`. It may add
    `refit`, and `OWN_BLOCKS`: the names of the blocks that it finds with `own_block`, in order.
    """

    is_linear: bool
    keeps_time = False  # whether it uses times; a half-life in clock time turns this on
    keeps_scores = True  # whether it keeps the sums that errors="correlated" needs
    follows_inputs = False  # whether its mean depends on earlier rows, with or without readings
    mean_ages = False  # whether a forecast's age changes its mean, and not only its interval
    blocks_of_errors: tuple[str, ...] = ("estimate",)  # `uncertainty` reads none after these
    starts_small = False  # whether its room is for so many rows in all: see young.py
    remainder: str | None = None  # what `debug_one` calls any part of the mean beyond its terms

    def __init__(self, model: Any, kernels: ModuleType, has_sensors: bool) -> None:
        robust, on_missing = model._argument("robust"), model._argument("on_missing")
        half_life, forgetting = model._argument("half_life"), model._argument("forgetting")
        kept, seconds = forgetting_rates(half_life, forgetting)
        check_flags(robust=robust)
        check_choice("on_missing", on_missing, ("skip", "raise"))
        self.name, self.kernels, self.has_sensors = type(model).__name__, kernels, has_sensors
        # The path of the listing that gets more room when a kernel asks for it.
        self.growing = "sensors" if has_sensors else None
        self.robust, self.strict = bool(robust), on_missing == "raise"
        self.timed = seconds > 0.0
        self.keeps_time |= self.timed
        self.fades = self.timed or kept < 1.0
        self.settings: dict[str, float] = {
            "fades": self.fades,
            "timed": self.timed,
            "kept_per_row": kept,
            "half_life_seconds": seconds,
            "follows_inputs": self.follows_inputs,
            "robust": self.robust,
            "strict": self.strict,
            "revises": has_sensors or hasattr(kernels, "refit"),
            "keeps_scores": self.keeps_scores,
        }

    # Columns and sensors

    @abstractmethod
    def first_schema(self) -> Schema:
        """The schema of a model that has seen no row."""

    @abstractmethod
    def schema(self, names: Sequence[Hashable], room: int) -> Schema:
        """The schema of a model that has just these columns, in this order."""

    @abstractmethod
    def schema_for(self, old: Schema, columns: Collection[Hashable]) -> Schema:
        """The schema that rows with these columns need: `old` itself if it will do."""

    def most_room(self, n_labels: int) -> int:
        return n_labels + 1

    def room_used(self, states: View) -> Any:
        """The least room that would do for each state, so that a record owes nothing to chance."""
        if not self.growing:
            return np.zeros(states.memory.shape[:-1])
        return reduce(getitem, self.growing.split("."), states)["count"]

    def room_saved(self, saved: dict[str, Any], n_labels: int) -> int:
        """The room that a record needs."""
        room = np.max(saved["blocks"][self.growing]["count"]) if self.growing else 0
        require(0 <= room <= self.most_room(n_labels), f"its count of {self.growing} is impossible")
        return int(room)

    def with_more_room(self, old: Schema) -> Schema:
        return self.schema(old.names, old.room + max(old.room // 2, 2))

    @property
    def wanted_columns(self) -> list[Hashable] | None:
        """The only columns of a table that matter; None if every column is a feature."""
        return None

    @property
    def fixed_sensors(self) -> list[Hashable]:
        """The sensors that are numbered before any row, in order."""
        return []

    def named(self, x: Any) -> tuple[Mapping[Hashable, Any], bool]:
        """One row by name, and whether the names are only positions."""
        return as_mapping(x)

    def label(self, sensor: Hashable) -> Hashable:
        if sensor is not None and not self.has_sensors:
            raise TypeError(
                f"{self.name} does not model sensors, but got sensor={sensor!r:.80}; "
                "use RelativeWeighting, or give each reading's precision as w"
            )
        return None if sensor is None else as_label(sensor, "sensor")

    # Results, of one state or a stack

    def estimates(self, schema: Schema, memory: Floats) -> Floats:
        return inference.coefficients(schema.view(memory)["estimate"]["factor"])

    def uncertainty(self, schema: Schema, memory: Floats) -> inference.Uncertainty:
        return inference.uncertainty(schema.view(memory), schema.ridge)

    def correlated_uncertainty(self, schema: Schema, memory: Floats) -> inference.Uncertainty:
        """Of one state, allowing for errors that are correlated from row to row."""
        return correlated.from_batches(schema.view(memory), self.uncertainty(schema, memory))

    def serial_correlation(self, schema: Schema, memory: Floats) -> float | None:
        """The lag-1 autocorrelation of one state's errors, if it is one that matters."""
        return correlated.serial_correlation(schema.view(memory))

    def describe(self, state: Any) -> list[str]:
        """The summary's lines on what the estimator's own blocks have learned."""
        return []

    # Refits and merges

    def refit(self, states: Floats) -> None:
        """Refit each of a stack of states to full precision, if its kernels have any refit."""
        if hasattr(self.kernels, "refit"):
            self.kernels.refit(states)

    def refit_if_due(self, state: Any) -> str | None:
        """Follow a row that a kernel stopped for, in a draft of the state. Return any warning."""
        raise NotImplementedError

    def is_settled(self, state: Any) -> bool:
        """Whether rows can be taken as linear around the present estimate."""
        return True

    @property
    def rows_to_settle(self) -> int:
        """For how many rows the model may still change its view of the earlier ones."""
        return ROWS_TO_SETTLE if self.robust or self.settings["revises"] else 0

    @abstractmethod
    def why_not_mergeable(self) -> str | None: ...
