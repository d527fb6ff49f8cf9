"""Putting a table's rows through the paged states of their keys."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from online_rwls.kernels.online.jobs import ANY_MISTIMED, new_job
from online_rwls.kernels.runtime.counting_sort import order_by_code
from online_rwls.kernels.runtime.entry_points import entry_point
from online_rwls.kernels.runtime.jit import Floats, Ints
from online_rwls.kernels.tracking.layout import NO_ROOM
from online_rwls.model.grouping import grouped
from online_rwls.stream.blocks.block import aligned_zeros
from online_rwls.stream.feeding import completed, sensor_numbers, warn_of_mistimed
from online_rwls.stream.fleet.pages import NOWHERE, Pages
from online_rwls.stream.inputs.rows import Rows
from online_rwls.stream.inputs.timestamps import agree
from online_rwls.stream.interrupts import Pace, to_the_end
from online_rwls.stream.state.model_state import State, schema_for
from online_rwls.stream.state.row_log import RowLog
from online_rwls.stream.state.schema import Schema
from online_rwls.stream.state.young import ANY_ROWS, room_for
from online_rwls.stream.unseen import for_model

_ROWS_PER_THREAD, _NUMBERS_PER_THREAD = 20_000, 2**20
_FEW_ROWS = 1000  # too few to be worth sorting by key
_SLICE_SECONDS = 0.35  # each slice fetches every key's state from memory again
_NEW_NUMBERS_PER_SLICE = 2**26  # taking memory for new keys can cost more than their rows


class TableRun:
    """Checks the rows when made. `numbers` has each code's state, or NOWHERE for a new key.

    Slices of the table are learned wholly or not at all, so Ctrl-C leaves its first rows learned.
    """

    def __init__(
        self, shared: State, first: Schema, pages: Pages, rows: Rows, codes: Ints, numbers: Ints
    ) -> None:
        self._shared, self._first, self._pages = shared, first, pages
        self._rows, self._codes, self._numbers = rows, codes, numbers
        self._plans: dict[int, tuple[Schema, Schema, Rows]] = {}
        for kind, _ in grouped(self._kinds(numbers)):
            self._plan(kind)
        self._zone = agree(shared.conventions.zone, rows.zone)
        self._kernel = entry_point(shared.spec.kernels.run)
        self._sort = entry_point(order_by_code)
        self._sensors, self._is_mistimed = sensor_numbers(shared, rows), False

    def _kinds(self, numbers: Ints) -> Ints:
        if (known := numbers != NOWHERE).all():
            return self._pages.places["schema"][numbers]
        kinds = np.full(len(numbers), NOWHERE)
        kinds[known] = self._pages.places["schema"][numbers[known]]
        return kinds

    def _plan(self, kind: int) -> tuple[Schema, Schema, Rows]:
        """A group's schema, the one that these rows need, and the rows as checked for it."""
        if kind not in self._plans:
            old, rows = self._first if kind == NOWHERE else self._pages.schemas[kind], self._rows
            rows = for_model(self._shared.spec, old, rows)
            schema = schema_for(self._shared.spec, old, rows.features, rows.positional)
            self._plans[kind] = old, schema, completed(self._shared, schema, rows)
        return self._plans[kind]

    def run(self, trace: Floats, quantile: float, admit: Callable[[Ints], None]) -> None:
        """`admit` is given the codes of new keys, once their states are in the pages."""
        largest = max((plan[1] for plan in self._plans.values()), key=lambda s: s.layout.size)
        pace = Pace(largest.cost_per_row, _SLICE_SECONDS)
        if self._rows.n <= min(_FEW_ROWS, pace.rows) and self._moves_nothing():
            self._run_in_place(trace, quantile)
        else:
            self._run_in_slices(pace, largest, trace, quantile, admit)
        if self._is_mistimed:
            warn_of_mistimed(self._shared)

    def _moves_nothing(self) -> bool:
        """Whether one call of the kernel, which Ctrl-C cannot split, is the whole of the work."""
        (old, schema, rows), *others = self._plans.values()
        conventions = self._shared.conventions
        if others or NOWHERE in self._plans or schema is not old or rows.log:
            return False
        spec = self._shared.spec
        has_room = old.room > len(conventions.sensors) if spec.has_sensors else not spec.growing
        has_room &= not self._can_outgrow(old)
        return not rows.learning or (has_room and self._zone == conventions.zone)

    def _run_in_place(self, trace: Floats, quantile: float) -> None:
        ((_, schema, rows),) = self._plans.values()
        states = self._pages.places["address"][self._numbers][self._codes]
        columns = rows.addresses(schema.names, schema.settings["intercept"], self._sensors, states)
        self._kernel(columns, job := new_job(0, rows.n, rows.learning), trace, quantile)
        self._is_mistimed = bool(job[ANY_MISTIMED])

    def _run_in_slices(
        self,
        pace: Pace,
        largest: Schema,
        trace: Floats,
        quantile: float,
        admit: Callable[..., None],
    ) -> None:
        start = met = 0
        self._rows_left = np.bincount(self._codes, minlength=len(self._numbers))
        if self._can_outgrow(largest):
            largest = self._shared.spec.schema(largest.names, self._rows.n // len(self._numbers))
        most = RowLog(self._rows.log, self._shared.spec, largest).most_rows
        while start < self._rows.n:
            codes = self._codes[start : start + min(pace.rows, most)]
            # Codes count up in order of first appearance.
            met += max(_NEW_NUMBERS_PER_SLICE // largest.layout.size, 1)
            if met < len(self._numbers) and (beyond := codes >= met).any():
                codes = codes[: beyond.argmax()]
            met = min(met, int(codes.max()) + 1) if met < len(self._numbers) else met
            work = partial(self._run_slice, start, codes, trace, quantile, admit)
            to_the_end(work) if self._rows.learning or len(codes) >= _ROWS_PER_THREAD else work()
            pace.took(len(codes))
            start += len(codes)

    def _run_slice(
        self, first: int, codes: Ints, trace: Floats, quantile: float, admit: Callable[..., None]
    ) -> None:
        numbers, learning = self._numbers, self._rows.learning
        # Taking each key's rows together keeps its state in the cache.
        counts = np.bincount(codes, minlength=len(numbers))
        starts, order = np.cumsum(counts) - counts, np.empty(len(codes))
        self._sort(codes, first, starts.copy(), order)
        present = np.flatnonzero(counts)
        new = present[numbers[present] == NOWHERE]
        for kind, schema, which in list(self._alike(present)):
            old, _, rows = self._plan(kind)
            if kind == NOWHERE and learning:
                numbers[which] = self._pages.reserve(len(which))
            group = _Group(self._pages, numbers[which], old, is_new=kind == NOWHERE)
            group.move_to(schema)
            log = RowLog(rows.log, self._shared.spec, schema)
            jobs = _jobs(starts[which], counts[which], learning, log.open(0, len(codes)))
            while True:
                by_code = np.zeros(len(numbers))
                by_code[which] = group.addresses()
                states, intercept = by_code.repeat(counts), schema.settings["intercept"]
                columns = rows.addresses(schema.names, intercept, self._sensors, states, order)
                if NO_ROOM not in _in_threads(partial(self._call, columns, trace, quantile), jobs):
                    break
                group.move_to(schema := self._shared.spec.with_more_room(schema))
            self._is_mistimed |= any(job[ANY_MISTIMED] for job in jobs)
            if rows.log:
                mine = states != 0
                log.close(order[mine].astype(np.int64), mine)
            if learning:
                self._shared.conventions.zone = self._zone
                group.commit()
        self._rows_left -= counts
        if learning:
            admit(new)

    def _alike(self, present: Ints) -> Iterator[tuple[int, Schema, Ints]]:
        """The keys by their kind and the schema that they need, so that none grows for another."""
        spec = self._shared.spec
        for kind, among in grouped(self._kinds(self._numbers[present])):
            schema, which = self._plan(kind)[1], present[among]
            if not (self._rows.learning and self._can_outgrow(schema)):
                yield kind, schema, which
                continue
            rows = self._rows_left[which].astype(float)
            if kind != NOWHERE:
                for part, old, states, at in self._pages.by_page(self._numbers[which]):
                    rows[part] += counts_of(old, states, at)[:, 0]
            for room, part in grouped(room_for(rows)):
                needed = spec.schema(schema.names, room) if room > schema.room else schema
                yield kind, needed, which[part]

    def _can_outgrow(self, schema: Schema) -> bool:
        return self._shared.spec.starts_small and schema.room < ANY_ROWS

    def _call(self, columns: Ints, trace: Floats, quantile: float, job: Ints) -> int:
        return self._kernel(columns, job, trace, quantile)


class _Group:
    """Keys of one schema during a call. If they need another, they run on copies until `commit`."""

    def __init__(self, pages: Pages, numbers: Ints, schema: Schema, is_new: bool) -> None:
        self._pages, self._numbers, self._is_new = pages, numbers, is_new
        self._old = self._schema = schema
        self._copies: Floats | None = None

    def _originals(self, which: Ints | slice) -> Floats:
        numbers = self._numbers[which]
        return self._old.blank(len(numbers)) if self._is_new else self._pages.gather(numbers)

    def move_to(self, schema: Schema) -> None:
        if self._copies is not None:
            self._copies = schema.carry_over(self._schema, self._copies)
        elif self._is_new:
            self._copies = _blank_states(schema, len(self._numbers))
        elif schema is not self._schema:
            self._copies = schema.carry_over(self._old, self._originals(slice(None)))
        if self._copies is not None and self._schema is self._old:
            self._met = _rows_met(schema, self._copies)
        self._schema = schema

    def addresses(self) -> Floats:
        if self._copies is None:
            return self._pages.places["address"][self._numbers]
        rows = np.arange(len(self._copies), dtype=np.float64)
        return rows * self._copies.strides[0] + self._copies.ctypes.data

    def commit(self) -> None:
        if self._copies is None:
            return
        counts = counts_of(self._schema, self._copies)
        idle = _rows_met(self._schema, self._copies) == self._met
        if idle.any():  # as in a model of its own, rows that teach nothing grow nothing
            states = self._originals(np.flatnonzero(idle))
            old, new = self._old.view(states), self._schema.view(self._copies)
            old["progress"]["skipped"] = counts[idle, 1]
            old["elapsed"].memory[:] = new["elapsed"].memory[idle]
            self._pages.put(self._numbers[idle], self._old, states)
        active = self._copies[~idle] if idle.any() else self._copies
        self._pages.put(self._numbers[~idle], self._schema, active)


def _rows_met(schema: Schema, states: Floats) -> Floats:
    """A count that any complete row raises, even one that undoes a leap of the clock."""
    progress = schema.view(states)["progress"]
    return progress["seen"] + progress["mistimed"]


def counts_of(schema: Schema, states: Floats, which: Ints | slice = slice(None)) -> Floats:
    """The rows seen and skipped by each of these states."""
    progress = schema.view(states)["progress"]
    return np.column_stack([progress["seen"][which], progress["skipped"][which]])


def _processors() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _jobs(starts: Ints, counts: Ints, learning: bool, log: tuple[int, int]) -> list[Ints]:
    """Cut the keys' runs of rows into a job for each thread, with about equal numbers of rows."""
    edges = [starts[0], starts[-1] + counts[-1]]
    if (total := counts.sum()) >= _ROWS_PER_THREAD:
        threads = min(_processors(), 1 + total // _ROWS_PER_THREAD)
        before, shares = np.cumsum(counts) - counts, total * np.arange(threads) / threads
        edges[:1] = starts[np.unique(np.searchsorted(before, shares, "right") - 1)]
    return [new_job(start, stop, learning, log) for start, stop in pairwise(edges)]


def _blank_states(schema: Schema, count: int) -> Floats:
    """The system clears new memory as it is first written, which is slow enough to share out."""
    states = aligned_zeros(count, schema.layout.size)
    threads = min(_processors(), 1 + states.size // _NUMBERS_PER_THREAD)
    _in_threads(schema.prepare, np.array_split(states, threads))
    return states


def _in_threads(work: Callable[[Any], Any], parts: list[Any]) -> list[Any]:
    if len(parts) == 1:
        return [work(parts[0])]
    with ThreadPoolExecutor(len(parts)) as pool:
        return list(pool.map(work, parts))
