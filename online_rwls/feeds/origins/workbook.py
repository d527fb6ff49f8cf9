"""A sheet of a workbook, handed on as CSV text so that one reader checks every table."""

import csv
import io
from collections.abc import Iterator, Sequence
from datetime import date, time, timedelta
from itertools import islice
from typing import Any

from python_calamine import CalamineError, CalamineWorkbook, PasswordError, SheetTypeEnum

from online_rwls.feeds.origins.source import Chunks, Source
from online_rwls.feeds.origins.strays import without_strays
from online_rwls.feeds.request import FeedError, Note, Request
from online_rwls.feeds.text import names
from online_rwls.feeds.text.numbers import as_text
from online_rwls.model.text import unknown_name

_BATCH_ROWS = 4096
_ROWS_TO_HEADER = 1000


def as_csv(source: Source, chunks: Chunks, request: Request, note: Note) -> Chunks:
    if source.is_file and source.live:
        raise FeedError("a workbook cannot grow, so --follow does not apply to it")
    file = io.BytesIO()  # its index is at its end
    for chunk in chunks:
        file.write(chunk)
        yield b""
    file = without_strays(file, note)
    try:
        rows = _rows(_sheet(CalamineWorkbook.from_filelike(file), request, note))
        while some := list(islice(rows, _BATCH_ROWS)):
            text = io.StringIO()
            # The last, empty column shows the delimiter even in a sheet of one column.
            writer = csv.writer(text, delimiter="\t", lineterminator="\n")
            for row in some:
                if row and row[0] == "" and row.count("") == len(row):  # there may be a million
                    text.write("\t" * len(row) + "\n")
                else:
                    writer.writerow([*(_spelled(cell, request.decimal) for cell in row), ""])
            yield text.getvalue().encode()
    except PasswordError:
        raise FeedError("the workbook is locked with a password; save it without one") from None
    except CalamineError as error:
        raise FeedError(
            f"this is no workbook that can be read ({error}); unpack a zip archive first, and "
            "save a damaged Excel file again"
        ) from None


def _sheet(book: Any, request: Request, note: Note) -> Any:
    """The sheet that --sheet names, or else the first that has most of the columns."""
    titles = [one.name for one in book.sheets_metadata if one.typ == SheetTypeEnum.WorkSheet]
    if not titles:
        raise FeedError("the workbook has no sheet of cells")
    if request.sheet is not None:
        if not (found := names.candidates(request.sheet, titles)):
            raise FeedError(unknown_name(request.sheet, titles, "sheet"))
        return book.get_sheet_by_name(titles[found[0]])
    if len(titles) == 1:
        return book.get_sheet_by_name(titles[0])
    merits = {title: _merit(book.get_sheet_by_name(title), request.named) for title in titles}
    best = max(titles, key=merits.__getitem__)
    others = [title for title in titles if title != best and merits[title] == merits[best]]
    also = f", and not {', '.join(map(repr, others))}" if others else ""
    note(f"reading the sheet {best!r}{also} (--sheet chooses)")
    return book.get_sheet_by_name(best)


def _merit(sheet: Any, wanted: Sequence[str]) -> int:
    """The most of the wanted names that one row holds, or -1; without names, the rows."""
    if not wanted:
        return sheet.height
    rows = islice(_rows(sheet), _ROWS_TO_HEADER)
    headers = ([cell for cell in row if isinstance(cell, str)] for row in rows)
    return max((sum(bool(names.candidates(n, row)) for n in wanted) for row in headers), default=-1)


def _rows(sheet: Any) -> Iterator[list]:
    return iter(sheet.iter_rows() if sheet.start else ())


def _spelled(cell: Any, decimal: str | None) -> str:
    if isinstance(cell, timedelta):
        cell = cell.total_seconds()
    if isinstance(cell, float):
        return as_text(cell).replace(".", decimal or ".")
    if isinstance(cell, date | time):
        return cell.isoformat()
    return " ".join(str(cell).splitlines())
