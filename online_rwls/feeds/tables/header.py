"""Where a table starts.

The rows decide. Each line is tried as a row of numbers, under the headings above it or under
none. A row that has numbers in columns that the user named settles it at once, since a live
feed cannot wait for a sample. Failing that, the table with the most rows of numbers wins, so that
notes, settings and totals above it do not.
"""

import re
from collections.abc import Iterator
from dataclasses import replace

from online_rwls.feeds.request import FeedError, Request
from online_rwls.feeds.tables import headings
from online_rwls.feeds.tables.candidate import (
    RULE,
    Candidate,
    Header,
    Row,
    is_comment,
    is_word,
    n_matched,
)
from online_rwls.feeds.tables.delimiters import BLANKS, DELIMITERS, delimiter_of, fields_of
from online_rwls.feeds.tables.headings import Heading, column_names, headings_at, names_above
from online_rwls.feeds.tables.mismatch import BINARY, NOT_TEXT, failure, nearest_header
from online_rwls.feeds.tables.table import is_blank
from online_rwls.feeds.text import names
from online_rwls.feeds.text.codepage import WESTERN
from online_rwls.feeds.text.numbers import is_number

ROWS_THAT_SETTLE = 100  # fewer may be the metadata above a table

_MOST_HEADINGS = 8
_MOST_BINARY_LINES = 4  # or half of all, as a serial port may start with noise
_ROWS_UNDER_A_STRANGER = 5  # that show a header with no wanted name to be the table's


class HeaderSearch:
    """Is shown one line after another until it knows the header."""

    def __init__(self, request: Request) -> None:
        self._request = request
        self._lines: list[str] = []
        self._n_binary = 0
        self._headings: list[Heading] = []  # those that have a wanted name
        self._tried: dict[tuple[Heading, str, str | None], Candidate] = {}  # see `_table`
        self._nameless: dict[tuple[str, int, bool], Candidate] = {}  # by the shape of their rows
        self._tables: list[Candidate] = []  # those that have numbers
        self._latest: Candidate | None = None  # of the last row, or heading with every name
        self._previous_row = -1  # the index of the last line of numbers
        self._near_miss: Header | None = None  # has the names only if split in the wrong places

    @property
    def is_found(self) -> bool:
        return self._latest is not None

    @property
    def has_numbers(self) -> bool:
        return bool(self._tables)

    @property
    def _index(self) -> int:
        """That of the line in hand."""
        return len(self._lines) - 1

    @property
    def _table_above(self) -> Candidate | None:
        """The table whose row of numbers stands just before the line in hand."""
        return self._latest if self._previous_row == self._index - 1 else None

    def header(self) -> Header:
        """That of the best table so far."""
        best = max(self._tables, key=lambda one: (one.best, one.weight), default=self._latest)
        if best is None:
            raise failure(self._nearest(), self._request)
        first = self._tables[0] if self._tables else best
        passed = first is not best and (self._request.named or first.weight > 1)
        header = best.below_units(self._lines)
        return replace(header, passed_line=first.first_line + 1 if passed else 0)

    def is_confirmed_by(self, line: str, may_be_header: bool = True) -> bool:
        self._lines.append(line)
        self._n_binary += bool(BINARY.search(line))
        if not self.is_found and self._n_binary > max(_MOST_BINARY_LINES, len(self._lines) // 2):
            raise FeedError(NOT_TEXT)
        if is_blank(line, DELIMITERS):
            return False
        row, table = self._as_row(line, may_be_header)
        if table and row >= Row.OF_NUMBERS:
            first = next((one for one in self._tables if table.continues(one)), table)
            first.count(line, self._index, row, is_own=first is table)
            table.best = max(table.best, row)
            if first not in self._tables:
                self._tables.append(first)
            self._latest, self._previous_row = table, self._index
            return row == Row.SURE or first.weight >= ROWS_THAT_SETTLE
        if table and row:
            table.count(line, self._index, row)
            self._latest = table
        if may_be_header and not RULE.fullmatch(line):
            self._remember_as_heading()
            self._complete_heading(is_text=not row)
        return False

    def must_decide(self) -> bool:
        """Whether rows of a live feed wait for an answer: bad ones, or under a wrong header."""
        if self.is_found:  # unless it may be a title that merely mentions the names
            header = self.header()
            rows_wait = header.delimiter != BLANKS and header.start < len(self._lines)
            return rows_wait or bool(header.first_row)
        if not (nearest := self._nearest()):
            return False
        rows = [fields_of(line, nearest.delimiter) for line in self._lines[nearest.start :]]
        readings = sum(nearest.fits(row) and any(map(is_number, row)) for row in rows)
        is_related = n_matched(self._request, nearest.known) or self._near_miss
        return readings >= (1 if is_related else _ROWS_UNDER_A_STRANGER)

    def _as_row(self, line: str, may_be_nameless: bool) -> tuple[Row, Candidate | None]:
        """The table that a line serves best."""
        if is_comment(line) or self._repeats_names(line):
            return Row.NOT, None
        if (table := self._table_above) and len(self._headings) <= 1:  # usual, and needs no search
            as_wide = len(fields_of(line, table.header.delimiter)) == len(table.header.first_row)
            as_wide &= table.header.delimiter != BLANKS or not re.search("[;,|]", line)
            if as_wide and (row := table.judge(line)) >= Row.OF_NUMBERS:
                return row, table
        judged = [(table.judge(line), table) for table in self._headed(line) if table.has_names]
        judged = [(row, one) for row, one in judged if row >= one.least]
        if not self._request.named:  # only its shape can tell a header from a title
            judged = [(row, one) for row, one in judged if one.spans(line)]
        if judged:  # the nearest heading comes first, and so wins a tie
            return max(judged, key=lambda pair: (pair[0], pair[1].n_matched))
        table = self._without_header(line) if may_be_nameless else None
        return (table.judge(line), table) if table else (Row.NOT, None)

    def _repeats_names(self, line: str) -> bool:
        wanted = [name for name in self._request.required if not is_number(name)]
        fields = fields_of(line, self._latest.header.delimiter) if self._latest else []
        return bool(wanted) and all(names.candidates(name, fields) for name in wanted)

    def _headed(self, line: str) -> Iterator[Candidate]:
        """The tables that a row can make with the headings above it."""
        for heading in reversed(self._headings if self._request.named else self._last_stack()):
            marks = heading.marks(self._request.decimal)
            if not any(self._table(heading, mark).has_names for mark in marks):
                continue
            if not heading.is_list and (agreed := delimiter_of(heading.text, line)):
                yield (table := self._table(heading, agreed))
                if table.has_names:
                    continue
                # A name never changes the delimiter on which the row and its heading agree, but
                # for one whose fields may hold that delimiter.
                marks = [mark for mark in marks if mark in DELIMITERS[: DELIMITERS.index(agreed)]]
                torn = (self._tried.get((heading, m, None)) for m in DELIMITERS if m not in marks)
                if self._latest and not self._latest.best and self._latest in torn:
                    self._latest, self._near_miss = None, table.header
            yield from self._under(heading, marks, line)

    def _under(self, heading: Heading, marks: list[str], line: str) -> Iterator[Candidate]:
        """For each mark: the table that it parts throughout, and one whose rows have another."""
        own = delimiter_of(line, line)
        for mark in marks:
            if not heading.is_list:
                yield self._table(heading, mark)
            if own and names.width_of(heading.split(mark)) == names.width_of(fields_of(line, own)):
                differs = own != mark and (own == BLANKS or own not in heading.text)
                if differs or heading.is_list:
                    yield self._table(heading, mark, own)

    def _last_stack(self) -> list[Heading]:
        """Without a name to go by, the header is among the lines that stand together last."""
        lists = [one for one in self._headings if one.is_list]
        plain = [one for one in self._headings if not is_comment(self._lines[one.line])]
        stack = lists[-1:] or plain or self._headings
        gaps = (
            at
            for at in range(1, len(stack))
            if any(map(str.strip, self._lines[stack[at - 1].line + 1 : stack[at].line]))
        )
        return stack[max(gaps, default=0) :]

    def _table(self, heading: Heading, mark: str, delimiter: str | None = None) -> Candidate:
        """The table under a heading that `mark` parts. Its rows may have their own `delimiter`."""
        if (key := (heading, mark, delimiter)) not in self._tried:
            known = column_names(heading, mark, self._lines, self._request)
            header = Header(delimiter or mark, heading.code_page, heading.line + 1, known)
            table = self._tried[key] = Candidate(header, self._request, loose=bool(delimiter))
            table.has_names &= table.n_matched > 0
        return self._tried[key]

    def _remember_as_heading(self) -> None:
        """Keep the line in hand if it has a wanted name, in the reading that has most."""

        def n_names(heading: Heading) -> int:
            splits = map(heading.split, heading.marks(self._request.decimal))
            return max(n_matched(self._request, known) for known in splits)

        listing = headings.listed(self._lines) if headings.LISTED.match(self._lines[-1]) else None
        heading = listing or max(headings_at(self._lines, self._index), key=n_names)
        if n_names(heading):
            # A list outlasts the many lines that may follow it, and grows entry by entry.
            lists = [one for one in self._headings if one.is_list and not heading.is_list]
            others = [one for one in self._headings if not one.is_list]
            self._headings = [*lists, *others[-_MOST_HEADINGS:], heading]

    def _complete_heading(self, is_text: bool) -> None:
        """See if the last heading has every name, where the line in hand is it or may add some."""
        if not self._headings:
            return
        request, heading = self._request, self._headings[-1]
        if not (heading.line == self._index or (is_text and heading.line == self._index - 1)):
            return
        self._tried = {key: table for key, table in self._tried.items() if table.n_rows}
        tables = (self._table(heading, mark) for mark in heading.marks(request.decimal))
        if table := next((table for table in tables if table.has_names), None):
            self._latest = table if request.named else self._latest or table
            if not is_comment(self._lines[heading.line]):  # the table above has ended
                self._headings = [one for one in self._headings if one.line > self._previous_row]

    def _without_header(self, line: str) -> Candidate | None:
        """The table of a row whose columns were all asked for by position."""
        request = self._request
        if (last := _last_position(request)) is None:
            return None
        delimiter = delimiter_of(line, line) or BLANKS
        if request.decimal == delimiter and last == 0:  # a lone column, as in 1,5
            delimiter = BLANKS
        if len(fields := fields_of(line, delimiter)) <= last:
            return None
        if (above := self._table_above) and _goes_on(above, delimiter, fields):
            return above
        if (shape := (delimiter, len(fields), is_word(fields[0]))) not in self._nameless:
            known = [f"column{place + 1}" for place in range(len(fields))]
            reads_text = request.extras or request.keep_all or request.listed is not None
            if request.averaging or reads_text:
                known = names_above(self._lines[:-1], delimiter, len(fields), request) or known
            table = Candidate(Header(delimiter, WESTERN, self._index, known), request, loose=True)
            if table.judge(line) < (Row.WITHOUT_NUMBERS if request.averaging else Row.OF_NUMBERS):
                return None
            self._nameless[shape] = table
        return self._nameless[shape]

    def _nearest(self) -> Header | None:
        return self._near_miss or nearest_header(self._lines, self._request)


def _last_position(request: Request) -> int | None:
    """The furthest column asked for as "column3" is. None if one is needed by another name."""
    if not request.named:
        return 0
    wanted = request.required or request.named
    places = [place for place in map(names.position, wanted) if place is not None]
    return max(places) if places and len(places) >= len(request.required) else None


def _goes_on(table: Candidate, delimiter: str, fields: list[str]) -> bool:
    """Whether a row belongs to the table just above, whose rows may differ a little in width."""
    header = table.header
    if delimiter != header.delimiter:
        return False
    if len(fields) == len(header.known):
        return True
    if table.n_rows == 1 and len(fields) > len(header.known):  # a capture may start in mid-line
        return False
    starts_with_word = any(map(is_word, header.first_row[:1]))  # a repeated header keeps no row
    return delimiter != BLANKS and starts_with_word == is_word(fields[0])
