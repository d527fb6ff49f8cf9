"""What to say when no table has the names that were asked for."""

import re
from collections.abc import Sequence

from online_rwls.feeds.request import FeedError, Request, UnknownColumn
from online_rwls.feeds.tables import headings
from online_rwls.feeds.tables.candidate import Header, n_matched
from online_rwls.feeds.tables.delimiters import BLANKS, delimiter_of
from online_rwls.feeds.tables.headings import Heading, headings_at
from online_rwls.feeds.text import names
from online_rwls.feeds.text.numbers import is_number

FORMATS = "a table, a workbook, Parquet, JSON, or lines of name:value or name=value pairs"
BINARY = re.compile(r"[\x00-\x08\x0e-\x19]")
NOT_TEXT = f"this is not text (on a serial port, check the baud rate); expected {FORMATS}"

_LINES_SEARCHED = 100


def failure(nearest: Header | None, request: Request) -> FeedError:
    if nearest is None:
        return FeedError("there are no rows")
    if any(map(BINARY.search, nearest.known)):
        return FeedError(NOT_TEXT)
    try:
        for name in request.required or request.time or request.named:
            names.find(name, nearest.known)
    except UnknownColumn as error:
        if not n_matched(request, nearest.known) and any(map(is_number, nearest.known)):
            hint = "without a header, say column1, column2, ..."
            return UnknownColumn(f"{error} ({hint})", error.name)
        return error
    except FeedError as error:
        return error
    return FeedError("no row holds numbers in the columns that were asked for")


def nearest_header(lines: Sequence[str], request: Request) -> Header | None:
    """The line that most resembles the header, for an error that lists its names."""

    def merit(pair: tuple[Heading, str]) -> tuple[bool, int, bool, int]:
        (heading, mark), known = pair, pair[0].split(pair[1])
        below = next(filter(str.strip, lines[heading.line + 1 :]), "")
        agrees = delimiter_of(heading.text, below) in (mark, None)
        words = sum(bool(name) and not is_number(name) for name in known)
        return agrees, n_matched(request, known), mark != BLANKS, words

    filled = (index for index, line in enumerate(lines[:_LINES_SEARCHED]) if line.strip())
    found = [heading for index in filled for heading in headings_at(lines, index)]
    found = [listing] if (listing := headings.listed(lines)) else found
    pairs = [(one, mark) for one in found for mark in one.marks(request.decimal)]
    if not pairs:
        return None
    heading, mark = max(pairs, key=merit)
    return Header(mark, heading.code_page, heading.line + 1, heading.split(mark))
