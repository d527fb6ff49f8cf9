"""The rows of a fit: looked up, checked, and cleared of those that cannot be used."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from numbers import Number
from typing import Any, NamedTuple

import numpy as np

from online_rwls.kernels.runtime.jit import Floats, Ints
from online_rwls.model.columns import (
    as_array,
    as_columns,
    as_float,
    as_floats,
    as_labels,
    is_absent,
)
from online_rwls.model.text import unknown_name

Table = dict[Any, np.ndarray]


class Sample(NamedTuple):
    """The rows that a fit used."""

    columns: dict[str, Floats]
    y: Floats
    w: Floats
    codes: Ints  # each row's position in `labels`
    labels: list[Hashable]  # [None] without sensors
    used: np.ndarray  # a mask over the rows given

    def number(self, row: int) -> int:
        """A row's position among those given."""
        return int(np.flatnonzero(self.used)[row])

    def keep(self, mask: np.ndarray) -> "Sample":
        """Only some rows, and only the sensors that then have any."""
        if np.count_nonzero(mask) == len(mask):
            return self
        used = self.used.copy()
        used[self.used] = mask
        present, codes = np.unique(self.codes[mask], return_inverse=True)
        columns = {name: column[mask] for name, column in self.columns.items()}
        labels = [self.labels[k] for k in present]
        return Sample(columns, self.y[mask], self.w[mask], codes.astype(np.int64), labels, used)


def read_table(data: Any) -> Table:
    """Columns by name. Formulas know the columns of an array as `0`, `1`, ..."""
    if isinstance(data, np.ndarray) and data.dtype.names:
        data = {name: data[name] for name in data.dtype.names}
    elif isinstance(data, list | tuple) and data and isinstance(data[0], Mapping):
        names = dict.fromkeys(name for row in data for name in row)
        data = {name: [row.get(name) for row in data] for name in names}
    elif isinstance(data, dict) and all(map(_is_one_value, data.values())):
        data = {name: [value] for name, value in data.items()}  # a single row
    try:
        table = as_columns({} if data is None else data)
    except (TypeError, ValueError) as error:
        raise type(error)(str(error).replace("X must", "data must")) from None
    return {str(name): column for name, column in table.items()}


def table_if_any(data: Any, needed: bool) -> Table:
    """A function's data need not be a table, unless columns of it are named."""
    try:
        return read_table({0: data} if getattr(data, "ndim", 2) == 1 and not needed else data)
    except (TypeError, ValueError):
        if needed:
            raise
    if not isinstance(data, Mapping):
        return {}
    # A dict may hold settings beside its columns.
    columns = {str(name): as_array(values) for name, values in data.items()}
    most = max((len(column) for column in columns.values() if column.ndim), default=0)
    return {name: column for name, column in columns.items() if column.shape[:1] == (most,)}


def count_rows(table: Table) -> int:
    """A table without columns stands for one row."""
    return len(next(iter(table.values()), [0]))


def _is_one_value(value: object) -> bool:
    return isinstance(value, Number | np.bool_) or is_absent(value)


def is_name(value: object) -> bool:
    return isinstance(value, str | int | np.integer) and not isinstance(value, bool)


def look_up(table: Table, value: Any, role: str) -> Any:
    """The column that `value` names, or else `value` itself."""
    if not is_name(value):
        return value
    if str(value) not in table:
        raise ValueError(f"{role}: {unknown_name(value, table)}")
    return table[str(value)]


def numbers(values: Any, name: str) -> Floats:
    """A writable column: the kernels would be compiled again for a read-only one."""
    column = as_floats(values, name)
    return column if column.flags.writeable else column.copy()


def read_weights(table: Table, w: Any, n: int) -> Floats:
    """Precisions from a column's name, one for each row, or one number for all `n`."""
    # A whole number names a column if the columns are numbered.
    if w is None or (
        isinstance(w, Number) and not (is_name(w) and (str(w) in table or "0" in table))
    ):
        weights = np.full(n, 1.0 if w is None else as_float(w, "w"))
    else:
        weights = numbers(look_up(table, w, "w"), "w").copy()
    if w is not None and (weights < 0).any():
        row = int(np.argmax(weights < 0))
        raise ValueError(f"w is a precision and cannot be negative: row {row} has {weights[row]}")
    return weights


def read_sensors(
    table: Table, sensor: Any, n: int, known: Collection[Hashable]
) -> tuple[Ints, list[Hashable]]:
    """Codes and labels from a column's name, a label for each row, or one label for all `n`."""
    if sensor is None or (isinstance(sensor, Hashable) and sensor in known and sensor not in table):
        return np.zeros(n, np.int64), [sensor]
    if is_name(sensor) and str(sensor) not in table:
        raise ValueError(f"sensor: {unknown_name(sensor, [*table, *known], 'column or label')}")
    codes, labels = as_labels(look_up(table, sensor, "sensor"), "sensor")
    if len(codes) != n:
        raise ValueError(f"data has {n} rows, but sensor has {len(codes)}")
    return codes, labels


def read_rows(table: Table, inputs: Sequence[str], y: Any, w: Any, sensor: Any) -> Sample:
    """Every row given, usable or not."""
    target = numbers(look_up(table, y, "y"), "y").copy()
    n = len(target)
    weights = read_weights(table, w, n)
    codes: Ints = np.zeros(n, np.int64)
    labels: list[Hashable] = [None]
    if sensor is not None:
        codes, labels = as_labels(look_up(table, sensor, "sensor"), "sensor")
    columns = {name: numbers(table[name], f"column {name!r}") for name in inputs}
    for name, column in (("w", weights), ("sensor", codes), *columns.items()):
        if len(column) != n:
            raise ValueError(f"y has {n} rows, but {name} has {len(column)}")
    return Sample(columns, target, weights, codes, labels, np.ones(n, dtype=bool))


def stack(columns: Mapping[str, Floats], names: Sequence[str], n_rows: int) -> Floats:
    """The named columns, as a tape takes them."""
    return np.array([columns[name] for name in names]).reshape(len(names), n_rows)
