"""One input, read as batches of values."""

import copy
import hashlib
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import asdict, replace
from functools import partial
from itertools import chain, pairwise
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa

from online_rwls.feeds.bookmark import Bookmark, longest_match, skip
from online_rwls.feeds.origins.lines import Block, Lines, split_lines
from online_rwls.feeds.origins.source import Source
from online_rwls.feeds.request import Ambiguous, BadValue, FeedError, Note, Request
from online_rwls.feeds.row_batch import Batch
from online_rwls.feeds.selection import Selection
from online_rwls.feeds.tables import fast
from online_rwls.feeds.tables.detection import read_opening
from online_rwls.feeds.tables.labels import Labels
from online_rwls.feeds.tables.named_fields import NamedFields
from online_rwls.feeds.tables.table import Layout, Record, Table
from online_rwls.feeds.text import strings
from online_rwls.feeds.text.codepage import WESTERN, as_bytes, repaired
from online_rwls.feeds.text.numbers import Numbers
from online_rwls.feeds.text.time_columns import read_column
from online_rwls.feeds.text.times import SEPARATOR, Times

_FEWEST_FAST_LINES = 32
_MOST_SLOW_LINES = 256  # a longer block that Arrow declines is tried again in parts
_PARTS = 8

# A column of text as it was read: Arrow's bytes, or strings.
Cells: TypeAlias = pa.Array | list[str]


class Feed:
    """Reads a source from its start, or from the bookmark that it turns out to have.

    Creating it waits for the first row; `request` then names exactly the columns that are read.
    `bookmarks=None` spares the work of keeping any.
    """

    def __init__(
        self,
        source: Source,
        request: Request,
        note: Note,
        bookmarks: Sequence[Bookmark] | None = None,
        stopped: Callable[[], bool] = lambda: False,
    ) -> None:
        self._source, self.request, self._stopped = source, request, stopped
        self._hash = hashlib.sha256() if bookmarks is not None and source.is_file else None
        self._length = self._line = 0
        self._rows_read = False
        self._before_late: Bookmark | None = None  # where the rows that are too late began
        self.recognised: Bookmark | None = None  # the bookmark that this input has
        self.resumed_at: Bookmark | None = None  # that one, or the place before its grown tail

        if bookmarks and source.is_file:
            self._find_place(bookmarks)
        dialect = self._resume(self.resumed_at) if self.resumed_at else self._open(note)
        layout = dialect["layout"] and Layout(**dialect["layout"])
        if layout and layout.na:
            self.request = replace(self.request, na=(*self.request.na, *layout.na))
        request = self.request
        self.numbers = list(request.numbers)
        self._syntax: str = dialect["syntax"]

        self._splitter: Table | NamedFields = (
            Table(layout, request) if layout else NamedFields(self._syntax, request, note)
        )
        decimal = "." if self._lines.container == "parquet" else request.decimal
        marks = [decimal or mark for mark in dialect["marks"]]
        delimiter = layout.delimiter if layout else ""
        self._numbers = Numbers(self.numbers, marks, delimiter, request.na, note, dialect["units"])
        self._times = Times(request, dialect["time"], note)
        self._selection = Selection(replace(request, decimal=decimal), self._times, delimiter, note)
        self._code_page = layout.code_page if layout else WESTERN
        self._labels = {
            role: Labels(role, name, self._code_page, request.na, note)
            for role, name in request.labels.items()
        }

    def _find_place(self, bookmarks: Sequence[Bookmark]) -> None:
        if match := longest_match(Lines(self._source, self.request), bookmarks, self._stopped):
            self.recognised, self.resumed_at, self._hash = match
            self._length, self._line = match[1].length, match[1].line

    def _open(self, note: Note) -> dict[str, Any]:
        """Read up to the first row. Like `_resume`, returns the dialect of a bookmark."""
        asked = self.request
        self._lines = Lines(self._source, asked, note)
        opening = read_opening(self._lines, asked, self._stopped, note)
        self.request = opening.request
        if self._lines.container == "parquet" and self._hash and (asked.discover or asked.optional):
            # Only the columns in use are read and hashed, here as in any later run.
            self.request = replace(self.request, discover=False)
            return self._open(note)
        self._advance(opening.preamble, opening.preamble.count(b"\n"))
        return {
            "syntax": opening.syntax,
            "layout": opening.layout and asdict(opening.layout),
            "marks": [""] * len(self.request.numbers),
            "units": None,
            "time": {},
        }

    def _resume(self, bookmark: Bookmark) -> dict[str, Any]:
        dialect = copy.deepcopy(bookmark.dialect)
        layout, asked = dialect["layout"], self.request
        # The bookmarks of older states lack these two.
        dialect.setdefault("syntax", "table" if layout else "json")
        dialect.setdefault("units", [""] * len(dialect["numbers"]))
        if asked.extras or asked.keep_all:  # these may differ from run to run
            start = Lines(self._source, asked)
            opening = read_opening(start, asked, self._stopped, lambda _: None)
            asked = replace(asked, keep=opening.request.keep, where=opening.request.where)
            if layout and opening.layout and not layout.get("names"):
                layout["names"] = opening.layout.names
        self._lines = Lines(self._source, self.request)
        self.request = replace(asked, numbers=tuple(dialect["numbers"]), stand_ins={})
        skip(self._lines, self._length, self._stopped)
        return dialect

    @property
    def is_json(self) -> bool:
        return self._syntax == "json"

    @property
    def headings(self) -> dict[str, str]:
        """How a table itself spells each of the columns of numbers."""
        if not isinstance(self._splitter, Table) or not (layout := self._splitter.layout).names:
            return {}
        return {
            name: layout.names[at] for name, at in zip(self.numbers, layout.places, strict=False)
        }

    @property
    def time_habits(self) -> dict[str, str]:
        """The "kind" of the times, and the "unit" of numbers, once a time has been read."""
        return dict(self._times.habits)

    def where(self, line: int) -> str:
        places = {
            "parquet": f"row {line - 1}",
            "workbook": f"row {line}",
            "document": f"record {line}",
        }
        return places.get(self._lines.container, f"line {line}")

    def batches(self) -> Generator[Batch | None, None, None]:
        """Batches, and None whenever a live source is idle. Ends early when told to stop."""
        held = b""
        # What was taken from a pipe cannot be read again, so it is used up before stopping.
        while not self._stopped() or (not self._source.is_file and self._lines.has_queue()):
            block = self._lines.take()
            if block is None and not held:
                return
            if (block is None or block.unfinished) and self._stopped():
                return  # the same Ctrl-C may have cut the writer off in mid-line
            if block and not block.data:
                yield None
                continue
            data = held + (block.data if block else b"")
            unfinished = block is None or block.unfinished
            before = self._bookmark() if unfinished else None
            batch, held = self._read(data, unfinished)
            batch.unfinished = unfinished and not self._before_late
            batch.bookmark = self._before_late or self._bookmark()
            if batch.unfinished and before and batch.bookmark:
                batch.bookmark = replace(batch.bookmark, tail=data[:-1], before_tail=before)
            yield batch

    def _read(self, data: bytes, last: bool) -> tuple[Batch, bytes]:
        """The rows of a block, and the lines that wait for the rest of their row."""
        ends = np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n"))
        n_held, held = 0, b""
        found = self._read_at_once(data, ends)
        if found is None and len(ends) > _MOST_SLOW_LINES and isinstance(self._splitter, Table):
            cuts = [0, *(ends[len(ends) * (part + 1) // _PARTS - 1] + 1 for part in range(_PARTS))]
            first, *rest = (data[start:end] for start, end in pairwise(cuts))
            self._lines.put_back(*map(Block, rest))
            return self._read(first, last=False)
        if found is None:
            lines = split_lines(data)
            records = list(self._splitter.records(lines, last))
            if n_held := self._splitter.held:
                held = as_bytes("\n".join([*lines[-n_held:], ""]))
            found = self._read_row_by_row(records)
        batch, texts = found
        tested = self._finish(batch, texts)
        self._rows_read = self._rows_read or len(batch) > 0
        chosen, first_late = self._selection.chosen(batch, tested)
        if len(batch) and first_late != batch.lines[0]:
            self._before_late = None
        # The bookmark stays before the last rows if --until left them out, for a later run.
        n_lines = cut = 0
        if first_late is not None and self._before_late is None:
            n_lines = first_late - self._line - 1
            cut = int(ends[n_lines - 1]) + 1 if n_lines else 0
            self._advance(data[:cut], n_lines)
            self._before_late = self._bookmark()
        self._advance(data[cut : len(data) - len(held)], len(ends) - n_held - n_lines)
        return chosen, held

    def _read_at_once(self, data: bytes, ends: np.ndarray) -> tuple[Batch, list] | None:
        table, units = self._splitter, self._numbers.units
        if len(ends) < _FEWEST_FAST_LINES or not isinstance(table, Table) or any(units):
            return None
        marks, na = self._numbers.marks, self.request.na
        found = fast.read_block(data, ends, table.layout, marks, na, table.kept_places)
        if found is None:
            return None
        rows, numbers, texts = found
        for column, values in enumerate(numbers):
            if units[column] is None and np.isfinite(values).any():
                units[column] = ""
        columns = dict(zip(self.numbers, numbers, strict=True))
        return Batch(rows + self._line + 1, columns, {}), texts

    def _read_row_by_row(self, records: list[Record]) -> tuple[Batch, list]:
        width, read = len(self.numbers), self._numbers.read
        lines = np.array([index for index, _ in records], np.int64) + self._line + 1
        values: list[float] = []
        problems: dict[int, str] = {}
        no_cells = [None] * width + [""] * (len(self.request.texts) + len(self.request.extras))
        rows = [no_cells if isinstance(cells, BadValue) else cells for _, cells in records]

        def ahead(row: int) -> Iterator[list]:
            return (cells[:width] for cells in self._cells_in_sight(records[row:]))

        for row, cells in enumerate(rows):
            if cells is no_cells:
                problems[row] = str(records[row][1])
            from_here = partial(ahead, row)
            for column in range(width):
                try:
                    values.append(read(column, cells[column], from_here))
                except BadValue as problem:
                    values.append(np.nan)
                    if row not in problems:
                        problems[row] = self._reason(problem, row, lines)
        numbers = np.array(values, np.float64).reshape(len(rows), width).T.copy()
        texts = [[cells[place] for cells in rows] for place in range(width, len(no_cells))]
        return Batch(lines, dict(zip(self.numbers, numbers, strict=True)), problems), texts

    def _cells_in_sight(self, records: Sequence[Record] = ()) -> Iterator[list]:
        scout = copy.copy(self._splitter)  # a later header must not change the layout yet
        later = (scout.records(split_lines(block.data), True) for block in self._lines.upcoming())
        every = chain(records, chain.from_iterable(later))
        return (cells for _, cells in every if isinstance(cells, list))

    def _reason(self, problem: BadValue, row: int, lines: np.ndarray) -> str:
        """Why a row is bad. An ambiguity stops the run, unless that would end a running feed."""
        running = self._source.live and (self._rows_read or row > 0)
        if isinstance(problem, Ambiguous) and not running:
            raise FeedError(f"{self.where(lines[row])}: {problem}") from None
        return str(problem)

    def _finish(self, batch: Batch, texts: list[Cells]) -> list[pa.Array]:
        """Blank the numbers that mean "missing", and read the texts. Returns those to test."""
        for values in batch.numbers.values():
            values += 0.0  # "-0" has a sign as a float and none as an integer
            self._numbers.blank_missing(values)
        units = zip(self.numbers, self._numbers.units, strict=True)
        batch.units = {name: unit for name, unit in units if unit}
        columns = iter(texts)
        if parts := [self._as_text(next(columns)) for _ in self.request.time]:
            self._read_times(batch, strings.joined(parts, SEPARATOR))
        for role, labels in self._labels.items():
            batch.texts[role] = labels.read(next(columns), batch.problems)
        batch.kept = {name: self._as_text(next(columns)) for name in self.request.keep}
        return list(map(self._as_text, columns))

    def _as_text(self, cells: Cells) -> pa.Array:
        if isinstance(cells, list):
            if not "".join(cells).isascii():
                cells = [repaired(cell, self._code_page) for cell in cells]
            return strings.from_texts(cells)
        try:
            return cells.cast(pa.string())
        except pa.ArrowInvalid:
            return self._as_text(split_lines(b"\n".join([*cells.to_pylist(), b""])))

    def _read_times(self, batch: Batch, cells: pa.Array) -> None:
        place = slice(len(self.numbers), len(self.numbers) + len(self.request.time))

        def later() -> Iterator[str]:
            return (SEPARATOR.join(row[place]) for row in self._cells_in_sight())

        batch.seconds, batch.texts["time"], problems = read_column(self._times, cells, later)
        if self.request.shift:
            batch.seconds = batch.seconds + self.request.shift
        batch.has_dates = not self._times.holds_numbers
        for row, problem in sorted(problems.items()):
            batch.problems.setdefault(row, self._reason(problem, row, batch.lines))

    def _advance(self, data: bytes, n_lines: int) -> None:
        self._length += len(data)
        self._line += n_lines
        if self._hash:
            self._hash.update(data)

    def _bookmark(self) -> Bookmark | None:
        if self._hash is None:
            return None
        dialect = {
            "numbers": self.numbers,
            "syntax": self._syntax,
            "layout": asdict(self._splitter.layout) if isinstance(self._splitter, Table) else None,
            "parquet": self._lines.container == "parquet",
            "marks": list(self._numbers.marks),
            "units": list(self._numbers.units),
            "time": dict(sorted(self._times.habits.items())),
        }
        return Bookmark(self._length, self._hash.hexdigest(), self._line, dialect)
