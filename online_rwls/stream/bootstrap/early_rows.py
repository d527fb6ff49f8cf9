"""The early rows of a bootstrap whose model revises its view of them.

A robust model drops early outliers, and refits change the sensors' weights and a formula's
gradient. Replicates cannot unlearn, so these rows are kept, and taught again at intervals that
grow by a quarter, until the model has settled.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from online_rwls.kernels.runtime.jit import Floats
from online_rwls.kernels.runtime.records import FINITE, NON_NEGATIVE, SENSOR_NUMBER, SHARE
from online_rwls.stream.blocks.block import Block, Members, Numbers, View, require, shared, vector
from online_rwls.stream.blocks.sensor_block import renumber_sensors
from online_rwls.stream.feeding import sensor_numbers
from online_rwls.stream.inputs.rows import Rows
from online_rwls.stream.state.model_state import State

_FIRST_REVIEW = 4
_GIVEN = {"target": FINITE, "precision": NON_NEGATIVE, "kept": SHARE, "sensor": SENSOR_NUMBER}


@dataclass(frozen=True)
class EarlyRow(Block):
    n_inputs: int
    aligned = False

    def declare(self) -> Members:
        given = {name: Numbers(range_) for name, range_ in _GIVEN.items()}
        return given | {"inputs": vector(FINITE, self.n_inputs)}


def as_early_rows(state: State, rows: Rows, kept: Floats) -> Floats:
    new = View.blank(shared(EarlyRow(len(state.schema.names))), rows.n)
    sensors = sensor_numbers(state, rows)
    new["target"], new["precision"] = rows.y, 1.0 if rows.w is None else rows.w
    new["kept"], new["sensor"] = kept, 0.0 if sensors is None else sensors
    for i, name in enumerate(state.schema.names):
        new["inputs"][:, i] = rows.features.get(name, 0.0)
    return new.memory


@dataclass(frozen=True)
class EarlyRows:
    """Immutable, so that a change is easily undone. `state` is always the model's."""

    room: int  # 0 once the rows have been let go
    next_review: int = _FIRST_REVIEW
    table: Floats = field(default_factory=lambda: np.zeros((0, len(_GIVEN))))

    @property
    def until_review(self) -> int:
        return self.next_review - len(self.table) if self.room else 0

    def _padded(self, width: int, extra: int = 0) -> Floats:
        """A copy with 0 for the features that came later, and room for more rows."""
        table = np.zeros((len(self.table) + extra, width))
        table[: len(self.table), : self.table.shape[1]] = self.table
        return table

    def _view(self, state: State) -> View:
        block = shared(EarlyRow(len(state.schema.names)))
        return View(block, self._padded(block.size))

    def adding(self, new: Floats) -> "EarlyRows":
        """With these rows, which the model has just learned. Each is an `EarlyRow`."""
        table = self._padded(new.shape[1], len(new))
        table[len(self.table) :] = new
        return EarlyRows(self.room, self.next_review, table)

    def reviewed(self) -> "EarlyRows":
        count = len(self.table)
        if count >= self.room:
            return EarlyRows(0)
        return replace(self, next_review=min(count + count // 4, self.room))

    def rows(self, state: State) -> tuple[Rows, Floats]:
        """The rows, and what each left of the weight of those before it."""
        view, labels = self._view(state), [None, *state.conventions.sensors]
        present, codes = np.unique(view["sensor"].astype(np.int64), return_inverse=True)
        rows = Rows(
            len(self.table),
            dict(zip(state.schema.names, view["inputs"].T, strict=True)),
            y=view["target"],
            w=view["precision"],
            sensor_codes=codes,
            sensor_labels=[labels[number] for number in present],
        )
        return rows, view["kept"]

    def export(self, state: State) -> dict[str, Any] | None:
        if not self.room:
            return None
        renumber_sensors(view := self._view(state), state.saved_numbers())
        return {"next_review": self.next_review, "rows": view.block.export(view.memory)}

    @classmethod
    def restored(cls, saved: Any, state: State, numbers: Mapping[float, float]) -> "EarlyRows":
        if saved is None:
            return cls(0)
        room, block = state.spec.rows_to_settle, shared(EarlyRow(len(state.schema.names)))
        rows, review = saved["rows"], saved["next_review"]
        if rows.get("migrated"):
            rows = block.completed(rows, rows["target"].shape, "early_rows")
        count = len(rows["values"])
        is_possible = type(review) is int and max(count + 1, _FIRST_REVIEW) <= review <= room
        require(is_possible, "its next review is impossible")
        block.check(rows, (count,), "early_rows")
        view = View.blank(block, count)
        block.restore(view.memory, rows)
        require(view["sensor"] < len(numbers), "an early row's sensor has no label")
        renumber_sensors(view, numbers)
        for number in np.unique(view["sensor"]).astype(np.int64):
            state.spec.label([None, *state.conventions.sensors][number])
        return cls(room, review, view.memory)
