"""Inputs that are no column of the file: formulas of columns, and names without align's prefix."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import NamedTuple

import numpy as np

from online_rwls.feeds.feed import Feed
from online_rwls.feeds.request import FeedError, UnknownColumn
from online_rwls.feeds.row_batch import Batch
from online_rwls.model.formula import Formula
from online_rwls.model.formula_parser import FUNCTIONS

_ARITHMETIC = re.compile(rf"[*/^+`]| - |\b(?:{'|'.join(FUNCTIONS)})\(")


class Recipe(NamedTuple):
    """One way to get an input."""

    formula: Formula | None
    names: tuple[str, ...]  # as the input spells them
    columns: tuple[str, ...]  # as the file does


def recipes(item: str, unprefixed: bool) -> list[Recipe]:
    """The ways to get an item of --features, best first. `unprefixed` lets X stand for FILE.X."""
    ways = [Recipe(None, (item,), (item,))]
    with suppress(ValueError):  # then it can only be a column
        if not item.isidentifier() and (formula := Formula(item)).names:
            ways.append(Recipe(formula, formula.names, formula.names))
    if not unprefixed:
        return ways
    return ways + [
        way._replace(columns=tuple(name.split(".", dots)[-1] for name in way.names))
        for way in reversed(ways)
        for dots in range(1, 1 + max(name.count(".") for name in way.names))
    ]


def stand_ins(items: Iterable[str], unprefixed: bool = False) -> dict[str, tuple]:
    found = {item: recipes(item, unprefixed)[1:] for item in items}
    return {item: tuple(way.columns for way in ways) for item, ways in found.items() if ways}


@contextmanager
def explaining_formulas(items: Sequence[str]) -> Iterator[None]:
    """If an item is not found and seems to be meant as a formula, say why it is none."""
    try:
        yield
    except UnknownColumn as absent:
        if absent.name in items and _ARITHMETIC.search(absent.name):
            try:
                Formula(absent.name)
            except ValueError as fault:
                raise FeedError(f"{absent}. Nor is it a formula: {fault}") from None
        raise


class Derived:
    """Works out the items from the columns that a feed has found. One that it cannot is absent."""

    def __init__(self, items: Iterable[str], feed: Feed, unprefixed: bool = False) -> None:
        self._feed, found = feed, set(feed.numbers)
        self.ways: dict[str, Recipe] = {}
        for item in items:
            whole = [way for way in recipes(item, unprefixed) if found.issuperset(way.columns)]
            if whole:
                self.ways[item] = whole[0]
        self.names: dict[str, str] = {}  # by column
        for way in self.ways.values():
            for name, column in zip(way.names, way.columns, strict=True):
                if (other := self.names.setdefault(column, name)) != name:
                    raise FeedError(
                        f"the column {column!r} could be {other!r} or {name!r}; put the files "
                        "together with `online-rwls align --prefix`, as for learning"
                    )

    def fill(self, batch: Batch, note_once: Callable[[str, str], None]) -> None:
        """Add the items to the batch's numbers."""
        for item, (formula, names, columns) in self.ways.items():
            if formula is None:
                batch.numbers[item] = batch.numbers[columns[0]]
                continue
            given = np.array([batch.numbers[column] for column in columns])
            values = batch.numbers[item] = formula.tape(names).evaluate(given, np.empty(0))[0]
            lacking = np.isnan(given).any(axis=0)
            if (undefined := ~np.isfinite(values) & ~lacking).any():
                note_once(
                    f"formula {item}",
                    f"{item!r} is not finite at {self._feed.where(batch.lines[undefined.argmax()])}"
                    "; in such rows it counts as missing",
                )
            values[undefined | lacking] = np.nan
