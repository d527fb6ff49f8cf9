"""The data that a function model receives: the user's own container, read by the common rule.

Numbers become 64-bit floats and missing values NaN, so that no mask is dropped, no integer
overflows and no float32 hides a small step. Text, times and other objects stay as they are.
"""

from collections.abc import Container, Hashable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from online_rwls.model.columns import as_array, as_floats, is_absent


def converted(data: Any, whole: Container[Hashable] = ()) -> Any:
    """`data` with its numbers as floats, but for the `whole` columns: indexes and masks."""
    parts = _parts(data)
    changed = {
        name: new
        for name, values in parts.items()
        if (new := _converted_column(values, name in whole)) is not values
    }
    if isinstance(data, Mapping):
        return parts | changed
    if not changed:
        return data
    if None in parts:
        return changed[None]
    if isinstance(data, tuple):
        return getattr(data, "_make", tuple)((parts | changed).values())
    if _is_pandas(data):
        frame = data.copy(deep=False)
        for name, column in changed.items():
            frame[name] = column.to_numpy()
        return frame
    return rebuilt(data, parts | changed)


def whole_columns(data: Any) -> list[Hashable]:
    """The columns of integers or of booleans, which a function may need as they are."""
    return [
        name
        for name, values in _parts(data).items()
        if _is_column(values) and as_array(values).dtype.kind in "iub"
    ]


def rebuilt(data: Any, columns: Mapping[Any, Any]) -> Any:
    """These columns, in the kind of container that `data` is."""
    spelled = {str(name): column for name, column in columns.items()}
    parts = _parts(data)
    if None in parts:
        if np.ndim(data) == 1:
            return _like_series(data, spelled["0"], same_rows=False)
        blank = np.full(len(next(iter(spelled.values()))), np.nan)
        return np.column_stack([spelled.get(str(k), blank) for k in range(np.shape(data)[1])])
    named = {name: spelled[str(name)] for name in parts if str(name) in spelled}
    if isinstance(data, Mapping):
        settings = {name: value for name, value in data.items() if not _is_column(value)}
        return settings | {
            name: _like_series(data[name], column, same_rows=False)
            for name, column in named.items()
        }
    if isinstance(data, np.ndarray):
        arrays = {name: as_array(column) for name, column in named.items()}
        fields = [(name, array.dtype) for name, array in arrays.items()]
        records = np.rec.fromarrays(list(arrays.values()), fields)
        return records if isinstance(data, np.recarray) else np.asarray(records)
    import narwhals

    return narwhals.from_dict(named, backend=narwhals.get_native_namespace(data)).to_native()


def _parts(data: Any) -> dict[Any, Any]:
    """The columns by name. Data that is a single array, or no table at all, is named None."""
    if isinstance(data, Mapping):
        return dict(data)
    if isinstance(data, tuple) and any(map(_is_column, data)):
        return dict(enumerate(data))
    if isinstance(data, np.ndarray):
        return {name: data[name] for name in data.dtype.names} if data.dtype.names else {None: data}
    if _is_pandas(data) and data.ndim == 2:
        return {name: data[name] for name in data.columns}
    if hasattr(data, "schema"):
        import narwhals

        frame = narwhals.from_native(data, eager_only=True, pass_through=True)
        if isinstance(frame, narwhals.DataFrame):
            return {column.name: column.to_native() for column in frame.iter_columns()}
    return {None: data}


def _is_pandas(values: Any) -> bool:
    return hasattr(values, "iloc")


def _is_column(values: Any) -> bool:
    """A list, an array or a series. An array that carries more, such as units, is left alone."""
    if isinstance(values, np.ndarray):
        return type(values) is np.ndarray or np.ma.isMaskedArray(values)
    is_series = _is_pandas(values) or hasattr(values, "null_count")
    return is_series or isinstance(values, list | tuple | range)


def _converted_column(values: Any, whole: bool) -> Any:
    if isinstance(values, np.floating):
        return float(values)
    if not _is_column(values):
        return values
    array = as_array(values)
    kind = array.dtype.kind
    if kind == "O" and array.ndim == 1:
        with suppress(TypeError):
            array, kind = as_floats(array, "data"), "f"
    if kind not in "fiubc":
        if isinstance(values, list | tuple | range):
            return as_array([np.nan if is_absent(value) else value for value in values])
        return array if np.ma.isMaskedArray(values) else values
    wanted: type = np.complex128 if kind == "c" else np.float64
    if whole and kind in "iub":
        wanted = np.bool_ if kind == "b" else np.int64
    if getattr(values, "dtype", None) is np.dtype(wanted) and not np.ma.isMaskedArray(values):
        return values
    return _like_series(values, array.astype(wanted, copy=False), same_rows=True)


def _like_series(original: Any, array: Any, same_rows: bool) -> Any:
    """A pandas or polars series stays one, since the function may call its methods."""
    if _is_pandas(original):
        return type(original)(array, index=original.index if same_rows else None)
    return type(original)(original.name, array) if hasattr(original, "to_frame") else array
