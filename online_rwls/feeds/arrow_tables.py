"""`read` and `align` for Python: the command's readers, with Arrow tables for results."""

import os
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from datetime import date, timedelta
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pyarrow as pa

from online_rwls.feeds import typed_values
from online_rwls.feeds.aligning.aligner import Aligner
from online_rwls.feeds.aligning.alignment import ALL_FILES, Alignment
from online_rwls.feeds.feed import Feed
from online_rwls.feeds.inspection import Inspector
from online_rwls.feeds.instants import ELAPSED, MICRO, in_microseconds, kind_of_times
from online_rwls.feeds.origins.source import opened
from online_rwls.feeds.request import Request
from online_rwls.feeds.row_batch import Batch
from online_rwls.feeds.selection import condition
from online_rwls.feeds.text import strings
from online_rwls.feeds.text.times import ZONED
from online_rwls.model.text import counted

_T = TypeVar("_T")
Path = str | os.PathLike[str]
Names = str | Sequence[str]
ByFile: TypeAlias = _T | Mapping[Any, _T]
Moment = str | date | float
Codes = str | float | Sequence[str | float]

_BAD_ROWS_LISTED = 5
_FLAG = re.compile(r"(?<![^\s(])--([a-z]+(?:-[a-z]+)?)")  # and no part of a name such as a--b.csv


def read(
    path: Path,
    *,
    columns: Names | None = None,
    time: Names | None = None,
    where: Names | None = None,
    from_: Moment | None = None,
    until: Moment | None = None,
    na: Codes | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    time_format: str | None = None,
    time_zone: str | None = None,
    max_bad: int | str | None = None,
) -> pa.Table:
    """Read a file as the command does: a logger's table, a workbook, Parquet, JSON or pairs.

    The keywords are the command's flags, and its notes and bad rows become warnings. A value that
    cannot be read is null; a bad row that has no number left is dropped.

    Parameters
    ----------
    path
        The file.
    columns
        The columns to read, which keep these names. Default: all.
    time
        The column of times, or its parts. It comes first, under the name "time".
    where
        A condition such as "status == 0", or several that must all hold.
    from_
        The first time that is wanted.
    until
        The first time that is not.
    na
        Values that mean missing, such as -200.
    decimal
        "point" or "comma", where 1,234 is ambiguous.
    encoding
        The code page of text that is not Unicode.
    sheet
        The sheet of a workbook.
    time_format
        "dmy", "mdy" or "ymd"; the unit of numbers; or a `strptime` pattern.
    time_zone
        The zone of times without one.
    max_bad
        Raise if more rows than this are bad: a number, or such as "2%".

    Returns
    -------
    table
        Numbers as float64 and the rest as text. Times are timestamps, in UTC if they have a zone,
        or seconds if they count from some start.

    Raises
    ------
    ValueError
        If the file or an argument cannot be understood.
    """
    keywords = dict(locals())
    with _remarks() as remarks:
        rows = _rows(where, from_, until, na)
        limit = _parsed("max_bad", typed_values.limit, max_bad)
        request = Request(
            numbers=_texts(columns),
            discover=not columns,
            listed=(),
            time=_texts(time),
            **rows,
            **{
                name: _parsed(name, parse, keywords[name])
                for name, parse in typed_values.SPELLINGS.items()
            },
        )
        inspector, batches = Inspector(remarks), []
        with opened(os.fspath(path)) as source:
            feed = Feed(source, request, remarks.note)
            for batch in filter(None, feed.batches()):
                inspector.see(batch, feed)
                batches.append(_without_empty_bad_rows(batch))
        inspector.conclude(limit)
        inspector.enforce(limit)
        return _as_table(batches, feed)


def align(
    paths: Path | Sequence[Path],
    *,
    time: ByFile[Names],
    every: str | timedelta,
    shift: ByFile[str | timedelta] | None = None,
    min_count: ByFile[int] | None = None,
    columns: Names | None = None,
    angle: Names | None = None,
    pivot: Sequence[str] | None = None,
    by: Names | None = None,
    prefix: bool = False,
    pool: bool = False,
    where: Names | None = None,
    from_: Moment | None = None,
    until: Moment | None = None,
    na: Codes | None = None,
    decimal: ByFile[str] | None = None,
    encoding: ByFile[str] | None = None,
    sheet: ByFile[str] | None = None,
    time_format: ByFile[str] | None = None,
    time_zone: ByFile[str] | None = None,
    max_bad: int | str | None = None,
) -> pa.Table:
    """Average several files over common periods, as `online-rwls align` does.

    The keywords are that command's flags. Where the flag takes `FILE=`, you may pass a dict from
    path to value, in which the key None stands for the rest.

    Parameters
    ----------
    paths
        The files.
    time
        The time columns, of which each file uses those that it has; or a dict.
    every
        The length of a period, such as "10min".
    shift
        What to add to the times: "-1h" for means that are stamped with their hour's end.
    min_count
        Give no mean of fewer values than this.
    columns
        Average only these. Default: all columns of numbers.
    angle
        The columns that are directions in degrees.
    pivot
        A column of names and one of values, in a long export.
    by
        Columns of labels whose rows are kept apart, as the columns LABEL.NAME.
    prefix
        Name each column after its file, as FILE.NAME.
    pool
        Average columns of the same name in several files as one.
    where
        Conditions on the rows, each for the files that have its column.
    from_
        The first time that is wanted, after the shift.
    until
        The first time that is not.
    na
        Values that mean missing.
    decimal, encoding, sheet, time_format, time_zone
        How a file spells things, as in `read`.
    max_bad
        Raise if more rows of one file are bad.

    Returns
    -------
    table
        "time", the start of each period, and the means, which are null where a period has none.

    Raises
    ------
    ValueError
        If a file or an argument cannot be understood.
    """
    keywords = dict(locals())
    files = [paths] if isinstance(paths, str | os.PathLike) else paths
    with _remarks() as remarks:
        asked = Alignment(
            files=[os.fspath(file) for file in files],
            every=_parsed("every", typed_values.period, "" if every is None else every),
            by_file={
                name: _for_each_file(name, keywords[name])
                for name in ("time", *typed_values.BY_FILE)
            },
            columns=_texts(columns),
            angle=_texts(angle),
            pivot=_texts(pivot),
            by=_texts(by),
            prefix=prefix,
            pool=pool,
            max_bad=_parsed("max_bad", typed_values.limit, max_bad),
            **_rows(where, from_, until, na),
        )
        with closing(Aligner(asked, remarks)) as aligner:
            for file in asked.files:
                with opened(file) as source:
                    feed = aligner.open(file, source)
                    aligner.add(file, feed, feed.batches())
            names = aligner.finish()
            aligner.enforce()
            parts = [*aligner.means()] or [(np.empty(0, np.int64), np.empty((len(names), 0)))]
        return pa.concat_tables(
            pa.Table.from_arrays(
                [_times(starts, aligner.kind), *map(_floats, means)], ["time", *names]
            )
            for starts, means in parts
        )


class _Remarks:
    """Collects what the command would print."""

    def __init__(self) -> None:
        self.notes: list[str] = []
        self.first_bad_rows: list[str] = []
        self.n_bad = 0

    def note(self, text: str) -> None:
        self.notes.append(text)

    def bad_row(self, where: str, problem: str, live: bool) -> None:
        self.n_bad += 1
        if self.n_bad <= _BAD_ROWS_LISTED:
            self.first_bad_rows.append(f"{where}: {problem}")


@contextmanager
def _remarks() -> Iterator[_Remarks]:
    """Turns remarks into warnings, and the flags in every message into keywords."""

    def in_keywords(text: str) -> str:
        return _FLAG.sub(
            lambda flag: f"`{flag[1].replace('-', '_').replace('from', 'from_')}`", text
        )

    try:
        yield (remarks := _Remarks())
    except ValueError as error:
        raise ValueError(in_keywords(str(error))) from None
    if remarks.n_bad:
        more = ["..."] * (remarks.n_bad > _BAD_ROWS_LISTED)
        listed = "; ".join(remarks.first_bad_rows + more)
        remarks.notes.insert(0, f"{counted(remarks.n_bad, 'bad row')}: {listed}")
    for text in remarks.notes:
        warnings.warn(in_keywords(text), stacklevel=4)


def _text(value: object) -> str:
    """A value as it would be typed."""
    return f"{value.total_seconds():f}s" if isinstance(value, timedelta) else str(value)


def _texts(values: Any) -> tuple[str, ...]:
    if values is None:
        return ()
    return (_text(values),) if np.isscalar(values) else tuple(map(_text, values))


def _parsed(name: str, parse: Callable[[str], Any], value: object) -> Any:
    try:
        return None if value is None else parse(_text(value))
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


def _for_each_file(name: str, given: Any) -> dict[str, Any]:
    values = given if isinstance(given, Mapping) else {None: given}
    return {
        os.fspath(file or ALL_FILES): (
            _texts(value) if name == "time" else _parsed(name, typed_values.BY_FILE[name], value)
        )
        for file, value in values.items()
    }


def _rows(where: Names | None, from_: object, until: object, na: Codes | None) -> dict[str, Any]:
    return {
        "where": tuple(_parsed("where", condition, text) for text in _texts(where)),
        "since": _parsed("from_", str, from_),
        "until": _parsed("until", str, until),
        "na": _texts(na),
    }


def _without_empty_bad_rows(batch: Batch) -> Batch:
    batch.texts.clear()  # the times in words would double the memory
    empty = [
        row for row in batch.problems if all(np.isnan(one[row]) for one in batch.numbers.values())
    ]
    return batch.without(empty) if empty else batch


def _as_table(batches: list[Batch], feed: Feed) -> pa.Table:
    columns: dict[str, Any] = {}
    if feed.request.time:
        seconds = np.concatenate([[], *(one.seconds for one in batches if one.seconds is not None)])
        micro, known = in_microseconds(seconds)
        kind = kind_of_times(feed, seconds[known.argmax()]) if known.any() else None
        columns["time"] = _floats(seconds) if kind == ELAPSED else _times(micro, kind, known)
    for name in feed.request.listed or ():
        if name in feed.numbers:
            column = pa.chunked_array(
                [_floats(one.numbers.pop(name)) for one in batches], pa.float64()
            )
        else:
            column = pa.chunked_array([one.kept[name] for one in batches], pa.string())
        columns[f"input_{name}" if name in columns else name] = column
    return pa.Table.from_arrays(list(columns.values()), list(columns))


def _floats(values: np.ndarray) -> pa.Array:
    return strings.from_floats(values, ~np.isnan(values))


def _times(micro: np.ndarray, kind: str | None, known: np.ndarray | None = None) -> pa.Array:
    if kind == ELAPSED:
        return _floats(micro / MICRO)
    return strings.from_microseconds(micro, "UTC" if kind == ZONED else None, known)
