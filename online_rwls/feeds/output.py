"""Records as CSV or JSON Lines: columns copied from the input, then columns of numbers."""

import json
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.csv

from online_rwls.feeds.text import strings
from online_rwls.model.text import printable

RESULTS = ("prediction", "lower", "upper", "z")
ALARM = "alarm"  # a last column, of plain words, where there are `alarms`

_FORMULA = re.compile(r"(^|;)(?=[\s\"]*[=+\-@＝＋－＠])")
_NEEDS_CARE = re.compile(r"[^\w.:+-]|^[+-]")
_SIGNED_NUMBER = r"[+-](?:[0-9]+(?:[.,][0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_IS_SIGNED_NUMBER = re.compile(_SIGNED_NUMBER).fullmatch
# Printable ASCII that needs no quotes, and either starts no formula or is only a number.
_HARMLESS = rf"^(?:[^ -,\-;=@[:^print:]][^\",;[:^print:]]*|{_SIGNED_NUMBER.replace(',', '')})?$"


class Verbatim(NamedTuple):
    """Text from the input, in which a number keeps its sign. As JSON, `numeric` text is bare."""

    texts: pa.Array
    numeric: bool = False
    harmless: bool = False  # known to need no care in CSV


Column = np.ndarray | Verbatim  # an array holds labels


def csv_field(value: str) -> str:
    """A field that a spreadsheet shows as it is and never evaluates."""
    if not _NEEDS_CARE.search(value):
        return value
    # After a semicolon too, where a European spreadsheet would start a new cell.
    return _quoted(_FORMULA.sub(r"\1'", printable(value)))


def _verbatim_field(value: str) -> str:
    return _quoted(value) if _IS_SIGNED_NUMBER(value.strip(" ")) else csv_field(value)


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"' if re.search('[",;]', text) else text


def csv_header(names: Sequence[str]) -> bytes:
    return ",".join(map(csv_field, names)).encode() + b"\n"


def as_csv(
    copied: Mapping[str, Column], results: np.ndarray, alarms: np.ndarray | None = None
) -> bytes:
    """`results` has a row for each column of numbers. NaN becomes an empty field."""
    texts = [_csv_column(column) for column in copied.values()]
    numbers = [strings.from_floats(values, ~np.isnan(values)) for values in results]
    numbers += [] if alarms is None else [strings.from_texts(alarms.tolist())]
    try:
        return _lines([*texts, *numbers])
    except pa.ArrowInvalid:  # Arrow writes no field that is already in quotes
        columns = [*(one.to_pylist() for one in texts), _lines(numbers).decode().splitlines()]
        return ("\n".join(map(",".join, zip(*columns, strict=True))) + "\n").encode()


def _csv_column(column: Column) -> pa.Array:
    if not isinstance(column, Verbatim):
        return strings.from_texts(_spelled(column.tolist(), csv_field))
    if not column.harmless:
        import pyarrow.compute as pc

        if pc.match_substring_regex(column.texts, _HARMLESS).false_count:
            return strings.from_texts(_spelled(column.texts.to_pylist(), _verbatim_field))
    return column.texts


def as_json_lines(
    copied: Mapping[str, Column], results: np.ndarray, alarms: np.ndarray | None = None
) -> bytes:
    """`results` has a row for each of RESULTS. JSON has no NaN or infinity, so both become null."""
    text = _lines([strings.from_floats(values, np.isfinite(values)) for values in results])
    fields = re.split("[,\n]", text.decode())[:-1]
    numbers = [[one or "null" for one in fields[at :: len(RESULTS)]] for at in range(len(RESULTS))]
    columns = [_json_column(column) for column in copied.values()]
    last = {} if alarms is None else {ALARM: _json_column(alarms)}
    keys = (json.dumps(name).replace("%", "%%") for name in (*copied, *RESULTS, *last))
    record = "{" + ", ".join(f"{key}: %s" for key in keys) + "}\n"
    rows = zip(*columns, *numbers, *last.values(), strict=True)
    return "".join(map(record.__mod__, rows)).encode()


def _json_column(column: Column) -> list[str]:
    if isinstance(column, Verbatim) and column.numeric:
        return [text or "null" for text in column.texts.to_pylist()]
    texts: Any = column.texts if isinstance(column, Verbatim) else column
    return _spelled(texts.tolist(), lambda text: json.dumps(text or None))


def _spelled(values: list[str], spell: Callable[[str], str]) -> list[str]:
    spellings = {value: spell(value) for value in set(values)}
    return list(map(spellings.__getitem__, values))


def _lines(columns: list[pa.Array]) -> bytes:
    """Lines of CSV, in which each number has the fewest digits that identify it."""
    sink = pa.BufferOutputStream()
    options = pyarrow.csv.WriteOptions(include_header=False, batch_size=8192, quoting_style="none")
    table = pa.RecordBatch.from_arrays(columns, names=[""] * len(columns))
    pyarrow.csv.write_csv(table, sink, options)
    return sink.getvalue().to_pybytes()
