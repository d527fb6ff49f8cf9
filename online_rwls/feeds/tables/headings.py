"""The names of a table's columns, as the lines above its rows give them."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from online_rwls.feeds.request import Request
from online_rwls.feeds.tables.delimiters import BLANKS, DELIMITERS, fields_of
from online_rwls.feeds.text import names
from online_rwls.feeds.text.codepage import CODE_PAGES, WESTERN, has_stray_bytes, repaired
from online_rwls.feeds.text.numbers import is_number
from online_rwls.feeds.text.units import are_units, is_unit

MAX_UNIT_ROWS = 4

_MAX_LINES_IN_HEADING = 20
# As numpy, web servers and SeaBASS begin the line.
_LEAD = re.compile(r"[#/%]\s*(?:fields|columns)\s*[:=]\s*|#(?=\s*\w)", re.IGNORECASE)
LISTED = re.compile(r"\W*(?:name|col|column|field) ?(\d{1,4})\s*[=:-]\s*([^:\t]+)", re.IGNORECASE)
_MISSING_CODE = re.compile(
    r"\W+(?:bad_flag|missing(?:[ _]value)?)\s*[=:]\s*(\S+)\s*", re.IGNORECASE
)
_READING = re.compile(r"[-+]?\d[-+/.:,\d ]*$")


class Heading(NamedTuple):
    """A line that may name the columns."""

    text: str
    code_page: str
    line: int  # the index of the last, if it takes several
    is_list: bool = False  # made of a line for each column

    def split(self, mark: str) -> list[str]:
        return [name.strip() for name in fields_of(self.text, mark)]

    def marks(self, decimal: str | None) -> list[str]:
        """What may part its names, the likeliest first."""
        marks = [mark for mark in DELIMITERS if mark in self.text]
        marks.sort(key=lambda mark: (mark == BLANKS, -len(fields_of(self.text, mark))))
        for_lone_column = ";" if decimal == "," else ","
        return [*marks, for_lone_column] if marks in ([], [BLANKS]) else marks


def headings_at(lines: Sequence[str], index: int) -> Iterator[Heading]:
    """The ways to read a heading that ends on a line, the likeliest first."""
    texts = [lines[index]]
    if lines[index].count('"') % 2:  # a spreadsheet's cell may hold line breaks
        for first in range(max(0, index - _MAX_LINES_IN_HEADING), index):
            text = " ".join(lines[first : index + 1])
            if lines[first].count('"') % 2 and text.count('"') % 2 == 0:
                texts.insert(-1, text)
    for text in texts:
        for code_page in CODE_PAGES if has_stray_bytes(text) else (WESTERN,):
            line = repaired(text, code_page).lstrip("\ufeff")
            lead = _LEAD.match(line)
            yield Heading(line[lead.end() :] if lead else line, code_page, index)


def listed(lines: Sequence[str]) -> Heading | None:
    """The columns of a preamble that gives each a numbered line, as in "# name 0 = scan: Count"."""
    found = [(at, match) for at, line in enumerate(lines) if (match := LISTED.match(line))]
    numbers = [int(match[1]) for _, match in found]
    if len(found) < 2 or numbers != list(range(min(numbers[0], 1), numbers[-1] + 1)):
        return None
    text = "\t".join(match[2].strip().replace('"', "") for _, match in found)
    return Heading(repaired(text, WESTERN), WESTERN, found[-1][0], is_list=True)


def names_above(lines: Sequence[str], mark: str, width: int, request: Request) -> list[str] | None:
    """For columns that were asked for by position, the names that the lines before a row give."""
    found = [listing.split("\t")] if (listing := listed(lines)) else []
    if lines:
        found.append(column_names(next(headings_at(lines, len(lines) - 1)), mark, lines, request))
    return next((one for one in found if len(one) == width and not any(map(is_number, one))), None)


def missing_codes(preamble: Sequence[str]) -> list[str]:
    """The numbers that a preamble says are no readings, as in "# bad_flag = -9.990e-29"."""
    matches = filter(None, map(_MISSING_CODE.fullmatch, preamble))
    # Codes are nines; "missing: 3" is more likely a count.
    return [match[1] for match in matches if is_number(match[1]) and match[1].startswith("-9")]


def column_names(heading: Heading, mark: str, lines: Sequence[str], request: Request) -> list[str]:
    """The names in a heading, which the lines next to it may complete.

    Names stand above units, and the time's name may stand in either line.
    """

    def beside(step: int) -> Iterator[list[str]]:
        for index in range(heading.line + step, heading.line + step * (MAX_UNIT_ROWS + 1), step):
            if not 0 <= index < len(lines):
                return
            cells = next(headings_at(lines, index)).split(mark)
            if any(map(_READING.match, cells)) or any(cells[len(own) :]):
                return
            if any(cells):
                yield (cells + [""] * len(own))[: len(own)]

    known = own = heading.split(mark)
    times = names.all_places(request.time, own)
    body = [at for at, name in enumerate(own) if name and at not in times]
    upper = next(beside(-1), own)  # LI-COR gives "time" as the unit of TIME
    echoes = any(low == name.lower() != name for low, name in zip(own, upper, strict=True))
    if not names.has_any(request.values, known) and (echoes or are_units([own[at] for at in body])):
        for above in beside(-1):
            cells = [above[at] for at in body if above[at] or is_unit(own[at])]
            if cells and all(cells) and not are_units(cells):
                known = [name or unit for name, unit in zip(above, own, strict=True)]
                break
    if not body:  # the time's name stands a line higher than the others
        known = [name or lower for name, lower in zip(own, next(beside(1), own), strict=True)]
    timeless = not names.has_any(request.time, known)
    taken = {at for name in request.named for at in names.candidates(name, known)}
    for cells in (own, *beside(1), *beside(-1)):
        for name in request.time:
            for at in [] if names.candidates(name, known) else names.candidates(name, cells):
                if at not in taken and (timeless or not known[at]):
                    known = [*known[:at], cells[at], *known[at + 1 :]]
    return known
