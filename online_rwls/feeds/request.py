"""What is asked of a feed, and the ways in which it can object."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

Note = Callable[[str], None]


class Topics(set[str]):
    """What has had its note, for notes that are given only once."""

    def is_new(self, topic: str) -> bool:
        """True the first time that it is asked of a topic."""
        new = topic not in self
        self.add(topic)
        return new


class Condition(NamedTuple):
    """What a row must meet, as `selection.condition` reads it from `text`."""

    text: str
    column: str
    relation: str
    value: float | str


@dataclass(frozen=True)
class Request:
    """The columns to read, and what the user has said about their spelling."""

    numbers: tuple[str, ...]
    optional: tuple[str, ...] = ()  # more numbers, if the input has columns of these names
    discover: bool = False  # also every other column that holds numbers
    averaging: bool = False  # a time is needed, and a column that starts empty may be numbers
    time: tuple[str, ...] = ()  # one column, or the parts of a time
    labels: Mapping[str, str] = field(default_factory=dict)  # a column by role, such as "sensor"
    keep: tuple[str, ...] = ()  # columns to hand on as text
    keep_all: bool = False
    # If not None, the numbers that turn out to be text are kept; this then has both, in order.
    listed: tuple[str, ...] | None = None
    pivot: tuple[str, ...] = ()  # a column of names and one of values: all to read, if both exist
    spare: tuple[str, ...] = ()  # those of the above that the input need not have
    may_lack: tuple[str, ...] = ()  # fields that a table must have, but no record needs to
    # For a number that the input lacks, groups of others. The first whole one is read instead.
    stand_ins: Mapping[str, tuple[tuple[str, ...], ...]] = field(default_factory=dict)

    where: tuple[Condition, ...] = ()  # one on a spare column that the input lacks is dropped
    since: str | None = None  # the first time that is wanted
    until: str | None = None  # and the first that is not
    span_zone: str | None = None  # the zone of those two, if it is not `time_zone`
    shift: float = 0.0  # seconds to add to every time

    na: tuple[str, ...] = ()
    decimal: str | None = None
    time_format: str | None = None
    time_zone: str | None = None
    encoding: str | None = None
    sheet: str | None = None

    @property
    def texts(self) -> tuple[str, ...]:
        return (*self.time, *self.labels.values())

    @property
    def extras(self) -> tuple[str, ...]:
        """Columns that are read as text, and may differ between two runs over one file."""
        return (*self.keep, *(one.column for one in self.where))

    @property
    def values(self) -> tuple[str, ...]:
        """Every name under which numbers are looked for."""
        others = (name for groups in self.stand_ins.values() for group in groups for name in group)
        return (*self.numbers, *self.pivot[1:], *others)

    @property
    def named(self) -> tuple[str, ...]:
        """Every name by which the header or a record can be recognised."""
        return (*self.values, *self.texts, *self.pivot[:1])

    @property
    def required(self) -> tuple[str, ...]:
        needless = {*self.spare, *self.stand_ins}
        return tuple(name for name in (*self.numbers, *self.texts) if name not in needless)


class FeedError(ValueError):
    """The input cannot be read any further."""


class UnknownColumn(FeedError):
    """The input lacks a column that was asked for."""

    def __init__(self, message: str, name: str) -> None:
        super().__init__(message)
        self.name = name


class BadValue(ValueError):
    """One row cannot be read; the rest of the feed can."""


class Ambiguous(BadValue):
    """A value has two readings, and nothing in sight says which is meant."""


def shown(value: object) -> str:
    """A value from the input, short enough for a message."""
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."
