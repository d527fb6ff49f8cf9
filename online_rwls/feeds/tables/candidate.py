"""A table that may be the wanted one, and how well a line serves as its row."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum

from online_rwls.feeds.request import Request
from online_rwls.feeds.tables.delimiters import BLANKS, delimiter_of, fields_of
from online_rwls.feeds.tables.headings import MAX_UNIT_ROWS
from online_rwls.feeds.tables.table import is_blank, is_remark, is_summary
from online_rwls.feeds.text import names
from online_rwls.feeds.text.numbers import is_missing, is_number, is_quantity
from online_rwls.feeds.text.units import is_unit

MAX_PREAMBLE = 1000  # lines
_WEIGHT_OF_SETTING = 0.1  # in rows, of a line that starts with a word which never comes again
_DATED = re.compile(r"\d[-/.:]\d")
_TIME = re.compile(r"^\W*\d|\d[-/.:]\d|\b\d{4}\b")
_DATE = re.compile(r"\d+[-/.:]\d")
_NO_UNIT = " -–—"
RULE = re.compile(r"[-=_+|:\s]*[-=_]{3}[-=_+|:\s]*")


@dataclass
class Header:
    delimiter: str
    code_page: str
    start: int  # the index of the first line after the header and its unit rows
    known: list[str]
    unit_lines: list[int] = field(default_factory=list)
    first_row: list[str] = field(default_factory=list)
    passed_line: int = 0  # where a smaller table of numbers starts above this one

    def fits(self, fields: list[str]) -> bool:
        """Whether a row has nothing beyond the header. Between blanks it must also lack nothing."""
        lacking = self.known[len(fields) :] if self.delimiter == BLANKS else []
        return not any(map(str.strip, fields[len(self.known) :] + lacking))


def is_reading(cell: str) -> bool:
    return is_quantity(cell) or _DATED.search(cell) is not None


def is_word(cell: str) -> bool:
    return not is_reading(cell) and not is_missing(cell)


def is_comment(line: str) -> bool:
    return bool(RULE.fullmatch(line)) or (is_remark(line) and not re.match(r"#(\d|N/A)", line))


def n_matched(request: Request, known: Sequence[str]) -> int:
    """How many of the wanted names a line has. If none is wanted, any word but a unit counts."""
    if not request.named:
        if any(is_number(name) or _DATE.match(name) for name in known):
            return 0
        words = [name for name in set(known) if any(map(str.isalpha, name)) and not is_unit(name)]
        return len(words) or int(any(known))
    return sum(bool(name and names.candidates(name, known)) for name in request.named)


class Row(IntEnum):
    """How well a line serves as a row of a table."""

    NOT = 0
    WITHOUT_NUMBERS = 1
    OF_NUMBERS = 2
    SURE = 3


class Candidate:
    """A table that may be the one. A `loose` heading is not spelled as the rows are, or is none."""

    def __init__(self, header: Header, request: Request, loose: bool) -> None:
        self.header, self.loose, self._request = header, loose, request
        self.best, self.first_line = Row.NOT, MAX_PREAMBLE
        self.n_matched = n_matched(request, header.known)
        self.least = Row.OF_NUMBERS if loose else Row.WITHOUT_NUMBERS  # that shows it to be there
        self.n_rows = 0
        self._captions: set[str] = set()
        self._times = names.all_places(request.time, header.known)
        others = [at for at in range(len(header.known)) if at not in self._times]
        self._values = names.all_places(request.values, header.known) or others
        self._by_name = not loose and names.has_any(request.values, header.known)
        required = [names.places(name, header.known) for name in request.required]
        self.has_names = all(required) and bool(self._times or not request.averaging)
        self.n_needed = max((some[0] + 1 for some in required if some), default=1)

    @property
    def weight(self) -> float:
        """Its rows of numbers, which count for little if each starts with a word of its own."""
        return self.n_rows * (_WEIGHT_OF_SETTING if len(self._captions) == self.n_rows else 1)

    def judge(self, line: str) -> Row:
        header, request = self.header, self._request
        fields = fields_of(line, header.delimiter)
        times, values = (
            [fields[at] for at in some if at < len(fields)] for some in (self._times, self._values)
        )
        fits = header.fits(fields)
        if len(fields) < self.n_needed or (header.delimiter == BLANKS and not fits):
            return Row.NOT
        timed = any(_TIME.search(c) and is_number(c) == is_quantity(c) for c in times)
        if request.averaging and not timed:
            return Row.NOT
        has_readings = timed or any(map(is_reading, fields))
        if is_summary(fields[0]):
            return Row.WITHOUT_NUMBERS if has_readings else Row.NOT
        if any(map(is_quantity, values)):
            # Between blanks, any sentence that mentions the names could pass for a header.
            sure = self._by_name and fits and header.delimiter != BLANKS
            return Row.SURE if sure else Row.OF_NUMBERS
        all_missing = self._by_name and all(is_missing(cell, request.na) for cell in values)
        if all_missing and (has_readings or any(cell.strip(_NO_UNIT) for cell in values)):
            return Row.OF_NUMBERS
        return Row.WITHOUT_NUMBERS if has_readings else Row.NOT

    def spans(self, line: str) -> bool:
        """Whether the heading names more than half of a row's fields."""
        row = fields_of(line, self.header.delimiter)
        is_whole = len(row) > 1 or not delimiter_of(line, line) or is_quantity(line)
        return is_whole and 2 * sum(map(bool, self.header.known)) > names.width_of(row)

    def continues(self, earlier: "Candidate") -> bool:
        """Files that were joined repeat their header, and are one table."""
        alike = self.header.delimiter == earlier.header.delimiter
        same_names = set(earlier.header.known) <= set(self.header.known)
        return alike and same_names and not (self.loose or earlier.loose)

    def count(self, line: str, index: int, row: Row, is_own: bool = True) -> None:
        """Take a line for a row. It is not this table's own under a header that `continues` it."""
        fields = fields_of(line, self.header.delimiter)
        if self.loose and not self.best:
            self.header.start = index
        if row > self.best and not self.n_rows:
            self.first_line = index
        if row > self.best and is_own:
            self.header.first_row = fields
        self.best = max(self.best, row)
        if row >= Row.OF_NUMBERS:
            self.n_rows += 1
            if is_word(fields[0]):
                self._captions.add(fields[0])

    def below_units(self, lines: Sequence[str]) -> Header:
        """The header, starting after the lines that have only text where the rows have readings."""
        header = replace(self.header, unit_lines=[])
        columns = [at for at, cell in enumerate(header.first_row) if is_reading(cell)]
        for line in lines[header.start : self.first_line]:
            if not (is_blank(line, header.delimiter) or is_comment(line)):
                fields = fields_of(line, header.delimiter)
                cells = [fields[at] for at in columns if at < len(fields)]
                if (
                    len(header.unit_lines) == MAX_UNIT_ROWS
                    or not (header.fits(fields) and len(fields) >= self.n_needed)
                    or any(is_number(cell) or _DATED.search(cell) for cell in cells)
                    or not (any(map(str.strip, cells)) if columns else self._request.named)
                ):
                    break
                header.unit_lines.append(header.start + 1)
            header.start += 1
        return header
