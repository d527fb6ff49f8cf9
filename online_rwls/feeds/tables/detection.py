"""The start of an input: whether it is a table or lines of named fields, and what to read of it."""

import re
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from io import BytesIO
from itertools import islice
from typing import Any

from online_rwls.feeds.origins.lines import TOO_LONG, Block, Lines, is_too_long, split_lines
from online_rwls.feeds.request import BadValue, FeedError, Note, Request, UnknownColumn, shown
from online_rwls.feeds.tables.candidate import MAX_PREAMBLE, Header, is_reading
from online_rwls.feeds.tables.choosing import chosen_columns, with_stand_ins
from online_rwls.feeds.tables.delimiters import BLANKS, fields_of
from online_rwls.feeds.tables.header import ROWS_THAT_SETTLE, HeaderSearch
from online_rwls.feeds.tables.headings import missing_codes
from online_rwls.feeds.tables.mismatch import FORMATS
from online_rwls.feeds.tables.named_fields import PARSERS
from online_rwls.feeds.tables.table import Layout
from online_rwls.feeds.text import names
from online_rwls.feeds.text.numbers import ROWS_IN_SIGHT, is_quantity
from online_rwls.model.text import counted, unknown_name

_MAX_PREAMBLE_BYTES = 16 << 20
_PATIENCE_SECONDS = 1.0
_CLOCK = re.compile(r"\s*\d\d?:\d\d")
_NAMES_A_CLOCK = re.compile(r"time|clock|h[oe]u?r|zeit|tid|utc|gmt|hh|^column\d", re.IGNORECASE)
_DATE_OR_CLOCK = re.compile(r"\s*\d+(?::\d|([-/.])\d+\1\d|[- ][A-Za-z]{3}[- ]\d)")


class Stopped(Exception):
    """The caller asked to stop before the first row had come."""


@dataclass
class Opening:
    request: Request  # with every column that will be read, and no other
    layout: Layout | None  # of a table
    syntax: str  # "table", or one of PARSERS
    preamble: bytes  # everything before the first row, taken from the lines


def read_opening(
    lines: Lines, request: Request, stopped: Callable[[], bool], note: Note
) -> Opening:
    """Wait for the first row, and leave `lines` just before it."""
    blocks: list[Block] = []
    header = _Search(lines, request, note).run(blocks, stopped)
    if isinstance(header, str):
        lines.put_back(*blocks)
        return Opening(_chosen_fields(lines, header, request, note), None, header, b"")

    data = b"".join(block.data for block in blocks)
    rest = data.split(b"\n", header.start)[-1]
    tail = blocks[-1].data if blocks[-1].unfinished and rest else b""
    lines.put_back(Block(rest[: len(rest) - len(tail)]), Block(tail, unfinished=True))
    if header.unit_lines:
        listed = " and ".join(map(str, header.unit_lines))
        note(f"skipped line {listed}: text under the header is taken for units")
    if header.passed_line:
        note(f"skipped the table at line {header.passed_line} for a later one")
    if n_extra := _extra_fields(lines, header):
        note(
            f"the rows have {counted(n_extra, 'field')} more than the header; its names are taken "
            f"for the first {len(header.known)}"
        )
        header = replace(header, known=header.known + [""] * n_extra)
    preamble, unique = data[: len(data) - len(rest)], names.numbered(header.known)
    codes = missing_codes(split_lines(preamble))

    def rows() -> Iterator[dict[str, Any]]:
        return (dict(zip(unique, row, strict=False)) for row in _rows_in_sight(lines, header))

    request = chosen_columns(request, header.known, rows, note, is_table=True)
    return Opening(request, replace(_layout(lines, header, request), na=codes), "table", preamble)


class _Search:
    """Reads lines until it knows the table's header, or the syntax of the named fields."""

    def __init__(self, lines: Lines, request: Request, note: Note) -> None:
        self._lines, self._request, self._note = lines, request, note
        self._table = HeaderSearch(request)
        self._votes: Counter[str] = Counter()  # lines of named fields, by syntax
        self._strangers: Counter[str] = Counter()  # those that lack every name asked for
        self._count = 0
        self._latest = ""  # the last line that is not blank
        self._since: dict[str, float] = {}  # when a live feed first showed "numbers", or any "text"
        self._has_complained = False

    def run(self, blocks: list[Block], stopped: Callable[[], bool]) -> Header | str:
        """What was read on the way is left in `blocks`."""
        size = judged = 0
        lines = self._lines
        while self._count < MAX_PREAMBLE and size < _MAX_PREAMBLE_BYTES and (block := lines.take()):
            if block.data:
                blocks.append(block)
                size += len(block.data)
                for line in split_lines(block.data)[: MAX_PREAMBLE - self._count]:
                    if found := self._consider(line):
                        return found
            elif stopped():
                raise Stopped
            elif lines.source.idle and judged < self._count:
                judged = self._count
                if (self._votes and not self._table.is_found) or self._table.must_decide():
                    break
            if lines.source.live and self._has_waited_enough():
                break
        named = self._votes or self._strangers
        is_table = self._table.has_numbers or (self._table.is_found and not self._votes)
        if not is_table and (self._votes or 2 * named.total() > self._count):
            return named.most_common(1)[0][0]
        return self._table.header()

    def _has_waited_enough(self) -> bool:
        """A quick feed is never idle, so the clock decides. One not understood gets a note."""

        def waited(after: str) -> float:
            now = time.monotonic()
            return now - self._since.setdefault(after, now)

        if self._table.has_numbers and waited("numbers") > _PATIENCE_SECONDS / 2:
            return True
        if self._has_complained or self._table.is_found:
            return False
        if not (self._latest or self._lines.partial):
            return False
        if waited("text") > _PATIENCE_SECONDS / 2 and self._votes:
            return True
        if waited("text") > _PATIENCE_SECONDS:
            self._has_complained = True
            self._note(self._complaint())
        return False

    def _consider(self, line: str) -> Header | str | None:
        self._count += 1
        self._latest = line.strip() or self._latest
        if is_too_long(line):
            if self._table.is_found:
                return self._table.header()
            raise FeedError(f"line {self._count}: {TOO_LONG}")
        syntax, record = _as_record(line)
        bare = line.lstrip(" \t\ufeff\x1e\0").startswith("{")
        if syntax == "json" and not self._table.is_found and bare:
            return syntax
        # A header such as "AI:0,AI:1" looks like pairs, but not like pairs of the wanted names.
        wanted = self._request.named
        is_record = names.has_any(wanted, list(record)) if wanted else bool(record)
        if any(map(is_quantity, record.values())):
            (self._votes if is_record else self._strangers)[syntax] += 1
        if self._table.is_confirmed_by(line, may_be_header=not is_record):
            return self._table.header()
        settled = self._votes[syntax] >= ROWS_THAT_SETTLE and not self._table.is_found
        return syntax if settled else None

    def _complaint(self) -> str:
        if not self._latest:
            return f"no line has ended yet, after {shown(self._lines.partial[:80])}; still waiting"
        wanted = ", ".join(map(repr, self._request.required or self._request.named))
        return (
            f"the input is not understood so far: no line names {wanted}, and the latest is "
            f"{shown(self._latest)}. Still waiting for {FORMATS}; without a header, "
            "say column1, column2, ..."
        )


def _as_record(line: str) -> tuple[str, dict[str, Any]]:
    for syntax, parse in PARSERS.items():
        with suppress(BadValue):
            if record := parse(line):
                return syntax, record
    return "", {}


def _in_sight(lines: Lines) -> Iterator[str]:
    return (split_lines(line)[0] for block in lines.upcoming() for line in BytesIO(block.data))


def _rows_in_sight(lines: Lines, header: Header) -> Iterator[list[str]]:
    rows = (fields_of(line, header.delimiter) for line in _in_sight(lines))
    return (fields for fields in rows if any(fields) and header.fits(fields))


def _extra_fields(lines: Lines, header: Header) -> int:
    """How many fields most rows have beyond the header, unless they may have pushed others on."""
    if header.delimiter == BLANKS:
        return 0
    split = (fields_of(line, header.delimiter) for line in _in_sight(lines))
    rows = [row for row in islice(split, ROWS_THAT_SETTLE) if any(map(is_reading, row))]
    long = [row for row in rows if not header.fits(row)]
    if 2 * len(long) <= len(rows):
        return 0
    n_extra = max(map(len, long)) - len(header.known)
    named = zip(header.known, long[0], strict=False)
    decimal_commas = header.delimiter == "," and not any(
        "." in cell and is_quantity(cell) for row in long for cell in row
    )
    split_time = any(_CLOCK.match(cell) and not _NAMES_A_CLOCK.search(name) for name, cell in named)
    counts = [row[0].strip() for row in long] == [str(n + 1) for n in range(len(long))]
    row_names = counts and n_extra == 1  # as R writes them
    return 0 if decimal_commas or split_time or row_names else n_extra


def _layout(lines: Lines, header: Header, request: Request) -> Layout:
    """Where the columns are, and how short a row may be.

    A row may stop before unused columns at the end. If those held readings in the first row, a
    short row was more likely cut off, so it counts only where such rows are the table's habit.
    """
    known, first = header.known, header.first_row or header.known
    places = [names.find(name, known) for name in (*request.numbers, *request.texts)]
    needed = max(places, default=0) + 1
    filled = names.width_of([cell if is_reading(cell) else "" for cell in header.first_row])
    usual, least = len(first), max(needed, filled)
    if header.delimiter == BLANKS:  # there a gap in the middle would look the same
        least = len(known)
    elif needed < len(known):
        counts = Counter(map(len, islice(_rows_in_sight(lines, header), ROWS_IN_SIGHT)))
        habits = [n for n, count in counts.most_common() if count > max(1, counts.total() / 10)]
        habits = [n for n in habits if needed <= n < min(len(known), usual)]
        least = min([least, *habits])
        usual = max([usual, *habits], key=counts.__getitem__)
    widths = list(dict.fromkeys([usual, len(known)]))
    numbered = bool(header.first_row) and first[0].strip()[:1].isdigit()
    layout = Layout(header.delimiter, widths, places, header.code_page, numbered, known, least)
    fractions = [at for at, cell in enumerate(header.first_row) if "." in cell]
    return replace(layout, dated=bool(_DATE_OR_CLOCK.match(first[0])), fractions=fractions)


def _chosen_fields(lines: Lines, syntax: str, request: Request, note: Note) -> Request:
    """Records need not all have the same fields, so look on until each wanted one has come."""

    def rows() -> Iterator[dict[str, Any]]:
        for line in _in_sight(lines):
            with suppress(BadValue):
                if record := PARSERS[syntax](line):
                    yield record

    known: dict[str, None] = {}
    absent = [*request.required, *(name for name in request.extras if name not in request.spare)]
    wants_all = request.averaging or (request.discover and request.listed is not None)
    looks_around = request.keep_all or request.spare or request.stand_ins
    for count, row in enumerate(rows()):
        if not row.keys() <= known.keys():
            known |= dict.fromkeys(name for name in row if not isinstance(row[name], dict))
            own = names.claims((*request.numbers, *request.texts), list(row))
            absent = [n for n in absent if not names.candidates(n, list(row)) or own.get(n) == []]
        if not (absent or wants_all or (looks_around and count < ROWS_IN_SIGHT)):
            break
    fields, before = list(known), request.required
    request = with_stand_ins(request, fields)
    absent += [n for n in request.required if n not in before and not names.candidates(n, fields)]
    for name in absent:
        message = unknown_name(name, known, "field")
        if name not in request.may_lack and (lines.ended or not lines.source.live):
            raise UnknownColumn(message, name)
        note(f"{message} (it counts as missing until a row has it)")
    return chosen_columns(request, fields, rows, note, is_table=False)
