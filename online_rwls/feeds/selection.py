"""Which rows are wanted: conditions on their columns, and a span of time.

A row that fails is left out even if it could not have been read, since an instrument's flag often
marks just those rows. A bad row that lacks the value under test stays, to be reported.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from operator import eq, ge, gt, le, lt, ne
from typing import Any

import numpy as np
import pyarrow as pa

from online_rwls.feeds.request import Ambiguous, BadValue, Condition, FeedError, Note, Request
from online_rwls.feeds.row_batch import Batch
from online_rwls.feeds.text import strings
from online_rwls.feeds.text.numbers import Numbers, is_number, split_unit, value_of
from online_rwls.feeds.text.times import NAIVE, ZONED, Times
from online_rwls.feeds.text.zones import zone_named

_RELATIONS = {"==": eq, "!=": ne, "<=": le, ">=": ge, "<": lt, ">": gt}
_QUOTED = r"""`[^`]*`|"[^"]*"|'[^']*'"""
_CONDITION = re.compile(
    rf"\s*({_QUOTED}|[^=!<>]*[^=!<>\s])\s*([=!<>]=|[=<>])\s*({_QUOTED}|[^=<>]*[^=<>\s])\s*"
)
_DATE = re.compile(r"\d+([-/.])\d+\1\d")


def condition(text: str) -> Condition:
    """The parts of a text such as "status == 0". Quotes make text of a number."""
    if not (match := _CONDITION.fullmatch(text)):
        raise ValueError(
            f"{text!r} is not COLUMN, one of {' '.join(_RELATIONS)}, and a value, as in "
            "'status == 0'; give each condition by itself, and write an empty value as \"\""
        )
    column, value = (
        part[1:-1] if re.fullmatch(_QUOTED, part) else part for part in match.group(1, 3)
    )
    relation = "==" if match[2] == "=" else match[2]
    orders = relation not in ("==", "!=")
    if value == match[3] and is_number(number := split_unit(value)[0] if orders else value):
        return Condition(text.strip(), column, relation, value_of(number))
    if orders and _DATE.match(value):
        raise ValueError(f"{text!r} would compare dates as text; --from and --until choose by time")
    return Condition(text.strip(), column, relation, value)


def in_words(left_out: Mapping[str, int]) -> str:
    """Such as "15 by --where 'status == 0', 3 by --from 2025-03-13"."""
    return ", ".join(f"{count:,} by {flag}" for flag, count in left_out.items())


class Selection:
    """Tests the rows of one input. `times` is the reader of its time."""

    def __init__(self, request: Request, times: Times, delimiter: str, note: Note) -> None:
        if (request.since or request.until) and not request.time:
            raise FeedError("--from and --until need the rows' times; name them with --time")
        self._request, self._times = request, times
        self._bounds: dict[str, float | str] = {}
        self._numbers = [
            Numbers([one.column], [request.decimal or ""], delimiter, request.na, note)
            for one in request.where
        ]

    def chosen(self, batch: Batch, cells: Sequence[pa.Array]) -> tuple[Batch, int | None]:
        """The rows that pass, and the line from which on none is before the end, if any.

        `cells` has the text of each condition's column. A row counts for the first test it fails.
        """
        bad = np.zeros(len(batch), bool)
        bad[list(batch.problems)] = True
        stays, late, left_out = np.ones(len(batch), bool), np.zeros(len(batch), bool), {}
        for flag, passes, absent in self._tests(batch, cells):
            if (fails := stays & ~passes & ~(bad & absent)).any():
                left_out[flag], stays = int(fails.sum()), stays & ~fails
            late = ~passes if flag.startswith("--until") else late
        if not left_out and not late.any():
            return batch, None
        n_in_time = int(np.flatnonzero(~late).max(initial=-1)) + 1
        first_late = int(batch.lines[n_in_time]) if n_in_time < len(batch) else None
        return replace(batch.only(np.flatnonzero(stays)), left_out=left_out), first_late

    def _tests(
        self, batch: Batch, cells: Sequence[pa.Array]
    ) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
        """Each test as it was typed, the rows that pass it, and those without a value to test."""
        request = self._request
        for flag, text, compare in (("--from", request.since, ge), ("--until", request.until, lt)):
            if text and batch.seconds is not None:
                untimed = np.isnan(batch.seconds)
                passes = ~untimed
                if passes.any():
                    passes &= compare(*self._times_and_bound(batch, flag, text))
                yield f"{flag} {text}", passes, untimed
        for one, column, reader in zip(request.where, cells, self._numbers, strict=True):
            compare = _RELATIONS[one.relation]
            if isinstance(one.value, str):
                texts, codes = _distinct(column)
                # Numbers have no place in the order of words.
                orders = one.relation not in ("==", "!=")
                verdicts = [
                    compare(text, one.value) and not (orders and (not text or is_number(text)))
                    for text in texts
                ]
                passes = np.array(verdicts, bool)[codes]
            else:
                known = batch.numbers.get(one.column)
                values = self._values(column, reader) if known is None else known
                passes = compare(values, one.value)
            yield f"--where {one.text!r}", passes, np.diff(strings.octets_of(column)[1]) == 0

    def _values(self, column: pa.Array, reader: Numbers) -> np.ndarray:
        """A column's numbers, with NaN for whatever is none."""
        values = None
        if reader.marks == ["."]:
            with suppress(pa.ArrowInvalid):
                values = strings.as_floats(column.cast(pa.float64()))
        if values is None:
            texts, codes = _distinct(column)
            values = np.full(len(texts), np.nan)
            for at, text in enumerate(texts):
                try:
                    values[at] = reader.read(0, text, lambda: ([text] for text in texts))
                except Ambiguous as problem:
                    raise FeedError(str(problem)) from None
                except BadValue:
                    continue
            values = values[codes]
        reader.blank_missing(values)
        return values

    def _times_and_bound(self, batch: Batch, flag: str, text: str) -> tuple[Any, Any]:
        if flag not in self._bounds:
            self._bounds[flag] = self._bound(flag, text)
        if isinstance(bound := self._bounds[flag], str):  # ISO 8601 sorts by the clock on the wall
            return np.array(batch.texts["time"].to_pylist()), bound
        return batch.seconds, bound

    def _bound(self, flag: str, text: str) -> float | str:
        """A time in seconds; or in ISO 8601 if only each row's own zone says when that is."""
        request, habits = self._request, self._times.habits
        if self._times.holds_numbers and is_number(text):
            return float(self._times.seconds_of(value_of(text)))
        moment = self._moment(flag, text)
        if habits["kind"] == NAIVE or habits.get("unit") == "days":
            if moment.tzinfo:
                raise FeedError(
                    f"{flag} {text} has a zone and the rows' times have none; leave it out, or say "
                    "which they are in with --time-zone"
                )
            return moment.replace(tzinfo=UTC).timestamp()
        zone = request.span_zone or request.time_zone
        if habits["kind"] == ZONED and not (zone or moment.tzinfo):
            return moment.isoformat()
        return moment.replace(tzinfo=moment.tzinfo or zone_named(zone or "UTC")).timestamp()

    def _moment(self, flag: str, text: str) -> datetime:
        """A time in any spelling that a file may use, with day and month in this file's order."""
        order = {key: value for key, value in self._times.habits.items() if key == "order"}
        for form in (None, self._request.time_format):
            reader = Times(Request((), time=(flag,), time_format=form), dict(order), lambda _: None)
            with suppress(ValueError):
                spelled = reader.read(text.strip(), list)[1]
                if not reader.holds_numbers:
                    return datetime.fromisoformat(spelled)
        raise FeedError(f"{flag}: {text!r} is not a time such as 2025-03-13 or '2025-03-13 18:00'")


def _distinct(column: pa.Array) -> tuple[list[str], np.ndarray]:
    """As `strings.distinct`, without the spaces around each text."""
    texts, codes = strings.distinct(column)
    return [text.strip() for text in texts], codes
