"""A block's saved fields, end to end in one dense array.

A state has well over a hundred fields. Copying or checking them one at a time would cost many times
what their numbers do, so each step here takes them all at once.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np

from online_rwls.kernels.runtime.jit import Floats, Ints
from online_rwls.kernels.runtime.records import Range

Shape = tuple[int, ...]
_NUMBERS_IN_CACHE = 2**15


def malformed(problem: str) -> ValueError:
    return ValueError(f"the saved model is malformed: {problem}")


def require(condition: Any, problem: str) -> None:
    """Refuse a saved record unless the condition holds throughout."""
    if not (condition is True or condition is np.True_ or np.all(condition)):
        raise malformed(problem)


def require_floats(values: Any, shape: Shape, where: str) -> None:
    """One state's scalar is a plain float; anything else is an array."""
    if isinstance(values, np.ndarray):
        is_sound = bool(shape) and values.shape == shape and values.dtype == np.float64
    else:
        is_sound = not shape and type(values) is float
    if not is_sound:
        raise malformed(f"{where} is not floats of shape {shape}")


@dataclass(frozen=True)
class Field:
    path: str  # the names of the blocks that it lies in, and its own, with dots between
    range: Range
    shape: Shape
    cells: Callable[[], Ints]  # its positions in memory; a record may be refused before they are

    @property
    def spelling(self) -> str:
        return f"{self.path}[{','.join(map(str, self.shape))}]" if self.shape else self.path


class FieldTable:
    def __init__(self, fields: list[Field]) -> None:
        self.fields, self.text = fields, " ".join(field.spelling for field in fields)
        edges = [0, *accumulate(math.prod(field.shape) for field in fields)]
        self.size = edges[-1]
        self._spans = [(f, slice(*edges[i : i + 2])) for i, f in enumerate(fields)]
        self._filled = [(field, span) for field, span in self._spans if span.stop > span.start]
        self._starts = np.array([span.start for _, span in self._filled], np.intp)
        self._least = np.array([field.range.least for field, _ in self._filled])
        self._most = np.array([field.range.most for field, _ in self._filled])

    @cached_property
    def _cells(self) -> Ints:
        return np.concatenate([np.zeros(0, np.intp), *(np.ravel(f.cells()) for f in self.fields)])

    @cached_property
    def _whole(self) -> Ints:
        spans = (np.r_[span] for field, span in self._filled if field.range.whole)
        return np.concatenate([np.zeros(0, np.intp), *spans])

    def export(self, memory: Floats) -> dict[str, Any]:
        values = memory.take(self._cells, axis=-1)
        if not np.isfinite(values).all():
            self._saturate(values)
        return {"fields": self.text, "values": values}

    def _saturate(self, values: Floats) -> None:
        """Put what has overflowed at the end of its range, where loading will accept it.

        Otherwise one key with absurd readings would cost a fleet its whole file.
        """
        lengths = np.diff(self._starts, append=self.size)
        np.fmin(values, self._most.repeat(lengths), out=values)
        np.fmax(values, self._least.repeat(lengths), out=values)

    def assembled(self, found: Mapping[str, Any], stack: Shape, where: str) -> dict[str, Any]:
        """The record of these arrays, by path, with zeros for the fields that they lack."""
        given = [(field, span) for field, span in self._spans if field.path in found]
        for field, _ in given:
            require_floats(found[field.path], stack + field.shape, f"{where}.{field.path}")
        values = np.zeros((*stack, self.size))
        for field, span in given:
            values[..., span] = np.reshape(found[field.path], values[..., span].shape)
        return {"fields": self.text, "values": values}

    def check(self, saved: dict[str, Any], stack: Shape, where: str) -> None:
        """Refuse a record with other names or shapes, or with a value outside its field's range."""
        if saved["fields"] != self.text:
            raise malformed(f"{where}.{self._difference(saved['fields'])}")
        require_floats(values := saved["values"], (*stack, self.size), f"{where}.values")
        if values.size and not self._admits(values.reshape(-1, self.size)):
            for field, span in self._filled:
                problem = f"is not {field.range.meaning}: {values[..., span].ravel()!s:.80}"
                require(field.range.admits(values[..., span]), f"{where}.{field.path} {problem}")

    def _admits(self, states: Floats) -> bool:
        """A NaN passes into both extremes, and fails there."""
        low, high = (states[0],) * 2 if len(states) == 1 else (states.min(0), states.max(0))
        inside = np.minimum.reduceat(low, self._starts) >= self._least
        inside &= np.maximum.reduceat(high, self._starts) <= self._most
        counts = states.take(self._whole, axis=1)
        return bool(inside.all() and (counts == np.floor(counts)).all())

    def _difference(self, text: str) -> str:
        theirs = {spelling.partition("[")[0]: spelling for spelling in text.split()}
        for field in self.fields:
            if (spelling := theirs.pop(field.path, None)) is None:
                return f"{field.path} is missing"
            if spelling != field.spelling:
                return f"{field.path} is not of shape {field.shape}"
        return f"{min(theirs):.80} is unknown" if theirs else "fields are out of order"

    def restore(self, memory: Floats, values: Floats) -> None:
        if memory.ndim == 1:
            memory[self._cells] = values
            return
        # numpy fills one cell of every state before the next, so the states must stay in the cache.
        step = max(_NUMBERS_IN_CACHE * len(memory) // max(memory.size, 1), 1)
        for start in range(0, len(memory), step):
            memory[start : start + step, ..., self._cells] = values[start : start + step]
