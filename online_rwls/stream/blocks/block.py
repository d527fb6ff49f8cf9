"""A block: a named part of a state that declares its fields once.

Its size, growth, export, validation and reading by name all follow from that declaration. The
kernels see one padded array; a saved record holds each field dense, and lists their names. Every
function here takes the memory of one state, or of a stack of them along leading axes.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache, partial
from typing import Any, ClassVar

import numpy as np

from online_rwls.kernels.runtime.jit import Floats, Ints
from online_rwls.kernels.runtime.memory import ALIGNMENT
from online_rwls.kernels.runtime.records import COUNT, Range
from online_rwls.kernels.tracking.layout import ITEMS_AT, LISTING
from online_rwls.stream.blocks.field_table import (
    Field,
    FieldTable,
    Shape,
    malformed,
    require,
    require_floats,
)

Members = Mapping[str, "Numbers | Block"]  # by name, in the order of their memory
_WORTH_TRIMMING = 2**16  # numbers; the unused room of a larger block is not touched


def aligned_zeros(*shape: int) -> Floats:
    size = math.prod(shape)
    memory = np.zeros(size + ALIGNMENT)
    start = -(memory.ctypes.data // 8) % ALIGNMENT
    return memory[start : start + size].reshape(shape)


@dataclass(frozen=True)
class Numbers:
    """A field. It takes `size` numbers of memory, and is saved if it has a range.

    Its values lie first in that memory, unless `scatter` gives their positions.
    """

    range: Range | None
    shape: Shape = ()
    size: int = 1
    scatter: Callable[[], Ints] | None = None

    @cached_property
    def _positions(self) -> Ints:
        assert self.scatter
        return self.scatter()

    def positions(self, at: int) -> Ints:
        return at + (self._positions if self.scatter else np.arange(math.prod(self.shape)))

    def cells(self, at: int, part: Shape | None = None) -> Any:
        """The index of its values, or of those that a smaller field has."""
        shape = self.shape if part is None else part
        if self.scatter:
            return at + self._positions[tuple(map(slice, shape))]
        return slice(at, at + shape[0]) if shape else at


def vector(range_: Range | None, length: int, size: int | None = None) -> Numbers:
    return Numbers(range_, (length,), length if size is None else size)


def unsaved(size: int) -> Numbers:
    """Memory that the kernels work in, or that holds the `strided` fields declared before it."""
    return Numbers(None, size=size)


def scalars(record: Any) -> dict[str, Numbers]:
    """The fields of a kernel's record."""
    return {name: Numbers(record.metadata.get(name)) for name in record.names}


def strided(range_: Range, at: int, *axes: tuple[int, int]) -> Numbers:
    """An array within the `unsaved` memory after it. Each axis is a length and a stride."""

    def scatter() -> Ints:
        return sum(np.ix_(*(np.arange(length) * stride for length, stride in axes)), np.array(at))

    return Numbers(range_, tuple(length for length, _ in axes), 0, scatter)


def series(record: Any, count: int, stride: int) -> dict[str, Numbers]:
    """The saved fields of so many of a kernel's records, as `strided` arrays."""
    saved = enumerate(record.metadata.items())
    return {name: strided(range_, at, (count, stride)) for at, (name, range_) in saved}


@dataclass(frozen=True)
class Join:
    """How another model's rows join this one's in a merge."""

    kept: float  # of the weight of this model's rows
    their_kept: float
    columns: list[int]  # where their columns stand here
    ridge: Floats
    sensors: Mapping[float, float] = field(default_factory=dict)  # their numbers here
    ages: tuple[float, float] = (0.0, 0.0)  # of the two models, in half-lives


@dataclass(frozen=True)
class Block:
    """Subclasses are frozen dataclasses of whatever sets their size."""

    aligned: ClassVar[bool] = True
    busy: ClassVar[bool] = False  # whether each row goes through all of it

    def declare(self) -> Members:
        """The fields and inner blocks, in the order of their memory."""
        raise NotImplementedError

    def complete(self, view: "View") -> None:
        """Set the unsaved fields that follow from the saved ones, once those have been written."""

    def validate(self, view: "View") -> None:
        """`require` whatever must hold between the fields of a restored block."""

    def merge(self, mine: "View", theirs: "View", join: Join) -> None:
        """Add what another model's block has learned. By default only inner blocks do."""
        for name, _ in self._blocks:
            mine[name].block.merge(mine[name], theirs[name], join)

    # What follows from the declaration

    @cached_property
    def members(self) -> dict[str, tuple[int, Any]]:
        """Each member's offset, and the member."""
        found, at = {}, 0
        for name, member in self.declare().items():
            found[name], at = (at, member), at + member.size
        return found

    @cached_property
    def size(self) -> int:
        size = sum(member.size for _, member in self.members.values())
        return size + -size % ALIGNMENT if self.aligned else size

    @cached_property
    def _blocks(self) -> list[tuple[str, "Block"]]:
        return [(name, one) for name, (_, one) in self.members.items() if isinstance(one, Block)]

    @cached_property
    def _saved(self) -> list[tuple[str, int, Any]]:
        members = ((name, at, one) for name, (at, one) in self.members.items())
        return [member for member in members if getattr(member[2], "range", None)]

    def _fields(self) -> Iterator[Field]:
        """The saved fields, here and in inner blocks, except in listings."""
        for name, at, one in self._saved:
            yield Field(name, one.range, one.shape, partial(one.positions, at))
        for name, block in self._blocks:
            for one in () if isinstance(block, Listing) else block._fields():
                cells = partial(_shifted, one.cells, self.members[name][0])
                yield Field(f"{name}.{one.path}", one.range, one.shape, cells)

    @cached_property
    def _table(self) -> FieldTable:
        return FieldTable(list(self._fields()))

    @cached_property
    def _inner(self) -> list[tuple[str, slice, "Block"]]:
        """Each block within this one, up to the listings: innermost first, with path and place."""
        found = []
        for name, block in self._blocks:
            at = self.members[name][0]
            for path, place, inner in block._inner:
                found.append((f"{name}.{path}", slice(at + place.start, at + place.stop), inner))
            found.append((name, slice(at, at + block.size), block))
        return found

    @cached_property
    def _listings(self) -> list[tuple[str, slice, "Block"]]:
        return [inner for inner in self._inner if isinstance(inner[2], Listing)]

    @cached_property
    def _unfinished(self) -> list[tuple[slice, "Block"]]:
        """The blocks, this one too, that have more to do once their fields are restored."""
        blocks = [*((place, block) for _, place, block in self._inner), (slice(None), self)]
        return [(place, block) for place, block in blocks if block._has_rules]

    @property
    def _has_rules(self) -> bool:
        return (type(self).complete, type(self).validate) != (Block.complete, Block.validate)

    @cached_property
    def _ranges(self) -> frozenset[Range]:
        own = frozenset(one.range for *_, one in self._saved)
        return own.union(*(block._ranges for _, block in self._blocks))

    def read(self, memory: Floats, name: str) -> Any:
        at, member = self.members[name]
        if isinstance(member, Block):
            return View(member, memory[..., at : at + member.size])
        return memory[self.index(name)]

    def index(self, name: str) -> tuple[Any, Any]:
        """Where a field lies, in one state or in a stack."""
        if (found := self._indexes.get(name)) is None:
            at, numbers = self.members[name]
            found = self._indexes[name] = ..., numbers.cells(at)
        return found

    @cached_property
    def _indexes(self) -> dict[str, tuple[Any, Any]]:
        return {}

    def fields_of(self, memory: Floats, range_: Range) -> Iterator[Floats]:
        """Every field with this range, here or in an inner block."""
        yield from (self.read(memory, name) for name, _, one in self._saved if one.range is range_)
        for name, block in self._blocks:
            if range_ in block._ranges:
                yield from block.fields_of(self.read(memory, name).memory, range_)

    def prepare(self, memory: Floats) -> None:
        """Make zeros into a block that has learned nothing."""
        for _, place, listing in self._listings:
            listing.prepare(memory[..., place])

    def export(self, memory: Floats) -> dict[str, Any]:
        """The record: the names of the saved fields, a copy of their values, and each listing."""
        listings = {path: one.export(memory[..., place]) for path, place, one in self._listings}
        return self._table.export(memory) | listings

    def completed(self, saved: Any, stack: Shape, where: str) -> dict[str, Any]:
        """The record of an older format's tree of fields, with zeros for whatever that lacked."""
        found = dict(_branches(saved or {}))
        record = self._table.assembled(found, stack, where)
        for path, _, listing in self._listings:
            record[path] = listing.completed(found.get(path), stack, f"{where}.{path}")
        return record

    def check(self, saved: Any, stack: Shape, where: str) -> None:
        """Refuse a record whose names, shapes or values are not this block's. Takes no memory."""
        _require_names(saved, {"fields", "values", *(path for path, *_ in self._listings)}, where)
        self._table.check(saved, stack, where)
        for path, _, listing in self._listings:
            listing.check(saved[path], stack, f"{where}.{path}")

    def restore(self, memory: Floats, saved: dict[str, Any]) -> None:
        """Fill a block that has learned nothing from a record that has passed `check`."""
        self._table.restore(memory, saved["values"])
        for path, place, listing in self._listings:
            listing.restore(memory[..., place], saved[path])
        self._finish(memory)

    def _finish(self, memory: Floats) -> None:
        for place, block in self._unfinished:
            block.complete(view := View(block, memory[..., place]))
            block.validate(view)

    def carry_over(self, memory: Floats, old: "View") -> None:
        """Fill a block that has learned nothing from one with no more columns, and what fits."""
        if self == old.block and self.size < _WORTH_TRIMMING:
            memory[...] = old.memory
            return
        for name, at, numbers in self._saved:
            part = tuple(map(min, numbers.shape, old.block.members[name][1].shape))
            memory[..., numbers.cells(at, part)] = old[name][..., *map(slice, part)]
        for name, block in self._blocks:
            block.carry_over(self.read(memory, name).memory, old[name])
        self.complete(View(self, memory))


def _shifted(cells: Callable[[], Ints], offsets: Any) -> Ints:
    return np.add.outer(offsets, cells())


def _branches(tree: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, branch in tree.items():
        yield prefix + name, branch
        if isinstance(branch, dict):
            yield from _branches(branch, f"{prefix}{name}.")


def _require_names(saved: Any, names: set[str], where: str) -> None:
    require(isinstance(saved, dict), f"{where} is not a block")
    if saved.keys() != names:
        odd = min(map(str, names.symmetric_difference(saved)))
        raise malformed(f"{where}.{odd} is {'unknown' if odd in saved else 'missing'}")


@dataclass(frozen=True)
class Listing(Block):
    """Room for so many blocks of one kind, taken in order. Only those in use are saved."""

    item: Block
    room: int
    spare: int = 0  # places that the kernels count on being free

    def declare(self) -> Members:
        return scalars(LISTING) | {"items": unsaved(self.room * self.item.size)}

    def items(self, memory: Floats, count: int) -> "View":
        """The first so many items, as a stack."""
        flat = memory[..., ITEMS_AT : ITEMS_AT + count * self.item.size]
        return View(self.item, flat.reshape(*memory.shape[:-1], count, self.item.size))

    def in_use(self, memory: Floats) -> np.ndarray:
        """Which of `view["items"]` count: in a stack, some states have fewer than others."""
        count = super().read(memory, "count")
        return np.arange(count.max(initial=0)) < count[..., None]

    def read(self, memory: Floats, name: str) -> Any:
        if name != "items":
            return super().read(memory, name)
        count = super().read(memory, "count")
        return self.items(memory, int(count.max(initial=0) if count.ndim else count))

    @cached_property
    def _ranges(self) -> frozenset[Range]:
        return self.item._ranges

    def fields_of(self, memory: Floats, range_: Range) -> Iterator[Floats]:
        return self.item.fields_of(self.read(memory, "items").memory, range_)

    def prepare(self, memory: Floats) -> None:
        view = View(self, memory)
        view["room"], view["item_size"] = self.room, self.item.size

    def export(self, memory: Floats) -> dict[str, Any]:
        count, items = self.read(memory, "count"), self.read(memory, "items").memory
        return {
            "count": count.copy() if count.ndim else float(count),
            "items": self.item.export(items) if items.size else None,
        }

    def completed(self, saved: Any, stack: Shape, where: str) -> dict[str, Any]:
        count = saved["count"] if saved else np.zeros(stack) if stack else 0.0
        most = self._most(count, stack, where)
        items = self.item.completed(saved["items"], (*stack, most), where) if most else None
        return {"count": count, "items": items}

    def _most(self, count: Any, stack: Shape, where: str) -> int:
        """The largest of a record's counts, once they are checked."""
        require_floats(count, stack, f"{where}.count")
        require(COUNT.admits(count), f"{where}.count is not {COUNT.meaning}")
        most = int(count.max(initial=0) if stack else count)
        require(most <= max(self.room - self.spare, 0), f"{where}.count is impossible: {most}")
        return most

    def check(self, saved: Any, stack: Shape, where: str) -> None:
        _require_names(saved, {"count", "items"}, where)
        if most := self._most(saved["count"], stack, where):
            self.item.check(saved["items"], (*stack, most), f"{where}.items")
        else:
            require(saved["items"] is None, f"{where} has items, but a count of 0")

    def restore(self, memory: Floats, saved: dict[str, Any]) -> None:
        view = View(self, memory)
        view["count"] = saved["count"]
        if saved["items"] is not None:
            items = view["items"].memory
            self.item.prepare(items)
            self.item.restore(items, saved["items"])
            if memory.ndim > 1:
                items[~self.in_use(memory)] = 0.0

    def carry_over(self, memory: Floats, old: "View") -> None:
        view = View(self, memory)
        view["count"] = old["count"]
        self.item.prepare(items := view["items"].memory)
        self.item.carry_over(items, old["items"])


@dataclass(frozen=True)
class Repeated(Block):
    """So many blocks of one kind, with no listing. Each saved field gains a first axis."""

    item: Block
    count: int

    def declare(self) -> Members:
        return {"items": unsaved(self.count * self.item.size)}

    def read(self, memory: Floats, name: str = "items") -> Any:
        flat = memory[..., : self.count * self.item.size]
        return View(self.item, flat.reshape(*memory.shape[:-1], self.count, self.item.size))

    def _fields(self) -> Iterator[Field]:
        starts = self.item.size * np.arange(self.count)
        for one in self.item._fields():
            cells = partial(_shifted, one.cells, starts)
            yield Field(one.path, one.range, (self.count, *one.shape), cells)

    @property
    def _has_rules(self) -> bool:
        return bool(self.item._unfinished)

    def validate(self, view: "View") -> None:
        self.item._finish(view["items"].memory)

    def carry_over(self, memory: Floats, old: "View") -> None:
        if self.count and old["items"].memory.size:
            self.item.carry_over(self.read(memory).memory, old["items"])


@dataclass(frozen=True)
class Layout(Block):
    """Blocks side by side."""

    parts: tuple[tuple[str, Numbers | Block], ...]

    def declare(self) -> Members:
        return dict(self.parts)


def as_block(record: Any, **more: Numbers | Block) -> Layout:
    """A kernel's record, and then more members."""
    return Layout((*scalars(record).items(), *more.items()))


@lru_cache(maxsize=32)
def shared(block: Any) -> Any:
    """One instance for all equal blocks, so that their offsets are worked out once."""
    return block


class View:
    """A block's fields and inner blocks by name, live in the memory of a state or a stack."""

    __slots__ = ("block", "memory")

    def __init__(self, block: Any, memory: Floats) -> None:
        self.block, self.memory = block, memory

    @classmethod
    def blank(cls, block: Block, *stack: int) -> "View":
        memory = aligned_zeros(*stack, block.size)
        block.prepare(memory)
        return cls(block, memory)

    def __contains__(self, name: str) -> bool:
        return name in self.block.members

    def __getitem__(self, name: str) -> Any:
        return self.block.read(self.memory, name)

    def __setitem__(self, name: str, values: Any) -> None:
        self.memory[self.block.index(name)] = values

    def each(self) -> list["View"]:
        """The blocks of a stack."""
        return [View(self.block, memory) for memory in self.memory]

    def fields_of(self, range_: Range) -> Iterator[Floats]:
        """Every field with this range, here or in an inner block."""
        return self.block.fields_of(self.memory, range_)
