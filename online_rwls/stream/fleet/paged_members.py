"""The linear models of a fleet, kept in pages so that one kernel runs them all.

It has the methods of `ObjectMembers`.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterator
from functools import partial
from itertools import repeat
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from online_rwls.kernels.runtime.jit import Floats, Ints
from online_rwls.model.grouping import grouped
from online_rwls.stream.blocks.block import require
from online_rwls.stream.estimator import Estimator
from online_rwls.stream.fleet.object_members import Results
from online_rwls.stream.fleet.pages import NOWHERE, Pages
from online_rwls.stream.fleet.table_run import TableRun, counts_of
from online_rwls.stream.inputs.rows import Rows
from online_rwls.stream.interrupts import Pace
from online_rwls.stream.state.model_state import distinct_labels, export_memory, restore_memory
from online_rwls.stream.state.schema import Schema

_NUMBERS_AT_ONCE = 2**21  # in a temporary stack of states
_ROWS_PER_REFIT = 100  # what a full refit costs, for each sensor and column


class PagedMembers:
    def __init__(self, template: Estimator, lock: Any) -> None:
        # One estimator is pointed at each key's state in turn. It holds what the keys share.
        self._cursor, self._lock = template.clone()._share_lock(lock), lock
        self._state = self._cursor._state
        self._state.has_lock = True
        self._numbers: dict[Hashable, int] = {}
        self._pages = Pages(self._repoint)
        self._lent: WeakValueDictionary[int, Any] = WeakValueDictionary()
        self._first = self._state.schema
        self._last: tuple[int, Floats | None] = NOWHERE, None  # where the cursor was last pointed

    @property
    def keys(self) -> Collection[Hashable]:
        return self._numbers

    def model(self, key: Hashable) -> Any:
        """An estimator whose state is the key's own, so that each sees what the other learns."""
        number = self._numbers[key]
        if (model := self._lent.get(number)) is None:
            model = self._cursor._alias(self._state.alias(*self._pages.state(number)))
            model._state.on_move = partial(self._pages.put_one, number)
            self._lent[number] = model
        return model

    def _repoint(self, numbers: Ints) -> None:
        self._last = NOWHERE, None
        if self._lent:
            for number in numbers[np.isin(numbers, list(self._lent))].tolist():
                if (model := self._lent.get(number)) is not None:
                    model._state.point_at(*self._pages.state(number))

    def reader(self, key: Hashable) -> Any:
        number, state = self._numbers.get(key), self._state
        if number is None:
            state.point_at(self._first, self._first.blank())
        elif number != self._last[0] or state.memory is not self._last[1]:
            state.point_at(*self._pages.state(number))
            self._last = number, state.memory
        return self._cursor

    def change(self, key: Hashable, action: Callable[..., Any], *args: Any) -> None:
        model, state = self.reader(key), self._state
        memory = state.memory
        action(model, *args)
        if key not in self._numbers:
            number = int(self._pages.reserve(1)[0])
            self._pages.put_one(number, state.schema, state.memory)
            self._numbers[key] = number
        elif state.memory is not memory:
            self._pages.put_one(self._numbers[key], state.schema, state.memory)

    def remove(self, key: Hashable) -> None:
        number = self._numbers.pop(key)
        if (model := self._lent.pop(number, None)) is not None:
            state = model._state
            state.on_move, state.conventions = None, state.conventions.copy()
            state.commit(state.draft())
        self._pages.remove(number)

    def feed(
        self, rows: Rows, codes: Ints, keys: list[Hashable], trace: Floats, quantile: float
    ) -> None:
        numbers = self._numbers_of(keys)

        def admit(new: Ints) -> None:
            labels = map(keys.__getitem__, new.tolist())
            self._numbers.update(zip(labels, numbers[new].tolist(), strict=True))

        run = TableRun(self._state, self._first, self._pages, rows, codes, numbers)
        run.run(trace, quantile, admit)

    def _numbers_of(self, keys: Collection[Hashable]) -> Ints:
        return np.fromiter(map(self._numbers.get, keys, repeat(NOWHERE)), np.int64, len(keys))

    def _stacks(self) -> Iterator[tuple[Schema, Ints, Ints, Floats]]:
        """Copies of all states, a bounded stack at a time, with positions and numbers."""
        numbers = np.fromiter(self._numbers.values(), np.int64, len(self._numbers))
        for kind, which in grouped(self._pages.places["schema"][numbers]):
            schema = self._pages.schemas[kind]
            step = max(_NUMBERS_AT_ONCE // schema.layout.size, 1)
            for part in np.split(which, range(step, len(which), step)):
                yield schema, part, numbers[part], self._pages.gather(numbers[part])

    def refit(self) -> None:
        for schema, _, numbers, states in self._stacks():
            sensors = max(schema.room * self._state.spec.has_sensors, 1)
            cost = schema.cost_per_row * _ROWS_PER_REFIT * sensors * max(schema.p, 1)
            for start, stop in Pace(cost).slices(len(states)):
                self._state.spec.refit(states[start:stop])
            self._pages.put(numbers, schema, states)

    def counts(self, keys: Collection[Hashable]) -> Floats:
        numbers, counts = self._numbers_of(keys), np.zeros((len(keys), 2))
        known = np.flatnonzero(numbers != NOWHERE)
        for which, schema, states, rows in self._pages.by_page(numbers[known]):
            counts[known[which]] = counts_of(schema, states, rows)
        return counts

    def results(self) -> Iterator[Results]:
        keys, spec = np.fromiter(self._numbers, object, len(self._numbers)), self._state.spec
        for schema, positions, _, states in self._stacks():
            estimates, errors = spec.estimates(schema, states), spec.uncertainty(schema, states)
            counts = counts_of(schema, states)
            yield keys[positions].tolist(), schema.param_names, estimates, errors.stderr, counts

    def export(self) -> dict[str, Any]:
        return {
            "keys": list(self._numbers),
            "sensors": list(self._state.conventions.sensors),
            "zone": self._state.conventions.zone,
            "stacks": sorted(self._saved_stacks(), key=lambda stack: stack["positions"][0]),
        }

    def _saved_stacks(self) -> Iterator[dict[str, Any]]:
        """Keys by their columns and the room that they use, whatever room they happen to have."""
        alike, spec = defaultdict(list), self._state.spec
        for schema, positions, _, states in self._stacks():
            counts = spec.room_used(schema.view(states)) if schema.bound else np.zeros(len(states))
            for count, which in grouped(counts.astype(np.int64)):
                tight, part = schema, states if len(which) == len(states) else states[which]
                if count < schema.room:
                    tight = spec.schema(schema.names, count)
                    part = tight.carry_over(schema, part)
                alike[schema.names, schema.bound, count].append((tight, positions[which], part))
        for parts in alike.values():
            positions, states = (np.concatenate([part[i] for part in parts]) for i in (1, 2))
            order = np.argsort(positions)
            states = states[order] if (np.diff(order) < 0).any() else states
            yield {"positions": positions[order], **export_memory(spec, parts[0][0], states)}

    def restore(self, saved: dict[str, Any]) -> None:
        keys, spec = distinct_labels(saved["keys"], "keys"), self._state.spec
        n_labels = len(self._state.conventions.restore(saved, spec)) - 1
        places = [stack["positions"] for stack in saved["stacks"]]
        require(
            all(p.dtype == np.int64 and p.ndim == 1 and p.size for p in places), "a stack is odd"
        )
        taken = np.sort(np.concatenate([np.zeros(0, np.int64), *places]))
        require(np.array_equal(taken, np.arange(len(keys))), "each key must have one state")
        numbers = self._pages.reserve(len(keys))
        for stack, positions in zip(saved["stacks"], places, strict=True):
            self._pages.put(
                numbers[positions], *restore_memory(spec, stack, positions.shape, n_labels)
            )
        self._numbers.update(zip(keys, numbers.tolist(), strict=True))
