"""Users' tables, columns and labels, read into numpy with clear errors.

Every path reads a value by one rule. A real number of any type becomes a 64-bit float. None, NaN,
pandas' NA and NaT, a null and a masked entry are missing. Text, times and complex numbers are
refused.
"""

import sys
import warnings
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from online_rwls.kernels.runtime.jit import Floats, Ints
from online_rwls.model.numbering import number_texts, renumber

# float() would parse text, drop an imaginary part and count a time's ticks.
_NOT_NUMBERS = (str, bytes, bytearray, complex, np.complexfloating, np.datetime64, np.timedelta64)


def is_absent(value: object) -> bool:
    """Whether a value is a marker for "no value": None, numpy's masked, or pandas' NA or NaT."""
    if value is None or value is np.ma.masked:
        return True
    pandas = sys.modules.get("pandas")
    return pandas is not None and (value is pandas.NA or value is pandas.NaT)


def _unwrapped(value: Any) -> Any:
    """The value inside an Arrow scalar or an array of no dimensions."""
    if isinstance(value, np.ndarray):
        return value if value.ndim else value[()]
    return value.as_py() if hasattr(value, "as_py") else value


def as_float(value: Any, name: str) -> float:
    """One number; a marker for "no value" becomes NaN."""
    if type(value) is float:
        return value
    if is_absent(value := _unwrapped(value)):
        return np.nan
    if not isinstance(value, _NOT_NUMBERS):
        try:
            return float(value)
        except OverflowError:
            raise ValueError(f"{name} is too large for a 64-bit float") from None
        except (TypeError, ValueError):
            pass
    raise TypeError(f"{name} must be a number, not {value!r:.80} ({type(value).__name__})")


def float_or_nan(value: Any) -> float:
    """For a value that the model does not use, and that may therefore be anything."""
    try:
        return as_float(value, "x")
    except (TypeError, ValueError):
        return np.nan


def as_array(values: Any) -> np.ndarray:
    """Any array-like as an array, without turning a list's numbers into text."""
    if type(values) is np.ndarray:
        return values
    if isinstance(values, np.ma.MaskedArray):
        return _unmasked(values)
    if isinstance(values, list | tuple) and values and np.ma.isMaskedArray(values[0]):
        values = [_unmasked(row) if np.ma.isMaskedArray(row) else row for row in values]
    try:
        array = np.asarray(_decoded(values))
    except ValueError:  # ragged
        return np.fromiter(values, dtype=object)
    if array.dtype.kind in "US" and not isinstance(values, np.ndarray):
        return np.asarray(values, dtype=object)
    return array


def _unmasked(values: np.ma.MaskedArray) -> np.ndarray:
    """A plain array, with its own kind of missing value under the mask."""
    data, mask = np.asarray(values.data), np.ma.getmaskarray(values)
    if not mask.any():
        return data
    if data.dtype.kind in "fiubcMm":
        return np.where(mask, data.dtype.type("NaT") if data.dtype.kind in "Mm" else np.nan, data)
    return np.where(mask, np.array(None), data)


def _decoded(values: Any) -> Any:
    """An Arrow dictionary column as its values: to numpy, its nulls would be other rows' values."""
    kind: Any = getattr(values, "type", None)
    return values.cast(kind.value_type) if hasattr(kind, "index_type") else values


def as_floats(values: Any, name: str) -> Floats:
    """A column of numbers; missing entries become NaN."""
    array = as_array(values)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        found = f"shape {array.shape}" if array.ndim else f"{values!r:.80}"
        raise ValueError(f"{name} must be a 1-D sequence of numbers, not {found}")
    if array.dtype.kind in "fiub":
        return np.ascontiguousarray(array, dtype=np.float64)
    return np.array([as_float(value, f"{name}, row {row},") for row, value in enumerate(array)])


def as_table(X: Any) -> np.ndarray | dict[Hashable, np.ndarray]:
    """A 2-D array as it is, or a dict of columns or a frame as equally long named arrays."""
    if isinstance(X, np.ndarray | list | tuple):
        array = as_array(X)
        if array.ndim != 2:
            raise ValueError(
                f"X must be 2-D, rows by features, not shape {array.shape}; "
                "for one feature pass {'x': values} or values.reshape(-1, 1)"
            )
        return array
    named = X.items() if isinstance(X, Mapping) else _frame_columns(X)
    columns = {name: as_array(values) for name, values in named}
    for name, column in columns.items():
        if column.ndim == 0:
            raise TypeError(f"column {name!r} must be a sequence, not the single value {column}")
    lengths = {len(column): name for name, column in columns.items()}
    if len(lengths) > 1:
        found = ", ".join(f"{name!r} has {length}" for length, name in lengths.items())
        raise ValueError(f"columns differ in their number of rows: {found}")
    return columns


def as_columns(X: Any) -> dict[Hashable, np.ndarray]:
    """Any table as named arrays. The columns of an array are named 0, 1, ..."""
    table = as_table(X)
    return table if isinstance(table, dict) else dict(enumerate(table.T))


def _frame_columns(X: Any) -> list[tuple[Hashable, np.ndarray]]:
    import narwhals

    frame = narwhals.from_native(X, pass_through=True)
    if isinstance(frame, narwhals.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, narwhals.DataFrame):
        raise TypeError(
            f"X must be a 2-D array, a dict of columns or a data frame, not {type(X).__name__}"
        )
    if frame.implementation.is_pyarrow():
        return [(column.name, as_array(column.to_native())) for column in frame.iter_columns()]
    return [(column.name, column.to_numpy()) for column in frame.iter_columns()]


def warn_if_reordered(X: Any, others: Mapping[str, Any], name: str = "X") -> None:
    """Warn if two pandas arguments hold the same index labels in different orders.

    Rows are paired by position, as in scikit-learn, whereas pandas would pair them by label.
    """
    pandas = sys.modules.get("pandas")
    if pandas is None:
        return
    columns = X.items() if isinstance(X, Mapping) else ()
    first: tuple[str, Any] | None = None
    for key, value in ((name, X), *others.items(), *columns):
        if not isinstance(value, pandas.Series | pandas.DataFrame):
            continue
        index = value.index
        if first is None:
            first = key, index
        elif not index.equals(first[1]) and _same_labels(index, first[1]):
            warn(
                f"the indexes of {first[0]} and {key} hold the same labels in another order, but "
                "rows are paired by position; reindex one to match, or pass .to_numpy() if "
                "position is meant"
            )
            return


def _same_labels(one: Any, other: Any) -> bool:
    return len(one) == len(other) and bool(one.isin(other).all() and other.isin(one).all())


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """A warning that points at the user's own line, however deep in the package it arose."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("online_rwls."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def as_label(value: Any, name: str) -> Hashable:
    """A sensor's or a device's label, as a plain Python value."""
    if type(value) in (str, int):
        return value
    value = _unwrapped(value)
    if getattr(value, "nanosecond", 0) > 0 or getattr(value, "nanoseconds", 0) > 0:
        value = value.to_numpy()  # pandas' times, where Python's cannot hold them
    if isinstance(value, np.datetime64 | np.timedelta64) and isinstance(value.item(), int):
        # Python's times end at microseconds. A finer one stays a count of its ticks.
        coarse = value.astype(f"{value.dtype.kind}8[us]") if "s]" in value.dtype.str else value
        value = coarse if coarse == value else value
    if isinstance(value, np.generic):
        value = value.item()
    if value is np.ma.masked:
        value = None
    try:
        hash(value)
    except TypeError:
        raise TypeError(f"{name} must be hashable, such as a string, not {value!r:.80}") from None
    if is_absent(value) or value != value:
        raise ValueError(f"{name} is missing ({value!r}); every row needs one")
    return value


def as_labels(values: Any, name: str) -> tuple[Ints, list[Hashable]]:
    """Number a column of labels in order of first appearance; return the codes and the labels."""
    if (numbered := number_texts(values)) is not None:
        return numbered
    if isinstance(values, list | tuple) or is_zoned(values):  # numpy would drop the zone
        array = np.fromiter(values, dtype=object, count=len(values))
    else:
        array = as_array(values)
    if array.ndim != 1:
        raise ValueError(f"{name} must be a 1-D sequence of labels, not {values!r:.80}")
    if array.dtype.kind in "iu" and len(array) > 256:
        low, high = int(array.min()), int(array.max())
        if high - low < 4 * len(array) and high < 2**63:
            found_codes, offsets = renumber(array.astype(np.int64) - low, high - low + 1)
            return found_codes, [*(offsets + low).tolist()]
    if array.dtype.kind in "Mm":
        ticks, found = as_labels(array.astype(np.int64), name)
        times = np.array(found, np.int64).astype(array.dtype)
        return ticks, [as_label(time, name) for time in times]
    items = array.tolist()
    try:
        distinct = list(dict.fromkeys(items))
    except TypeError:
        distinct = items = [as_label(item, name) for item in items]  # names an unhashable one
    codes = dict(zip(distinct, range(len(distinct)), strict=True))
    if not set(map(type, distinct)) <= {str, int} or distinct is items:
        numbers: dict[Hashable, int] = {}  # two spellings of one label share a number
        codes = {item: numbers.setdefault(as_label(item, name), len(numbers)) for item in distinct}
        distinct = list(numbers)
    return np.fromiter(map(codes.__getitem__, items), np.int64, len(items)), distinct


def by_first_appearance(values: np.ndarray) -> tuple[np.ndarray, Ints]:
    """The distinct numbers in the order in which they first appear, and each one's place there."""
    distinct, firsts, codes = np.unique(values, return_index=True, return_inverse=True)
    order = np.argsort(firsts)
    return distinct[order], np.argsort(order)[codes]


def is_zoned(values: Any) -> bool:
    """Whether this is a pandas, polars or Arrow column of times with a zone."""
    kind = getattr(values, "dtype", getattr(values, "type", None))
    return (getattr(kind, "tz", None) or getattr(kind, "time_zone", None)) is not None
