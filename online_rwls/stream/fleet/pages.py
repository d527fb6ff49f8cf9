"""The states of many linear models, in a few large arrays.

A page is a stack of states that share a schema. Pages never move, so a kernel reaches each state by
its address. A state that outgrows its schema goes to a new page, and a page is rebuilt once a third
of its rows are dead.

One assignment to `places` moves states, so Ctrl-C at any point can at worst leave memory unused.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from online_rwls.kernels.runtime.jit import Floats, Ints
from online_rwls.model.grouping import grouped
from online_rwls.stream.blocks.block import aligned_zeros
from online_rwls.stream.state.schema import Schema

NOWHERE = -1
_PLACE = np.dtype([("page", np.int64), ("row", np.int64), ("schema", np.int64), ("address", float)])


@dataclass(slots=True)
class _Page:
    states: Floats
    owners: Ints
    alive: int


class Pages:
    """States by number. `moved` is told the numbers whose states have changed place."""

    def __init__(self, moved: Callable[[Ints], None]) -> None:
        self.places = np.zeros(0, _PLACE)
        self.schemas: list[Schema] = []
        self._schema_numbers: dict[object, int] = {}
        self._pages: dict[int, _Page] = {}
        self._next_page = self._next_number = 0
        self._free: list[int] = []
        self._moved = moved

    def state(self, number: int) -> tuple[Schema, Floats]:
        """One state, as a live view."""
        page, row, schema, _ = self.places.item(number)
        return self.schemas[schema], self._pages[page].states[row]

    def gather(self, numbers: Ints) -> Floats:
        """A copy of states that share a schema."""
        states = aligned_zeros(len(numbers), self.state(numbers[0])[0].layout.size)
        for which, _, page, rows in self.by_page(numbers):
            if len(which) == len(numbers):
                page.take(rows, axis=0, out=states, mode="clip")  # "raise" would copy twice
            else:
                states[which] = page[rows]
        return states

    def by_page(self, numbers: Ints) -> Iterator[tuple[Ints, Schema, Floats, Ints]]:
        """For each page: which of the numbers it holds, its schema, its states, and their rows."""
        places = self.places[numbers]
        for page, which in grouped(places["page"]):
            schema = self.schemas[places["schema"][which[0]]]
            yield which, schema, self._pages[page].states, places["row"][which]

    def reserve(self, count: int) -> Ints:
        """Numbers for new states."""
        reused = [self._free.pop() for _ in range(min(count, len(self._free)))]
        first, self._next_number = self._next_number, self._next_number + count - len(reused)
        if (lacking := self._next_number - len(self.places)) > 0:
            spare = np.full(max(lacking, len(self.places) // 2), NOWHERE, _PLACE)
            self.places = np.concatenate([self.places, spare])
        return np.concatenate([np.array(reused, np.int64), np.arange(first, self._next_number)])

    def put(self, numbers: Ints, schema: Schema, states: Floats) -> None:
        """Make a stack of states, without copying it, the home of these numbers."""
        if not len(numbers):
            return
        if (kind := (schema.names, schema.bound, schema.room)) not in self._schema_numbers:
            self.schemas.append(schema)
            self._schema_numbers[kind] = len(self.schemas) - 1
        page, self._next_page = self._next_page, self._next_page + 1
        self._pages[page] = _Page(states, numbers, len(numbers))
        old_pages, new = self.places["page"][numbers], np.empty(len(numbers), _PLACE)
        new["page"], new["row"] = page, np.arange(len(numbers))
        new["schema"] = self._schema_numbers[kind]
        new["address"] = states.ctypes.data + new["row"] * states.strides[0]
        try:
            self.places[numbers] = new
            self._moved(numbers)
        except BaseException:
            self._moved(numbers)
            raise
        self._vacate(old_pages)

    def put_one(self, number: int, schema: Schema, state: Floats) -> None:
        self.put(np.array([number]), schema, state[None])

    def remove(self, number: int) -> None:
        page = self.places["page"][[number]]
        self.places[number] = NOWHERE
        self._vacate(page)
        self._free.append(number)

    def _vacate(self, pages: Ints) -> None:
        for number, which in grouped(pages):
            if number == NOWHERE:
                continue
            page = self._pages[number]
            page.alive -= len(which)
            if 3 * page.alive < 2 * len(page.owners):
                owners = page.owners[self.places["page"][page.owners] == number]
                page.alive = len(owners)
                if page.alive:
                    self.put(owners, self.state(owners[0])[0], self.gather(owners))
                else:
                    del self._pages[number]
