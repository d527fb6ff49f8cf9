"""Putting a group of rows through their models, in order, whatever is wrong with some of them."""

from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np

from online_rwls.kernels.runtime.jit import Floats, Ints
from online_rwls.kernels.tracking.ageing import TOO_OLD
from online_rwls.model.grouping import grouped
from online_rwls.model.refusals import refused_rows
from online_rwls.spark.inputs import LabelType
from online_rwls.spark.job import Job
from online_rwls.stream.fleet import Fleet
from online_rwls.stream.inputs.rows import Rows
from online_rwls.stream.results.trace import Trace
from online_rwls.stream.state.model_state import State

RESULTS = ("prediction", "std", "z", "lower", "upper")
_UNEXPLAINED = "a value is too large, or the formula is not finite there"
_TOO_LATE = f"it is over {TOO_OLD:.0f} half-lives behind its key's latest row, too old to learn"


class _OneModel:
    """A model that takes every row, whatever its key's code."""

    def __init__(self, model: Any) -> None:
        self._model = model

    def run(self, codes: Ints, *columns: Any, **given: Any) -> Trace[Any]:
        return self._model.run(*columns, **given)

    def skipped(self, codes: Ints) -> Floats:
        return np.full(len(codes), self._model.n_skipped)

    def state(self, code: int) -> State | None:
        return self._model._state


class _ModelByKey:
    """A fleet, with the methods of `_OneModel`."""

    def __init__(self, fleet: Fleet[Any], keys: np.ndarray) -> None:
        self._fleet, self._keys = fleet, keys

    def run(self, codes: Ints, *columns: Any, **given: Any) -> Trace[Any]:
        return self._fleet.run(*columns, **given, key=self._keys[codes])

    def skipped(self, codes: Ints) -> Floats:
        present, position = np.unique(codes, return_inverse=True)
        return self._fleet._members.counts(self._keys[present])[position, 1]

    def state(self, code: int) -> State | None:
        return self._fleet[key]._state if (key := self._keys[code]) in self._fleet else None


class Group:
    """Rows as `Inputs` selects them. Learning them fills in `results`, `problems` and `alarms`."""

    def __init__(self, job: Job, label_type: LabelType, level: float | None, table: Any) -> None:
        self._job, self._label_type, self._level, self._table = job, label_type, level, table
        n = len(table)
        numbers = np.concatenate(table["numbers"].to_numpy()).reshape(n, -1).T
        self._t, self._y, self._w, *features = numbers
        self._features = dict(zip(job.features, features, strict=True))
        self._sensors = np.full(n, None) if "sensor" in job.roles else None
        self._codes = np.zeros(n, np.int64)  # of the keys; -1 for none
        self._allowed = ~np.isnan(self._t)  # whether a model may see the row
        self.results = np.full((len(RESULTS), n), np.nan)
        self.problems, self.alarms = np.full((2, n), None)

    def learn(self, model: Any) -> None:
        """Give all the rows to one model."""
        self._screen(model._state.spec)
        self._learn(_OneModel(model), self._order())

    def learn_by_key(self, fleet: Fleet[Any]) -> None:
        """Give each key's rows to its model, exactly as `learn` would."""
        self._codes, texts = self._table["key"].factorize()
        keys = texts.to_numpy(object)
        self._screen(fleet.model._state.spec)
        order = self._order()
        self._learn(_ModelByKey(fleet, keys), order[self._codes[order] >= 0])
        for idle in keys[fleet._members.counts(keys)[:, 0] == 0]:
            if idle in fleet:  # garbled rows alone must not fill the store
                del fleet[idle]

    def _learn(self, models: _OneModel | _ModelByKey, rows: Ints) -> None:
        for row, error in refused_rows(partial(self._run, models), rows[self._allowed[rows]]):
            self._explain(np.array([row]), str(error))
            self._allowed[row] = False
        # The rows that were kept from the models count as skipped too.
        for code, kept_out in grouped(self._codes[rows[~self._allowed[rows]]]):
            if state := models.state(code):
                state.count_skipped(len(kept_out))

    def _order(self) -> Ints:
        """By key and time, and then by content, so that the order of arrival never matters."""
        table = self._table
        keys = [table["tie"].to_numpy(), table["count"].to_numpy(), self._t, self._codes]
        order = np.lexsort(keys)
        if np.all([key[order[1:]] == key[order[:-1]] for key in keys], axis=0).any():
            # Equal readings at one time, from other sensors or repeated.
            texts = (name for name in ("row", "sensor") if name in table)
            order = np.lexsort([*(table[name].factorize(sort=True)[0] for name in texts), *keys])
        return order

    def _screen(self, spec: Any) -> None:
        """Find the rows that no model may see, and say why."""
        self._explain(np.flatnonzero(~self._allowed))
        if self._sensors is not None:
            self._read_sensors(spec, self._sensors)
        if spec.strict:  # it would refuse these, but a search for each takes many calls
            unusable = np.flatnonzero(self._allowed & ~self._usable(np.arange(len(self._t))))
            noted = unusable[(self._table["problem"].iloc[unusable] != "").to_numpy(bool)]
            self._explain(noted)
            self._allowed[noted] = False

    def _read_sensors(self, spec: Any, sensors: np.ndarray) -> None:
        codes, texts = self._table["sensor"].factorize()
        for code, rows in grouped(codes):
            if code < 0:
                continue
            label = self._label_type(texts[code])
            try:
                sensors[rows] = spec.label(label)
            except ValueError as error:
                self.problems[rows[self._allowed[rows]]], self._allowed[rows] = str(error), False
            for name in self._job.unneeded.get(label, ()):
                self._features[name][rows] = 0.0

    def _columns(self, rows: Ints) -> dict[Hashable, Floats]:
        return {name: column[rows] for name, column in self._features.items()}

    def _usable(self, rows: Ints) -> np.ndarray:
        return Rows(len(rows), self._columns(rows), y=self._y[rows], w=self._w[rows]).usable()

    def _run(self, models: _OneModel | _ModelByKey, rows: Ints) -> None:
        codes, columns = self._codes[rows], (self._y[rows], self._w[rows], self._t[rows])
        sensor = None if self._sensors is None else self._sensors[rows]
        before = models.skipped(codes)
        trace = models.run(codes, self._columns(rows), *columns, level=self._level, sensor=sensor)
        for results, name in zip(self.results, RESULTS, strict=True):
            if (values := getattr(trace, name)) is not None:
                results[rows] = values
        if trace.alarm is not None:
            begun = trace.alarm != ""
            self.alarms[rows[begun]] = trace.alarm[begun].tolist()
        if not (skipped := models.skipped(codes) - before).any():
            return
        flawed = (skipped > 0) & ~(self._usable(rows) & np.isfinite(trace.prediction))
        self._explain(rows[flawed])
        # A key's other skipped rows were skipped for their time. Those too old come first.
        others = skipped - np.bincount(codes, flawed)[codes]
        sound = np.flatnonzero((others > 0) & ~flawed)
        for code, which in grouped(codes[sound]):
            if (state := models.state(code)) and state.spec.timed:
                settings = state.spec.settings
                span = settings.get("window_seconds") or TOO_OLD * settings["half_life_seconds"]
                first = rows[sound[which]][: int(others[sound[which[0]]])]
                self._explain(
                    first[self._t[first] <= state["clock"]["latest_time"] - span], _TOO_LATE
                )

    def _explain(self, rows: Ints, otherwise: str = _UNEXPLAINED) -> None:
        if len(rows):
            self.problems[rows] = [note or otherwise for note in self._table["problem"].iloc[rows]]
