"""The rows of a delimited table, split into the cells that were asked for."""

import csv
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

from online_rwls.feeds.origins.lines import TOO_LONG, is_too_long
from online_rwls.feeds.request import BadValue, FeedError, Request, shown
from online_rwls.feeds.text import names
from online_rwls.feeds.text.codepage import repaired
from online_rwls.feeds.text.numbers import is_missing, is_quantity
from online_rwls.feeds.text.units import are_units
from online_rwls.model.text import counted

# The index of a row's first line, and its cells or the reason why it has none.
Record = tuple[int, list | BadValue]

# A spreadsheet's totals, and the numbers that LabVIEW puts above each segment of a file.
SUMMARY_WORDS = (
    r"(?:grand |sub)?totals?|sum|summe|gesamt|average|avg|mean|mittelwert|median|count|variance"
    r"|m(?:ax|in)(?:imum)?|std|st(?:d|andard)?\.? ?dev(?:iation)?|channels|samples|x0|delta_x"
)
# What stands in place of a date, as "Highest" or "95%" does.
CAPTION = r"[^\x00-@]|\d\d[%t]"
# InfluxDB and LabVIEW repeat these above each of their tables.
ANNOTATION = r"#(?:group|datatype|default),|\*\*\*End_of_Header"
MAX_LINES_IN_ROW = 100

_SUMMARY = re.compile(rf"\s*(?:{SUMMARY_WORDS})[.:]?\s*", re.IGNORECASE | re.ASCII)
_CAPTION = re.compile(rf" *(?!.*\d[-/.:]\d|\ufeff)(?:{CAPTION})", re.ASCII)
_ANNOTATION = re.compile(ANNOTATION)
_STARTS_AS_NUMBER = re.compile(r"\s*[+-]?[.,]?\d")
_REMARKS = ("#", "//", "```")


class OpenQuote(BadValue):
    """A quoted field does not end on this line."""


def split(line: str, delimiter: str) -> list[str]:
    """The fields of one row. The delimiter " " stands for any run of blanks."""
    if '"' not in line:
        return line.split(None if delimiter == " " else delimiter)
    if delimiter == " ":
        line = line.strip().replace("\t", " ")
    with suppress(csv.Error):
        return _unquoted(line, delimiter)
    try:  # again, without a byte-order mark or blanks after a closing quote
        tidied = re.sub(rf'" +(?={re.escape(delimiter)}|$)', '"', line.lstrip("\ufeff"))
        return _unquoted(tidied, delimiter)
    except csv.Error as error:
        problem = str(error)
    if "end of data" in problem:
        raise OpenQuote(f"a quote is never closed in {shown(line)}")
    raise BadValue(f"cannot split {shown(line)} into fields ({problem})")


def _unquoted(line: str, delimiter: str) -> list[str]:
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True, strict=True))


def is_blank(line: str, delimiter: str) -> bool:
    return not line.strip(f' \t\0\x1a\u00a0\ufeff"{delimiter}')


def is_remark(line: str) -> bool:
    return line.startswith(_REMARKS)


def is_summary(cell: str) -> bool:
    return _SUMMARY.fullmatch(cell) is not None


@dataclass(frozen=True)
class Layout:
    """Where a table keeps the columns that were asked for."""

    delimiter: str
    widths: list[int]  # how many fields a row may have: as most rows, as the header
    places: list[int]  # of the number columns, then the text columns
    code_page: str
    numbered: bool  # whether rows start with a number or a date, so "Total" cannot be a label
    names: list[str] = field(default_factory=list)  # the header
    least: int | None = None  # a row of this many fields, or more, may stop short of the header
    dated: bool = False  # whether rows start with a date or a clock
    fractions: list[int] = field(default_factory=list)  # where the first row has a decimal point
    na: list[str] = field(default_factory=list)  # what the file itself calls missing
    ended: bool = False  # another table has begun, whose rows must not pass for these

    def allows(self, n_fields: int) -> bool:
        short = self.least is not None and self.least <= n_fields < self.widths[-1]
        return (short or n_fields in self.widths) and max(self.places, default=-1) < n_fields

    def kept_places(self, kept: Sequence[str]) -> list[int]:
        """Where the columns to hand on are; beyond every row for one that the table lacks."""
        found = (names.places(name, self.names) for name in kept)
        return [places[0] if places else max(self.widths) for places in found]


class Table:
    """Splits lines into records, following the layout of the latest header."""

    def __init__(self, layout: Layout, request: Request) -> None:
        self.layout = layout
        self._kept = request.extras
        self.kept_places = layout.kept_places(self._kept)
        self.held = 0  # how many lines at the end wait for the rest of their row
        self._wanted = [*request.numbers, *request.texts]
        self._n_numbers = len(request.numbers)

    def records(self, lines: Sequence[str], last: bool) -> Iterator[Record]:
        self.held = index = 0
        while index < len(lines):
            start, line = index, lines[index]
            index += 1
            try:
                if is_too_long(line):
                    raise BadValue(TOO_LONG)
                if is_blank(line, self.layout.delimiter) or _ANNOTATION.match(line):
                    continue
                try:
                    fields = split(line, self.layout.delimiter)
                except OpenQuote:
                    fields, used = self._joined(lines[start : start + MAX_LINES_IN_ROW])
                    if not fields and not used and not last:
                        self.held = len(lines) - start
                        return
                    if not fields:
                        raise
                    index = start + used
                if cells := self._cells(fields):
                    yield start, cells
            except BadValue as problem:
                if not is_remark(line):
                    yield start, problem

    def _joined(self, lines: Sequence[str]) -> tuple[list[str], int]:
        """A row with line breaks in a field, and how many lines it took (0: it may need more).

        A stray quote must not swallow the rows after it, so a line that is a row by itself ends
        the search.
        """
        delimiter, widths = self.layout.delimiter, self.layout.widths
        for used in range(2, len(lines) + 1):
            line, text = lines[used - 1], "\n".join(lines[:used])
            with suppress(BadValue):
                if line.count('"') % 2 == 0 and len(split(line, delimiter)) in widths:
                    return [], used
            try:
                fields = split(text, delimiter)
            except OpenQuote:
                continue
            except BadValue:
                return [], used
            return (fields if len(fields) in widths else []), used
        return [], len(lines) if len(lines) == MAX_LINES_IN_ROW else 0

    def _cells(self, fields: list[str]) -> list[str] | None:
        layout = self.layout
        if not (fits := layout.allows(len(fields))) and len(fields) > layout.widths[-1]:
            fields = self._without_padding(fields)
            fits = layout.allows(len(fields))
        cells = [fields[place] for place in layout.places] if fits else []
        numeric = any(map(_STARTS_AS_NUMBER.match, cells[: self._n_numbers]))
        if not numeric:
            if self._adopt_header(fields):
                return None
            self._follow_other_tables(fields)
        if self.layout.ended:
            raise BadValue("this belongs to another table, which lacks the columns")
        if not fits:
            raise BadValue(
                f"{counted(len(fields), 'field')} where the table has "
                f"{layout.widths[0]}: {shown(layout.delimiter.join(fields))}"
            )
        if len(fields) > layout.widths[-1] and fields[-1].strip():
            raise BadValue(f"{shown(fields[-1])} stands beyond the last column")
        # As most rows do, it starts with a digit, and not as the captions 95% and 95th do.
        is_plain = fields[0][:1].isdigit() and fields[0][2:3] not in ("%", "t")
        if not is_plain and (caption := self._summary_caption(fields)):
            raise BadValue(f"{shown(caption)} marks a summary row, not a reading")
        return cells + [fields[place] if place < len(fields) else "" for place in self.kept_places]

    def _follow_other_tables(self, fields: list[str]) -> None:
        """A header that starts as this table's does, and lacks its numbers, ends it."""
        cells, own = [cell.strip() for cell in fields], self.layout.names
        numbers = [name for name in self._wanted[: self._n_numbers] if names.candidates(name, own)]
        if not numbers or (cells[0] != own[0] and not self.layout.ended):
            return
        if names.has_any(numbers, cells):  # garbled, or one of two lines
            self.layout = replace(self.layout, ended=False)
        elif own[0] and self.layout.allows(len(cells)) and not any(map(is_quantity, cells)):
            self.layout = replace(self.layout, ended=self.layout.ended or not are_units(cells[1:]))

    def _without_padding(self, fields: list[str]) -> list[str]:
        """A row without its empty fields beyond the table, unless "1,5" may have pushed one out."""
        layout, width = self.layout, self.layout.widths[-1]
        pairs = (
            "".join(fields[at : at + 2])
            for at in layout.fractions
            if at < width - 1 and fields[at] and fields[at + 1]
        )
        torn = layout.delimiter == "," and any(pair.lstrip(" +-").isdigit() for pair in pairs)
        return fields if torn or any(map(str.strip, fields[width:])) else fields[:width]

    def _summary_caption(self, fields: list[str]) -> str | None:
        """A word in the place of the rows' date or number, or a telling one beside a gap."""
        layout, first = self.layout, fields[0]
        if layout.dated and _CAPTION.match(first) and not is_missing(first):
            return first
        if layout.numbered and not first:
            first = next(filter(None, fields), "")
        odd = is_summary(first) and (layout.numbered or not all(map(str.strip, fields)))
        return first if odd else None

    def _adopt_header(self, fields: list[str]) -> bool:
        """Files that were joined repeat their header, perhaps in another order."""
        known = [repaired(field, self.layout.code_page) for field in fields]
        if not names.has_any(filter(None, self._wanted), known):
            return False
        try:
            places = [names.find(name, known) for name in self._wanted]
        except FeedError:
            return False
        n = self._n_numbers
        if len(set(places[:n])) < len(set(self.layout.places[:n])):  # one column for two names
            return False
        header = [name.strip(" \t\ufeff") for name in known]
        if header + [""] * (len(self.layout.names) - len(header)) == self.layout.names:
            self.layout = replace(self.layout, ended=False)
            return True
        if places != self.layout.places or len(fields) not in self.layout.widths:
            self.layout = replace(self.layout, places=places, widths=[len(fields)], least=None)
        self.layout = replace(self.layout, names=header, ended=False)
        self.kept_places = self.layout.kept_places(self._kept)
        return True
