"""A model for each device."""

from collections.abc import Hashable, Iterator
from datetime import datetime, timedelta
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING, Any, Generic, Literal, Self, TypeVar, overload

import numpy as np
from river import base

from online_rwls.kernels.online.driver import PREDICTION
from online_rwls.kernels.runtime.jit import Floats, Ints
from online_rwls.model.arguments import check_count, check_level
from online_rwls.model.columns import as_label
from online_rwls.model.grouping import grouped
from online_rwls.model.hints import (
    Ages,
    Arrays,
    Column,
    Frame,
    Labels,
    PandasFrame,
    PolarsFrame,
    Reading,
    Row,
    Series,
    Table,
    Time,
    Times,
)
from online_rwls.model.text import Summary, rows_used, table, unknown_name
from online_rwls.stream.backtest import Backtest, backtest_lines
from online_rwls.stream.estimator import Estimator, check_estimator
from online_rwls.stream.feeding import logged, read_table
from online_rwls.stream.fleet import keyed_help
from online_rwls.stream.fleet.keyed_help import with_key
from online_rwls.stream.fleet.object_members import ObjectMembers
from online_rwls.stream.fleet.paged_members import PagedMembers
from online_rwls.stream.inputs.ages import Delay, read_delay
from online_rwls.stream.inputs.rows import Rows, like, read_labels
from online_rwls.stream.lifecycle import Lifecycle, check_refits, exclusive, together
from online_rwls.stream.recursive_wls import RecursiveWLS
from online_rwls.stream.results.trace import Trace, as_trace, blank_trace

if TYPE_CHECKING:
    from river import proba

_Model = TypeVar("_Model", bound=Estimator)
_KEYS_IN_SUMMARY = 20
_TIMES = (datetime, timedelta, np.datetime64, np.timedelta64)


class Fleet(Lifecycle, base.MiniBatchRegressor, Generic[_Model]):
    """One model for each key, made when the key first brings a row to learn.

    Its methods are the estimators', with `key=` added. `fleet[key]` is that key's model, and
    `len`, `in`, `del` and iteration work on the keys.

    Parameters
    ----------
    model
        Each key gets a new estimator with this one's arguments.
    max_keys
        More keys than this are refused, so that a wrong column cannot fill the memory. It can be
        changed at any time.

    Examples
    --------
    >>> fleet = Fleet(RecursiveWLS(fit_intercept=False))
    >>> fleet.learn_many({"volts": [1, 1, 2, 2]}, [10, 30, 20, 60], key=["a", "b", "a", "b"])
    >>> fleet["b"].params
    {'volts': 30.0}
    >>> fleet.predict_one({"volts": 3}, key="a")
    30.0
    """

    __slots__ = ("_backtest", "_members")

    def __init__(self, model: _Model, max_keys: int = 1_000_000) -> None:
        check_estimator(model)
        self.model: _Model = model.clone()
        self.max_keys = max_keys
        super().__init__()
        members = PagedMembers if model._is_only_memory else ObjectMembers
        self._members = members(self.model, self._lock)

    @property
    def _mutable_attributes(self) -> set[str]:
        return {"max_keys"}

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "max_keys":
            check_count(name, value)
        super().__setattr__(name, value)

    @classmethod
    def _unit_test_params(cls) -> Iterator[dict[str, Any]]:
        yield {"model": RecursiveWLS()}

    # Keys

    @exclusive
    def __len__(self) -> int:
        return len(self._members.keys)

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self.keys())

    @exclusive
    def __contains__(self, key: Hashable) -> bool:
        return self._spelling(key) in self._members.keys

    @exclusive
    def keys(self) -> list[Hashable]:
        """List the keys.

        Returns
        -------
        list
            Those that have a model, in order of first appearance.
        """
        return list(self._members.keys)

    @exclusive
    def __getitem__(self, key: Hashable) -> _Model:
        """The key's own model: each of it and the fleet sees what the other learns."""
        return self._members.model(self._known(key))

    @exclusive
    def __delitem__(self, key: Hashable) -> None:
        self._members.remove(self._known(key))

    def _known(self, key: Hashable) -> Hashable:
        if key not in self:
            raise KeyError(unknown_name(key, islice(self._members.keys, 2000), "key"))
        return self._spelling(key)

    def _spelling(self, key: Hashable) -> Hashable:
        """A time as this fleet spells it. The first release kept a column's nanoseconds."""
        if not isinstance(key, _TIMES) or key != key:
            return key
        key = as_label(key, "key")
        if isinstance(key, datetime) and not key.tzinfo:
            ticks = (key - datetime(1970, 1, 1)) // timedelta(microseconds=1) * 1000
            return ticks if ticks in self._members.keys else key
        return key

    def _check_room(self, keys: list[Hashable]) -> None:
        if len(self) + len(keys) > self.max_keys:
            new = [key for key in keys if key not in self._members.keys]
            if new and len(self) + len(new) > self.max_keys:
                raise ValueError(
                    f"key {new[-1]!r:.80} would bring the fleet to {len(self) + len(new):,} keys, "
                    f"past max_keys={self.max_keys}; raise max_keys, or remove keys with del"
                )

    # Rows

    @with_key(keyed_help.LEARNS_ROW)
    def learn_one(
        self,
        x: Row,
        y: Reading,
        w: Reading = 1.0,
        t: Time = None,
        sensor: Hashable = None,
        *,
        key: Hashable = None,
    ) -> None:
        """Learn one reading into its key's model, as that model's `learn_one` does."""
        with self._lock:
            if key not in self._members.keys:
                key = self._spelling(as_label(key, "key"))
                self._check_room([key])
            self._members.change(key, type(self.model).learn_one, x, y, w, t, sensor)

    def _reader(self, key: Hashable) -> Any:
        return self._members.reader(
            key if type(key) in (str, int) else self._spelling(as_label(key, "key"))
        )

    @overload
    def predict_one(
        self,
        x: Row,
        t: Time = None,
        sensor: Hashable = None,
        ahead: float | None = None,
        with_dist: Literal[False] = False,
        *,
        key: Hashable = None,
    ) -> float: ...

    @overload
    def predict_one(
        self,
        x: Row,
        t: Time = None,
        sensor: Hashable = None,
        ahead: float | None = None,
        with_dist: Literal[True] = ...,
        *,
        key: Hashable = None,
    ) -> "proba.Gaussian": ...

    @overload
    def predict_one(
        self,
        x: Row,
        t: Time = None,
        sensor: Hashable = None,
        ahead: float | None = None,
        with_dist: bool = ...,
        *,
        key: Hashable = None,
    ) -> "float | proba.Gaussian": ...

    @with_key(keyed_help.READS_ROW)
    def predict_one(
        self,
        x: Row,
        t: Time = None,
        sensor: Hashable = None,
        ahead: float | None = None,
        with_dist: bool = False,
        *,
        key: Hashable = None,
    ) -> "float | proba.Gaussian":
        """Predict the mean for one row, as its key's model's `predict_one` does.

        A forecast's age is counted in the key's own rows.
        """
        with self._lock:
            return self._reader(key).predict_one(x, t, sensor, ahead, with_dist)

    @with_key(keyed_help.READS_ROW)
    def predict_interval_one(
        self,
        x: Row,
        level: float = 0.9,
        w: float = 1.0,
        sensor: Hashable = None,
        t: Time = None,
        ahead: float | None = None,
        *,
        key: Hashable = None,
    ) -> tuple[float, float]:
        """An interval for a new reading, from its key's model."""
        with self._lock:
            return self._reader(key).predict_interval_one(x, level, w, sensor, t, ahead)

    @with_key(keyed_help.READS_ROW)
    def predict_dist_one(
        self,
        x: Row,
        w: float = 1.0,
        sensor: Hashable = None,
        t: Time = None,
        ahead: float | None = None,
        *,
        key: Hashable = None,
    ) -> "proba.Gaussian":
        """A normal distribution for a new reading, from its key's model."""
        with self._lock:
            return self._reader(key).predict_dist_one(x, w, sensor, t, ahead)

    @with_key(keyed_help.READS_ROW)
    def mean_interval_one(
        self, x: Row, level: float = 0.95, sensor: Hashable = None, *, key: Hashable = None
    ) -> tuple[float, float]:
        """A confidence interval for the true mean at one row, from its key's model."""
        with self._lock:
            return self._reader(key).mean_interval_one(x, level, sensor)

    @with_key(keyed_help.READS_ROW)
    def debug_one(
        self, x: Row, decimals: int = 5, sensor: Hashable = None, *, key: Hashable = None
    ) -> str:
        """Explain the prediction of a key's model for one row."""
        with self._lock:
            return self._reader(key).debug_one(x, decimals, sensor)

    @with_key(keyed_help.LEARNS_TABLE)
    def learn_many(
        self,
        X: Table,
        y: Column,
        w: Column | float | None = None,
        t: Times = None,
        sensor: Labels = None,
        *,
        key: Labels = None,
    ) -> None:
        """Learn the rows of a table, each into its key's model."""
        rows = read_table(self.model._state, X, {"y": y, "w": w, "t": t, "sensor": sensor}, key)
        self._feed(rows, key, np.empty((0, rows.n)), 0.0)

    @overload
    def predict_many(
        self,
        X: Arrays,
        sensor: Labels = None,
        t: Times = None,
        ahead: Ages = None,
        *,
        key: Labels = None,
    ) -> Floats: ...

    @overload
    def predict_many(
        self,
        X: PandasFrame[Series] | PolarsFrame[Series],
        sensor: Labels = None,
        t: Times = None,
        ahead: Ages = None,
        *,
        key: Labels = None,
    ) -> Series: ...

    @overload
    def predict_many(
        self,
        X: Frame,
        sensor: Labels = None,
        t: Times = None,
        ahead: Ages = None,
        *,
        key: Labels = None,
    ) -> Any: ...

    @with_key(keyed_help.READS_TABLE)
    def predict_many(
        self,
        X: Table,
        sensor: Labels = None,
        t: Times = None,
        ahead: Ages = None,
        *,
        key: Labels = None,
    ) -> Any:
        """Predict the mean for each row of a table, with its key's model."""
        rows = read_table(self.model._state, X, {"sensor": sensor, "t": t, "ahead": ahead}, key)
        trace = np.empty((PREDICTION + 1, rows.n))
        self._feed(rows, key, trace, 0.0)
        return like(X, trace[PREDICTION])

    @with_key(keyed_help.READS_TABLE)
    @exclusive
    def mean_interval_many(
        self, X: Table, level: float = 0.95, sensor: Labels = None, *, key: Labels = None
    ) -> tuple[Floats, Floats]:
        """A confidence interval for the true mean at each row of a table, from its key's model."""
        rows, level = read_table(self.model._state, X, {"sensor": sensor}, key), check_level(level)
        (codes, keys), band = self._read_keys(key, rows.n), np.empty((2, rows.n))
        for code, which in grouped(codes):
            band[:, which] = self._members.reader(keys[code])._mean_band(rows[which], level)
        return band[0], band[1]

    def _forecast_many(
        self, X: Any, level: float | None = 0.9, *, key: Any = None, **given: Any
    ) -> Trace[Any]:
        rows = read_table(self.model._state, X, {"sensor": None, **given}, key)
        trace, quantile = blank_trace(rows.n, level)
        self._feed(rows, key, trace, quantile)
        return as_trace(trace)

    @overload
    def run(
        self,
        X: Table,
        y: Column,
        w: Column | float | None = None,
        t: Times = None,
        level: None = None,
        sensor: Labels = None,
        ahead: int | timedelta | None = None,
        *,
        params: bool = False,
        stderr: bool = False,
        key: Labels = None,
    ) -> Trace[None]: ...

    @overload
    def run(
        self,
        X: Table,
        y: Column,
        w: Column | float | None = None,
        t: Times = None,
        level: float = ...,
        sensor: Labels = None,
        ahead: int | timedelta | None = None,
        *,
        params: bool = False,
        stderr: bool = False,
        key: Labels = None,
    ) -> Trace[Floats]: ...

    @with_key(keyed_help.LEARNS_TABLE)
    def run(
        self,
        X: Table,
        y: Column,
        w: Column | float | None = None,
        t: Times = None,
        level: float | None = None,
        sensor: Labels = None,
        ahead: int | timedelta | None = None,
        *,
        params: bool = False,
        stderr: bool = False,
        key: Labels = None,
    ) -> Trace[Any]:
        """Predict and then learn each row with its key's model, as that model's `run` does.

        The trace is in the order of the table's rows. `ahead` counts each key's own rows.
        The estimates after a row are its key's, and NaN for a parameter that the key lacks.
        """
        rows = read_table(self.model._state, X, {"y": y, "w": w, "t": t, "sensor": sensor}, key)
        delay = read_delay(ahead, t, rows.n)
        rows = logged(rows, params, stderr, self.model._raises_alarms)
        trace, quantile = blank_trace(rows.n, level)
        self._feed(rows, key, trace, quantile, delay)
        return as_trace(trace, X, rows.log, rows.alarms)

    def _read_keys(self, key: Any, n: int) -> tuple[Ints, list[Hashable]]:
        if key is None:
            raise ValueError("key is missing (None); every row needs one")
        codes, keys = read_labels(key, "key", n)
        if keys and isinstance(keys[0], datetime):
            keys = list(map(self._spelling, keys))
        return codes, keys

    @exclusive
    def _feed(
        self, rows: Rows, key: Any, trace: Floats, quantile: float, delay: Delay | None = None
    ) -> None:
        codes, keys = self._read_keys(key, rows.n)

        def feed(
            fleet: Fleet[Any], rows: Rows, codes: Ints, keys: list[Any], trace: Floats
        ) -> None:
            if rows.learning:
                fleet._check_room(keys)
            if rows.n:
                fleet._members.feed(rows, codes, keys, trace, quantile)

        if delay is None or delay.length == 1:
            feed(self, rows, codes, keys, trace)
        else:
            backtest = Backtest.of(self, delay.length, self.model._state.spec)
            backtest.run(self, feed, rows, codes, keys, trace, delay.seconds)

    @exclusive
    def refit(self) -> None:
        """Refit every key's model: an `RWLS`, a `RelativeWeighting` or an `ExtendedLS`."""
        check_refits(self.model)
        self._members.refit()

    def merge(self, other: Self) -> Self:
        """Copy another fleet's new keys, and merge the models of the keys that both have.

        Parameters
        ----------
        other
            A fleet of the same model. It does not change.

        Returns
        -------
        Fleet
            This one.
        """
        self._check_same_arguments(other, ignored=("max_keys",))
        together(self, other, partial(self._merge, other))
        return self

    def _merge(self, other: "Fleet[Any]") -> None:
        mine, theirs, kind = self._members, other._members, type(self.model)
        self._check_room(other.keys())
        for key in other:
            if key in self:
                mine.reader(key)._check_merge(theirs.reader(key))
        for key in other:
            if key in self:
                mine.change(key, kind._merge, theirs.reader(key))
            else:
                mine.change(key, kind._restore, theirs.reader(key)._export())

    # Results

    def _totals(self) -> Ints:
        return self._members.counts(self._members.keys).sum(axis=0).astype(np.int64)

    @property
    @exclusive
    def n_seen(self) -> int:
        """The number of rows learned, over all keys."""
        return int(self._totals()[0])

    @property
    @exclusive
    def n_skipped(self) -> int:
        """The number of rows skipped, for a missing value or for their time, over all keys."""
        return int(self._totals()[1])

    @exclusive
    def table(self) -> dict[Hashable, Any]:
        """Every key's estimates, as a dict of columns that any frame library accepts.

        Returns
        -------
        dict
            "key", "n_seen", "n_skipped", then each parameter and its standard error (the name with
            "_stderr" added). A parameter that a key lacks is NaN.
        """
        position = {key: i for i, key in enumerate(self._members.keys)}
        counts = np.zeros((2, len(self)), np.int64)
        found: dict[Hashable, Floats] = {}
        for keys, names, estimates, errors, rows in self._members.results():
            where = np.fromiter(map(position.__getitem__, keys), np.int64, len(keys))
            counts[:, where] = rows.T
            for j, name in enumerate(names):
                if name not in found:
                    found[name] = np.full((2, len(self)), np.nan)
                found[name][:, where] = estimates[:, j], errors[:, j]
        columns: dict[Hashable, Any] = {
            "key": self.keys(),
            "n_seen": counts[0],
            "n_skipped": counts[1],
        }
        for name, pair in found.items():
            for label, values in zip((str(name), f"{name}_stderr"), pair, strict=True):
                while label in columns:
                    label += "_"
                columns[label] = values
        return columns

    @exclusive
    def summary(self) -> str:
        """Describe the fleet.

        Returns
        -------
        str
            The totals, and the first keys' parameters. A notebook shows it as a table.
        """
        seen, skipped = self._totals()
        title = f"Fleet of {len(self):,} {type(self.model).__name__} models"
        lines = [f"{title}: {rows_used(seen, skipped)}", ""]
        shown = [(key, self[key]) for key in islice(self._members.keys, _KEYS_IN_SUMMARY)]
        estimates = [(key, model.n_seen, model.params) for key, model in shown]
        names = list(dict.fromkeys(name for *_, params in estimates for name in params))
        rows = [
            (key, n, *(params.get(name, np.nan) for name in names)) for key, n, params in estimates
        ]
        lines += table(("key", "rows", *map(str, names)), rows)
        if len(self) > len(shown):
            lines.append(f"... and {len(self) - len(shown):,} more keys")
        return Summary.of(lines + backtest_lines(self))

    def _export(self) -> dict[str, Any]:
        return self._members.export()

    def _restore(self, learned: dict[str, Any]) -> None:
        self._members.restore(learned)
