"""What a caller passes in, checked in full before anything is learned."""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from numbers import Real
from statistics import NormalDist
from typing import Any

import numpy as np

from online_rwls.kernels.linalg.triangle import width
from online_rwls.kernels.policies.extremes import LARGEST_FACTOR
from online_rwls.kernels.policies.usable import is_usable
from online_rwls.kernels.runtime.entry_points import entry_point
from online_rwls.kernels.runtime.jit import Floats, Ints
from online_rwls.kernels.runtime.memory import locate
from online_rwls.model.arguments import check_level
from online_rwls.model.columns import as_array, as_floats, as_labels, as_table
from online_rwls.stream.inputs.ages import read_ages
from online_rwls.stream.inputs.alarm_log import AlarmLog
from online_rwls.stream.inputs.param_log import ParamLog
from online_rwls.stream.inputs.timestamps import Zone, read_times

_FEW_ROWS = 256  # a search for one usable row seldom needs more
_CONSTANTS = np.array([0.0, 1.0, np.nan])
_ZERO, _ONE, _NAN = ((_CONSTANTS.ctypes.data + 8 * i, 0) for i in range(3))


def in_natural_order(names: Iterable[Hashable]) -> list[Hashable]:
    """Names in an order that does not depend on the order they came in; "x2" precedes "x10"."""
    plain = (name.item() if isinstance(name, np.generic) else name for name in names)
    return sorted(plain, key=lambda name: _rank_of_text(name) if type(name) is str else _rank(name))


def _rank(name: Any) -> tuple[Any, ...]:
    if isinstance(name, Real):
        return 0, name
    text = name if isinstance(name, str) else repr(name)
    parts = re.split(r"([0-9]{1,18})", text)
    return 1, [int(part) if i % 2 else part for i, part in enumerate(parts)], text, repr(name)


# Each new key of a fleet brings the same names. Others than text can be equal, yet rank apart.
_rank_of_text = lru_cache(maxsize=1024)(_rank)


def as_mapping(x: Any) -> tuple[Mapping[Hashable, Any], bool]:
    """One row by name, and whether the names are only positions."""
    if isinstance(x, Mapping):
        return x, False
    if hasattr(x, "to_dict") and getattr(x, "ndim", None) == 1:  # a pandas row
        return x.to_dict(), False
    if isinstance(x, np.ndarray) and x.ndim == 1:
        return dict(enumerate(x.tolist() if x.dtype.kind not in "Mm" else x)), True
    if isinstance(x, Sequence) and not isinstance(x, str | bytes):
        return dict(enumerate(x)), True
    found = f"shape {x.shape}" if isinstance(x, np.ndarray) else f"{x!r:.80} ({type(x).__name__})"
    raise TypeError(f"x must be a dict or a 1-D sequence of numbers, not {found}")


@lru_cache(maxsize=64, typed=True)
def normal_quantile(level: float) -> float:
    """Half the width of a standard normal's central interval."""
    return -NormalDist().inv_cdf((1.0 - check_level(level)) / 2.0)


def negative_weight(w: float, where: str = "") -> ValueError:
    return ValueError(f"w is {w}{where}: a weight is an inverse variance and cannot be negative")


def missing_value(values: Mapping[str, float], where: str = "") -> ValueError:
    """The error for a row that cannot be learned, naming its worst value."""
    name = max(values, key=lambda name: np.nan_to_num(abs(values[name]), nan=np.inf))
    if (size := abs(values[name])) <= LARGEST_FACTOR:
        problem = f"the formula is not finite{where}, at {dict(values)}"
    else:
        cause = "too large to square" if size < np.inf else "missing"
        problem = f"{name} is {cause}{where}: {values[name]}"
    return ValueError(f"{problem} (on_missing='raise')")


@dataclass(frozen=True)
class Rows:
    """A table as float64 columns, which may be views of the caller's own arrays."""

    n: int
    features: dict[Hashable, Floats]
    positional: bool = False
    learning: bool = False
    y: Floats | None = None
    w: Floats | None = None
    t: Floats | None = None
    ahead: Floats | None = None  # as `lag_for` in kernels/age/backtesting.py takes it
    zone: Zone = None
    sensor_codes: Ints | None = None
    sensor_labels: list[Hashable] = field(default_factory=list)
    one_row: bool = False  # a dict, which may be sparse, and no table
    # In rows to predict: whether the next table is the rest of this one. Only a caller that has the
    # model to itself may say so, since a model that follows its inputs then keeps their place.
    goes_on: bool = False
    # In rows to predict: why some columns are no numbers. That matters if the model knows them.
    unreadable: dict[Hashable, TypeError] = field(default_factory=dict)
    log: ParamLog | None = None  # takes the estimates after each row
    alarms: AlarmLog | None = None  # takes a monitor's alarms

    @classmethod
    def read(
        cls,
        X: Any,
        given: Mapping[str, Any],
        timed: bool,
        wanted: Sequence[Hashable] | None = None,
        needs_time: bool = True,
    ) -> "Rows":
        """Check the wanted columns of X, and whichever of y, w, t, sensor and ahead are `given`."""
        table = as_table(X)
        positional = isinstance(table, np.ndarray)
        n = len(table) if positional else None
        raw = table if isinstance(table, dict) else dict(enumerate(table.T))
        if n is None:
            # With no features, the other columns say how many rows there are.
            others = (column for column in given.values() if np.ndim(column))
            n = len(next(iter(raw.values() or others), ()))
        if wanted is not None:
            spelled = {str(name): column for name, column in raw.items()}
            raw = {name: spelled[str(name)] for name in wanted if str(name) in spelled}
        features, unreadable = {}, {}
        for name, column in raw.items():
            try:
                features[name] = _floats(column, f"column {name!r}")
            except TypeError as error:
                if "y" in given or positional:
                    raise
                features[name], unreadable[name] = np.zeros(n), error

        parts: dict[str, Any] = {}
        if "y" in given:
            parts["y"] = _floats(given["y"], "y")
        if (w := given.get("w")) is not None:
            parts["w"] = _floats(np.full(n, w) if isinstance(w, Real) else w, "w")
            for row in np.flatnonzero((parts["w"] < 0) & (parts["w"] > -np.inf))[:1]:
                raise negative_weight(parts["w"][row], f" in row {row}")
        zone: Zone = None
        labels: list[Hashable] = []
        if timed and (needs_time or given.get("t") is not None):
            parts["t"], zone = read_times(given.get("t"), needs_time)
        if (ahead := given.get("ahead")) is not None:
            parts["ahead"] = read_ages(ahead, n)
        if (sensor := given.get("sensor")) is not None:
            parts["sensor_codes"], labels = read_labels(sensor, "sensor", n)
        for name, column in parts.items():
            if len(column) != n:
                raise ValueError(f"X has {n} rows but the length of {name} is {len(column)}")
        return cls(
            n,
            features,
            positional,
            "y" in given,
            goes_on=given.get("goes_on", False),
            zone=zone,
            sensor_labels=labels,
            unreadable=unreadable,
            **parts,
        )

    def __getitem__(self, which: slice | Ints) -> "Rows":
        columns = {
            name: column[which]
            for name in ("y", "w", "t", "ahead", "sensor_codes", "log", "alarms")
            if (column := getattr(self, name)) is not None
        }
        n = len(range(self.n)[which]) if isinstance(which, slice) else len(which)
        features = {name: column[which] for name, column in self.features.items()}
        return replace(self, n=n, features=features, **columns)

    @np.errstate(all="ignore")
    def usable(self) -> np.ndarray:
        """Which rows the kernels will learn, and not skip."""
        squares = sum((column**2 for column in self.features.values()), np.zeros(self.n))
        y, w = 0.0 if self.y is None else self.y, 1.0 if self.w is None else self.w
        return is_usable(squares, y, w)

    def any_usable(self) -> bool:
        parts = (self[start : start + _FEW_ROWS] for start in range(0, self.n, _FEW_ROWS))
        return any(part.usable().any() for part in parts)

    def require_complete(self) -> None:
        for row in np.flatnonzero(~self.usable())[:1]:
            raise self.missing_value(row)

    def missing_value(self, row: int) -> ValueError:
        columns = {f"column {name!r}": column for name, column in self.features.items()}
        columns |= {name: v for name, v in (("y", self.y), ("w", self.w)) if v is not None}
        return missing_value({name: v[row] for name, v in columns.items()}, f" in row {row}")

    def addresses(
        self,
        names: Sequence[Hashable],
        intercept: float,
        sensors: Floats | None,
        states: Floats,
        order: Floats | None = None,
    ) -> Ints:
        """Where the kernels find each column. The caller keeps the arrays alive.

        Rows are taken in `order`, if given. `states` holds the address of the state for each row so
        taken, or one address for all.
        """
        values: list[tuple[Floats | None, tuple[int, int]]]
        values = [(None, _ONE)] if intercept else []
        values += [(self.features.get(name), _ZERO) for name in names]
        values += [(None, _ZERO)] * (width(len(values)) - len(values))
        given = (self.y, _NAN), (self.w, _ONE), (self.t, _NAN), (sensors, _ZERO)
        columns = (*given, *values, (order, (0, 0)))
        where = entry_point(locate)
        found = [absent if column is None else where(column) for column, absent in columns]
        found.append((where(states)[0], 8 * (len(states) > 1)))
        found.append(_ZERO if self.ahead is None else where(self.ahead))
        return np.array(found, dtype=np.int64)


def read_labels(values: Any, name: str, n: int) -> tuple[Ints, list[Hashable]]:
    """Codes and labels of a column; a single string or number labels every row."""
    if isinstance(values, str | bytes | Real):
        return np.zeros(n, np.int64), as_labels([values], name)[1]
    codes, labels = as_labels(values, name)
    if len(codes) != n:
        raise ValueError(f"X has {n} rows but the length of {name} is {len(codes)}")
    return codes, labels


def _floats(values: Any, name: str) -> Floats:
    array = values if type(values) is np.ndarray else as_array(values)
    if array.dtype == np.float64 and array.ndim == 1 and array.flags.aligned:
        return array  # the kernels follow any stride
    return as_floats(array if array.ndim else values, name)


def like(X: Any, values: Floats) -> Any:
    """Predictions as a series of X's own library when X is a frame, else as they are."""
    if isinstance(X, np.ndarray | Mapping | list | tuple):
        return values
    import narwhals

    library = narwhals.get_native_namespace(narwhals.from_native(X))
    if hasattr(X, "index") and hasattr(X, "iloc"):
        return library.Series(values, index=X.index, name="prediction")
    return narwhals.new_series("prediction", values, backend=library).to_native()
