"""The means of several files' columns over common periods."""

import os
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np

from online_rwls.feeds.aligning import directions
from online_rwls.feeds.aligning.alignment import Alignment
from online_rwls.feeds.aligning.averages import PeriodMeans
from online_rwls.feeds.aligning.digest import Digest
from online_rwls.feeds.feed import Feed
from online_rwls.feeds.inspection import Inspector, Listener
from online_rwls.feeds.instants import ELAPSED, MICRO, in_microseconds, kind_of_times
from online_rwls.feeds.origins.source import Source
from online_rwls.feeds.row_batch import Batch
from online_rwls.feeds.selection import in_words
from online_rwls.feeds.tables.choosing import SERIES
from online_rwls.feeds.text.names import candidates, folded
from online_rwls.feeds.text.times import NAIVE, ZONED
from online_rwls.feeds.typed_values import spelled_duration
from online_rwls.model.grouping import rows_by_label
from online_rwls.model.text import counted, table

_MONDAY = 4 * 86400 * MICRO  # periods count from here, so that weeks start on one
_MOST_COLUMNS = 10_000
_COLUMNS_IN_SUMMARY = 30


@dataclass
class _Column:
    sums: range  # its numbers among the means: one, or those of a direction's two components
    file: str
    place: tuple[int, int]  # the file's turn, and the column's in the file
    least: int = 1  # values in a period
    values: int = 0
    periods: int = 0


class Aligner:
    """For each file, `open` and `add`; then `finish`, and take the `means`."""

    def __init__(self, asked: Alignment, listener: Listener) -> None:
        self.every = asked.every // timedelta(microseconds=1)
        self.kind = ""  # of all the files' times
        self._asked, self._listener = asked, listener
        self._means, self._notes = PeriodMeans(), Digest()
        self._inspectors: list[Inspector] = []
        self._columns: dict[str, _Column] = {}
        self._first_file = self._source_name = ""
        self._used: set[tuple[str, str]] = set()  # each flag with those of its names that were met
        self._latest: dict[str, float] = {}  # of each series in this file
        self._text_series: dict[str, None] = {}
        self._n_sums = self._n_periods = self._n_complete = self._n_thin = 0

    def close(self) -> None:
        self._means.close()
        for line in self._notes.lines():
            self._listener.note(line)

    def note(self, text: str) -> None:
        self._notes.add(self._source_name, text.removeprefix(f"{self._source_name}, "))

    def bad_row(self, where: str, problem: str, live: bool) -> None:
        self._listener.bad_row(where, problem, live)

    def open(self, file: str, source: Source) -> Feed:
        self._source_name = source.name
        return Feed(source, self._asked.request(file), self.note)

    def add(self, file: str, feed: Feed, batches: Iterable[Batch | None]) -> None:
        flags = ("--columns", "--by", "--pivot")
        self._used |= {(flag, folded(name)) for flag in flags for name in feed.request.named}
        self._used |= {("--where", folded(one.column)) for one in feed.request.where}
        self._inspectors.append(inspector := Inspector(self, self._source_name))
        self._latest, self._text_series = {}, {}
        for batch in filter(None, batches):
            self._average(batch, feed, file)
            inspector.see(batch, feed)
        inspector.conclude(self._asked.max_bad)
        if words := [name for name in self._text_series if name not in self._latest]:
            listed = ", ".join(map(repr, words[:10])) + ", ..." * (len(words) > 10)
            self.note(f"no numbers in the series {listed}")
        if not self._latest and inspector.left_out:  # as one month of many may be
            self.note("no row with numbers was chosen")
        elif not self._latest:
            cause = inspector.why_no_row_is_complete(feed.numbers) if feed.numbers else ""
            cause = cause or "there is no column of numbers to average"
            raise ValueError(f"{self._source_name}: {cause}")

    def _average(self, batch: Batch, feed: Feed, file: str) -> None:
        assert batch.seconds is not None
        micro, timed = in_microseconds(batch.seconds)
        for row in np.flatnonzero(~timed).tolist():
            if any(not np.isnan(values[row]) for values in batch.numbers.values()):
                batch.problems.setdefault(row, "the time is missing or out of range")
        if not timed.any():
            return
        self._keep_to_one_kind(feed, float(batch.seconds[timed.argmax()]), file)
        periods = (micro - self._origin) // self.every
        is_long, headings = SERIES in batch.texts, feed.headings
        for label, rows in _groups(batch, timed):
            is_wanted = not is_long or self._is_chosen(batch.texts[SERIES][rows[0]])
            if is_wanted and self._add_group(batch, headings, file, label, rows, periods[rows]):
                self._follow_order(label, batch.seconds[rows], batch.lines[rows], feed)
            elif is_long and not (is_wanted and label in self._latest):
                # A series that is not wanted has no bad rows, nor has one of "on" and "off".
                if is_wanted:
                    self._text_series[label] = None
                for row in rows.tolist():
                    batch.problems.pop(row, None)

    def _add_group(
        self, batch: Batch, headings: dict, file: str, label: str, rows: Any, periods: np.ndarray
    ) -> bool:
        """Add the rows of one label to its columns. False if they have no number."""
        added = False
        for place, (name, values) in enumerate(batch.numbers.items()):
            if count := int(np.isfinite(values := values[rows]).sum()):
                if SERIES in batch.texts:
                    whole, own = label, [batch.texts[SERIES][rows[0]]]
                else:
                    whole = f"{label}.{name}" if label else name
                    own = [name, headings.get(name, name)]
                column = self._column(whole, own, file, 0 if label else place)
                self._sum(column, own[0], periods, values)
                column.values, added = column.values + count, True
        return added

    @property
    def _origin(self) -> int:
        return 0 if self.kind == ELAPSED else _MONDAY

    def _sum(self, column: _Column, name: str, periods: np.ndarray, values: np.ndarray) -> None:
        is_angle = len(column.sums) > 1
        parts = directions.as_vectors(values) if is_angle else (values,)
        for number, part in zip(column.sums, parts, strict=True):
            self._means.add(periods, number, part)
        if not is_angle and (directions.has_telling_name(name) or directions.wraps_around(values)):
            self.note(
                f"the column {name!r} looks like a direction, and a plain mean makes 180 of 350 "
                f"and 10; --angle {name!r} averages it around the circle"
            )

    def _is_chosen(self, series: str) -> bool:
        chosen = [name for name in self._asked.columns if folded(name) == folded(series)]
        self._used |= {("--columns", folded(name)) for name in chosen}
        return bool(chosen) or not self._asked.columns

    def _keep_to_one_kind(self, feed: Feed, seconds: float, file: str) -> None:
        if self._latest or (kind := kind_of_times(feed, seconds)) is None:
            return
        if not self.kind:
            self.kind, self._first_file = kind, file
        if kind == self.kind:
            return
        files = {self.kind: self._first_file, kind: file}
        if ELAPSED in files:
            dated = files.get(NAIVE, files.get(ZONED))
            raise ValueError(
                f"{files[ELAPSED]} counts {ELAPSED} and {dated} has dates, so they cannot be "
                "lined up; if the numbers are in another unit, pass --time-format FILE=UNIT"
            )
        raise ValueError(
            f"the times of {files[ZONED]} have a zone and those of {files[NAIVE]} have none; say "
            "which they are in, as in --time-zone UTC, +01:00 or Europe/Berlin"
        )

    def _column(self, name: str, own: list[str], file: str, place: int) -> _Column:
        """The output's column for one that this file knows by these names of its `own`."""
        asked = self._asked
        if asked.prefix:
            name = f"{self._stem(file)}.{name}"
        elif name == "time":
            raise ValueError(
                f"{file} has a column of numbers named 'time', which the output needs for its own; "
                "pass --prefix, or choose with --columns"
            )
        if name not in self._columns:
            if len(self._columns) == _MOST_COLUMNS:
                raise ValueError(
                    f"{file} makes over {_MOST_COLUMNS:,} columns; check --pivot and --by"
                )
            angles = {
                ("--angle", folded(one)) for one in asked.angle if candidates(one, [name, *own])
            }
            self._used |= angles
            sums = range(self._n_sums, self._n_sums + 1 + bool(angles))
            self._n_sums = sums.stop
            self._columns[name] = _Column(sums, file, (asked.files.index(file), place))
        column = self._columns[name]
        if column.file != file and not asked.pool:
            raise ValueError(
                f"both {column.file} and {file} have a column {name!r}; --prefix names each column "
                "after its file, --pool averages the two as one, and --columns chooses columns"
            )
        column.least = max(column.least, asked.of("min_count", file) or 1)
        return column

    def _stem(self, file: str) -> str:
        def stem(path: str) -> str:
            return "stdin" if path == "-" else Path(path.removesuffix(".gz")).stem

        unique = [stem(other) for other in self._asked.files].count(stem(file)) == 1
        return stem(file) if unique else os.path.normpath(file)

    def _follow_order(self, label: str, seconds: np.ndarray, lines: np.ndarray, feed: Feed) -> None:
        steps = np.diff(seconds, prepend=self._latest.get(label, -np.inf))
        self._latest[label] = float(seconds[-1])
        # In a long export, a series that repeats a time is likely two series.
        if (back := steps <= 0 if label else steps < 0).any():
            self.note(
                f"time {'stands still or ' * bool(label)}runs backwards at "
                f"{feed.where(lines[back.argmax()])}. Each row still counts in its own period; if "
                "the file holds several series, --pivot or --by keeps them apart, and if the "
                "clocks went back an hour, --time-zone undoes that"
            )

    def finish(self) -> list[str]:
        """Check that each flag found its columns, and give the names of the means."""
        asked = self._asked
        if not self._columns:
            raise ValueError(f"every row with numbers was left out: {in_words(self._left_out())}")
        wanted = {
            "--columns": asked.columns,
            "--by": asked.by,
            "--pivot": asked.pivot,
            "--angle": asked.angle,
            "--where": [one.column for one in asked.where],
        }
        for flag, names in wanted.items():
            if absent := [name for name in names if (flag, folded(name)) not in self._used]:
                lack = (
                    f"both {names[0]!r} and {names[1]!r}" if flag == "--pivot" else repr(absent[0])
                )
                found = ", ".join(map(repr, list(self._columns)[:_COLUMNS_IN_SUMMARY]))
                raise ValueError(f"{flag}: no file has {lack}; the numbers found are {found}")
        self._columns = dict(sorted(self._columns.items(), key=lambda pair: pair[1].place))
        return list(self._columns)

    def means(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Stretches of periods: their starts in microseconds, and a row for each column."""
        columns = list(self._columns.values())
        firsts = [column.sums[0] for column in columns]
        least = np.array([column.least for column in columns])[:, None]
        angles = [(at, one.sums) for at, one in enumerate(columns) if len(one.sums) > 1]
        for periods, parts, counts in self._means.means(self._n_sums):
            means, counts = parts[firsts], counts[firsts]
            for at, (east, north) in angles:
                means[at] = directions.as_degrees(parts[east], parts[north])
            thin = (counts > 0) & (counts < least)
            means[thin] = np.nan
            filled = ~np.isnan(means)
            kept = filled.any(axis=0)
            self._n_thin += int(thin.sum())
            self._n_periods += int(kept.sum())
            self._n_complete += int(filled.all(axis=0).sum())
            for column, count in zip(columns, filled.sum(axis=1).tolist(), strict=True):
                column.periods += count
            if kept.any():
                starts = periods[kept] * self.every + self._origin
                yield starts, means if kept.all() else means[:, kept]
        if not self._n_complete:
            cure = "lower --min-count" if self._n_thin else "check the files' dates and zones"
            self._notes.add("", f"no period has every column; {cure}, or raise --every")

    def _left_out(self) -> Counter[str]:
        return sum((inspector.left_out for inspector in self._inspectors), Counter())

    def summary(self) -> str:
        rows = [(name, one.values, one.periods) for name, one in self._columns.items()]
        lines = table(("column", "values", "periods"), rows[:_COLUMNS_IN_SUMMARY])
        if len(rows) > _COLUMNS_IN_SUMMARY:
            lines.append(f"... and {len(rows) - _COLUMNS_IN_SUMMARY:,} more columns")
        n_rows = sum(inspector.rows for inspector in self._inspectors)
        n_bad = sum(inspector.bad_rows for inspector in self._inspectors)
        lines += ["", f"Input: {counted(n_rows, 'row')}, {n_bad:,} bad"]
        if left_out := self._left_out():
            lines.append(f"Left out: {in_words(left_out)}")
        lines.append(
            f"Output: {counted(self._n_periods, 'period')} of "
            f"{spelled_duration(self._asked.every)}, {self._n_complete:,} with every column"
        )
        if self._n_thin:
            lines.append(f"Too few values for --min-count: {counted(self._n_thin, 'mean')}")
        return "\n".join(lines)

    def enforce(self) -> None:
        """Raise if a file has too many bad rows."""
        for inspector in self._inspectors:
            inspector.enforce(self._asked.max_bad)


def _groups(batch: Batch, timed: np.ndarray) -> Iterator[tuple[str, Any]]:
    """The rows that have a time, split by their labels. The name of a series comes last."""
    columns = [labels for role, labels in batch.texts.items() if role != "time"]
    if not columns:
        yield "", slice(None) if timed.all() else np.flatnonzero(timed)
        return
    for labels in columns:
        timed = timed & (labels != "")
    rows = np.flatnonzero(timed)
    names = columns[0][rows].tolist()
    if len(columns) > 1:
        names = list(map(".".join, zip(*(labels[rows] for labels in columns), strict=True)))
    for name, among in rows_by_label(names):
        yield name, rows[among]
